//! The interface that is shared with the C module.

use crate::fixture;
use atomik_testkit::{
    raw::{ioctl, ioctl_at, op, Device},
    uapi::*,
};
use nix::errno::Errno::*;

fn sysfs(file: &str) -> String {
    std::fs::read_to_string(format!("/sys/class/atomik/atomik0/{file}")).unwrap()
}

#[test]
fn ids_are_the_lowest_free_of_each_open_file() {
    let (device, other) = (Device::open(), Device::open());
    assert!((1..=256).all(|id| device.create(1) == Ok(id)));
    assert_eq!(device.create(1), Err(ENOSPC));
    assert_eq!((other.read(1, 0), other.create(1)), (Err(ENOENT), Ok(1)));
    device.load(7, 0, 1).unwrap();
    for id in [200, 7] {
        device.destroy(id).unwrap();
    }
    for id in [0, 7, 257, u32::MAX] {
        assert_eq!(
            [
                device.destroy(id),
                device.accum(id, 0, 1),
                device.load(id, 0, 1)
            ],
            [Err(ENOENT); 3]
        );
        assert_eq!(
            [device.read(id, 0), device.swap(id, 0, 0)],
            [Err(ENOENT); 2]
        );
        assert_eq!(
            device.batch(id, &mut [op(ATOMIK_OP_READ, 0, 0)]),
            Err(ENOENT)
        );
    }
    assert_eq!([device.create(1), device.create(1)], [Ok(7), Ok(200)]);
    assert_eq!(device.read(7, 0), Ok(0));
}

#[test]
fn counts_and_addresses_at_their_limits() {
    let (device, id) = fixture();
    assert_eq!(
        [0, 65536, 65537].map(|n| device.create(n)),
        [Err(EINVAL), Ok(2), Err(EINVAL)]
    );
    assert_eq!(
        [device.accum(id, 4, 1), device.load(id, 4, 1)],
        [Err(EINVAL); 2]
    );
    assert_eq!(
        [device.read(id, 4), device.swap(id, 4, 1)],
        [Err(EINVAL); 2]
    );
    let mut ops = vec![op(ATOMIK_OP_ACCUM, 1, 1); 4097];
    assert_eq!(
        [0, 4097, 4096, 4095].map(|n| device.batch(id, &mut ops[..n])),
        [Err(EINVAL), Err(EINVAL), Ok(()), Ok(())]
    );
    for bad in [
        op(8, 0, 0),
        op(0xFF, 0, 0),
        op(ATOMIK_OP_ACCUM, 4, 0),
        op(ATOMIK_OP_READ, u32::MAX, 0),
    ] {
        assert_eq!(
            device.batch(id, &mut [op(ATOMIK_OP_ACCUM, 0, 1), bad]),
            Err(EINVAL)
        );
    }
    assert_eq!([device.read(id, 0), device.read(id, 1)], [Ok(0xFF), Ok(1)]);
}

#[test]
fn swap_keeps_the_state_for_0_and_else_replaces_it() {
    let (device, id) = fixture();
    assert_eq!(
        [0, 7, 0].map(|new| device.swap(id, 0, new)),
        [Ok(0xFF), Ok(0xFF), Ok(7)]
    );
}

#[test]
fn a_batch_ignores_padding_and_what_result_fields_held() {
    let (device, id) = fixture();
    let ops = [
        (ATOMIK_OP_ACCUM, 0x100),
        (ATOMIK_OP_SWAP, 55),
        (ATOMIK_OP_READ, 66),
        (ATOMIK_OP_LOAD, 9),
    ];
    let mut ops = ops.map(|(opcode, value)| atomik_batch_op {
        _pad: [0xAA; 3],
        ..op(opcode, 0, value)
    });
    device.batch(id, &mut ops).unwrap();
    assert_eq!(
        ops.map(|op| (op._pad, op.value)),
        [0x100, 0x1FF, 0x1FF, 9].map(|value| ([0xAA; 3], value))
    );
    device.batch(id, &mut ops[..1]).unwrap();
    assert_eq!(device.read(id, 0), Ok(0x109));
}

#[test]
fn unknown_commands_are_enotty() {
    let mut room = [0u64; 64];
    // The last is READ's number with another size.
    for number in [
        0,
        0xC010_4100 | 0x7F,
        0xC010_4212,
        ATOMIK_IOC_SYNC_LANE,
        0xC018_4112,
    ] {
        assert_eq!(
            ioctl_at(Device::open(), number, room.as_mut_ptr() as u64),
            Err(ENOTTY)
        );
    }
}

#[test]
fn get_info_and_sysfs_count_what_succeeded() {
    let files = ["ops_load", "ops_accum", "ops_read", "ops_swap", "ops_total"];
    let counters = || files.map(|file| sysfs(file).trim_end().parse::<u64>().unwrap());
    let before = counters();
    let (device, id) = fixture();
    device
        .batch(id, &mut [op(ATOMIK_OP_ACCUM, 0, 1); 5])
        .unwrap();
    device
        .batch(
            id,
            &mut [op(ATOMIK_OP_READ, 0, 0), op(ATOMIK_OP_SWAP, 0, 0)],
        )
        .unwrap();
    [0, 0, 4]
        .map(|addr| device.read(id, addr))
        .last()
        .unwrap()
        .unwrap_err();
    device.swap(id, 0, 1).unwrap();
    device.accum(id, 4, 1).unwrap_err();
    let after = counters();
    assert_eq!(
        std::array::from_fn(|n| after[n] - before[n]),
        [1, 7, 3, 2, 13]
    );

    let poison = atomik_info {
        backend: 9,
        hw_banks: 9,
        ..Default::default()
    };
    let info = ioctl(&device, ATOMIK_IOC_GET_INFO, poison).unwrap();
    assert_eq!(
        (info.version, info.backend, info.hw_banks, info.fp_enabled),
        (0x400, 0, 0, 1)
    );
    assert_eq!(info.ops_total, after[4]);
    assert_eq!(
        [sysfs("version"), sysfs("backend")],
        ["0.4.0\n", "software\n"]
    );
}

#[test]
fn the_module_and_the_library_have_one_version() {
    assert_eq!(
        atomik::Atomik::open().unwrap().info().unwrap().version,
        env!("CARGO_PKG_VERSION")
    );
}
