//! A result that cannot be delivered fails the call before anything changes.

use crate::fixture;
use atomik_testkit::{
    memory::{Pages, PAGE},
    raw::{creation, ioctl, ioctl_at, op, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno::*,
    libc,
    sys::mman::{MapFlags, ProtFlags},
};
use std::os::fd::AsRawFd;

/// `value` in read-only memory.
fn read_only<T: Copy>(value: T) -> Pages {
    let mut pages = Pages::new(1, MapFlags::MAP_PRIVATE);
    pages.put(0, value);
    pages.protect(0, ProtFlags::PROT_READ);
    pages
}

#[track_caller]
fn assert_untouched(device: &Device, id: u32) {
    let mut ops = [op(ATOMIK_OP_READ, 0, 0), op(ATOMIK_OP_READ_ACCUM, 0, 0)];
    device.batch(id, &mut ops).unwrap();
    assert_eq!(ops.map(|op| op.value), [0xFF, 0x0F]);
}

#[test]
fn a_bad_argument_pointer_is_efault_for_every_call() {
    let device = Device::open();
    for number in [
        ATOMIK_IOC_CREATE_TABLE,
        ATOMIK_IOC_DESTROY_TABLE,
        ATOMIK_IOC_LOAD,
        ATOMIK_IOC_ACCUM,
        ATOMIK_IOC_READ,
        ATOMIK_IOC_SWAP,
        ATOMIK_IOC_BATCH,
        ATOMIK_IOC_GET_INFO,
        ATOMIK_IOC_GET_FEATURES,
        ATOMIK_IOC_OPEN_NAMED,
        ATOMIK_IOC_REMOVE_NAMED,
        ATOMIK_IOC_LIST_NAMED,
        ATOMIK_IOC_STAT_TABLE,
        ATOMIK_IOC_TRANSACT,
        ATOMIK_IOC_SNAPSHOT,
        ATOMIK_IOC_RESTORE,
        ATOMIK_IOC_CHANGES,
        ATOMIK_IOC_WAIT,
        ATOMIK_IOC_OPEN_WATCH,
        ATOMIK_IOC_OPEN_LANE,
    ] {
        for address in [0, u64::MAX - 3, 0xFFFF_8880_0000_0000] {
            assert_eq!(
                ioctl_at(&device, number, address),
                Err(EFAULT),
                "{number:#x}"
            );
        }
    }
}

#[test]
fn read_only_arguments() {
    let ((device, table_id), name) = (fixture(), unique_name());
    let mut room = [atomik_context::default(); 4];
    let checkpoint = atomik_snapshot_args {
        table_id,
        flags: ATOMIK_SNAPSHOT_SWAP,
        num_contexts: 4,
        contexts_ptr: room.as_mut_ptr() as u64,
        ..Default::default()
    };
    for (number, args) in [
        (
            ATOMIK_IOC_SWAP,
            read_only(atomik_swap_args {
                table_id,
                new_reference: 1,
                ..Default::default()
            }),
        ),
        (
            ATOMIK_IOC_READ,
            read_only(atomik_read_args {
                table_id,
                ..Default::default()
            }),
        ),
        (
            ATOMIK_IOC_CREATE_TABLE,
            read_only(atomik_create_table_args {
                num_contexts: 1,
                table_id,
            }),
        ),
        (ATOMIK_IOC_OPEN_NAMED, read_only(creation(&name, 1, 0o600))),
        (ATOMIK_IOC_SNAPSHOT, read_only(checkpoint)),
    ] {
        assert_eq!(
            ioctl_at(&device, number, args.address()),
            Err(EFAULT),
            "{number:#x}"
        );
    }
    let nowhere = read_only(0);
    let checkpoint = atomik_snapshot_args {
        contexts_ptr: nowhere.address(),
        ..checkpoint
    };
    assert_eq!(ioctl(&device, ATOMIK_IOC_SNAPSHOT, checkpoint), Err(EFAULT));
    assert_eq!(
        device.open_named(atomik_open_named_args {
            contexts_ptr: 8,
            ..creation(&name, 1, 0)
        }),
        Err(EFAULT)
    );
    assert_untouched(&device, table_id);
    assert_eq!(
        (device.open_existing(&name, false), device.create(1)),
        (Err(ENOENT), Ok(2))
    );
}

#[test]
fn only_a_batch_with_results_needs_writable_memory() {
    let (device, id) = fixture();
    let with_result = read_only([op(ATOMIK_OP_LOAD, 0, 1), op(ATOMIK_OP_READ, 0, 0)]);
    assert_eq!(device.batch_at(id, 2, with_result.address()), Err(EFAULT));
    assert_untouched(&device, id);
    let without = read_only([op(ATOMIK_OP_LOAD, 0, 1), op(ATOMIK_OP_ACCUM, 0, 2)]);
    assert_eq!(device.batch_at(id, 2, without.address()), Ok(()));
    assert_eq!(device.read(id, 0), Ok(3));
}

#[test]
fn a_batch_that_runs_into_a_bad_page_applies_nothing() {
    let (device, id) = fixture();
    for (last, protection) in [
        (ATOMIK_OP_SWAP, ProtFlags::PROT_READ),
        (ATOMIK_OP_ACCUM, ProtFlags::PROT_NONE),
    ] {
        let mut pages = Pages::new(2, MapFlags::MAP_PRIVATE);
        let address = pages.put(PAGE - 16, [op(last, 0, 1), op(last, 0, 2)]);
        pages.protect(1, protection);
        assert_eq!(device.batch_at(id, 2, address), Err(EFAULT));
        assert_untouched(&device, id);
    }
}

#[test]
#[allow(unsafe_code)]
fn a_failed_read_of_a_watch_keeps_the_event() {
    let (device, table_id) = fixture();
    let range = atomik_range_args {
        table_id,
        first: 0,
        count: 4,
        flags: ATOMIK_RANGE_NONBLOCK,
    };
    let watch = device.open_range(ATOMIK_IOC_OPEN_WATCH, range).unwrap();
    device.accum(table_id, 0, 1).unwrap();
    // SAFETY: The kernel checks the pointer.
    let failed = unsafe { libc::read(watch.as_raw_fd(), read_only(0).address() as _, 8) };
    assert_eq!(nix::errno::Errno::result(failed), Err(EFAULT));
    assert_eq!(
        [7, 8, 8].map(|len| nix::unistd::read(&watch, &mut [0; 8][..len])),
        [Err(EINVAL), Ok(8), Err(EAGAIN)]
    );
}
