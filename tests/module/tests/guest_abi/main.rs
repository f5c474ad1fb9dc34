//! The ioctls with no library in between: exact error codes, and the state after a failure.

mod existing;
mod faults;
mod fingerprints;
mod lanes;
mod life_cycle;
mod permissions;
mod strictness;
mod views;

use atomik_testkit::raw::Device;

/// A device and a table of 4 contexts, whose first is 0xFF: half in its base, half in a shard.
fn fixture() -> (Device, u32) {
    atomik_testkit::process::pin(0);
    let device = Device::open();
    let id = device.create(4).unwrap();
    device.load(id, 0, 0xF0).unwrap();
    for delta in [0x03, 0x0C] {
        device.accum(id, 0, delta).unwrap();
    }
    (device, id)
}
