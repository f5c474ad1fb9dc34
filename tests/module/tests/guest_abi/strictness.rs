//! The added calls refuse what they do not know, so that it can mean something later.

use crate::fixture;
use atomik_testkit::{
    raw::{creation, ioctl, name, op},
    uapi::*,
};
use nix::errno::Errno::*;

#[test]
fn unknown_flags_and_nonzero_padding_are_einval() {
    let (device, table_id) = fixture();
    let mut room = [0u64; 16];
    let pointer = room.as_mut_ptr() as u64;
    // Each call succeeds as it is, and fails once any one of the listed fields is spoilt.
    macro_rules! strict {
        ($number:ident, $args:expr, $($field:ident),*) => {
            $(let mut args = $args;
            args.$field |= 1 << 30;
            assert_eq!(ioctl(&device, $number, args).err(), Some(EINVAL), stringify!($number $field));)*
            assert!(ioctl(&device, $number, $args).is_ok(), stringify!($number));
        };
    }
    strict!(
        ATOMIK_IOC_TRANSACT,
        atomik_transact_args {
            table_id,
            num_ops: 1,
            ops_ptr: pointer,
            ..Default::default()
        },
        flags,
        num_ops
    );
    strict!(
        ATOMIK_IOC_STAT_TABLE,
        atomik_stat_table_args {
            table_id,
            ..Default::default()
        },
        _pad
    );
    strict!(
        ATOMIK_IOC_SNAPSHOT,
        atomik_snapshot_args {
            table_id,
            num_contexts: 4,
            contexts_ptr: pointer,
            ..Default::default()
        },
        flags,
        _pad,
        num_contexts
    );
    strict!(
        ATOMIK_IOC_RESTORE,
        atomik_restore_args {
            table_id,
            num_contexts: 4,
            contexts_ptr: pointer
        },
        num_contexts
    );
    strict!(
        ATOMIK_IOC_CHANGES,
        atomik_changes_args {
            table_id,
            capacity: 4,
            changes_ptr: pointer,
            ..Default::default()
        },
        flags
    );
    strict!(
        ATOMIK_IOC_WAIT,
        atomik_wait_args {
            table_id,
            ..Default::default()
        },
        flags,
        _pad,
        addr
    );
    strict!(
        ATOMIK_IOC_OPEN_WATCH,
        atomik_range_args {
            table_id,
            first: 0,
            count: 4,
            flags: 0
        },
        flags,
        first,
        count
    );
    strict!(
        ATOMIK_IOC_OPEN_LANE,
        atomik_range_args {
            table_id,
            first: 0,
            count: 4,
            flags: 0
        },
        flags,
        first,
        count
    );
    strict!(
        ATOMIK_IOC_OPEN_NAMED,
        creation("strict", 1, 0o600),
        flags,
        mode,
        num_contexts
    );
    strict!(
        ATOMIK_IOC_OPEN_NAMED,
        atomik_open_named_args {
            name: name("strict"),
            ..Default::default()
        },
        flags,
        mode,
        num_contexts,
        uid,
        gid,
        contexts_ptr
    );
    device.remove("strict").unwrap();

    let padded = atomik_batch_op {
        _pad: [0, 0, 1],
        ..op(ATOMIK_OP_READ_ACCUM, 0, 0)
    };
    assert_eq!(device.batch(table_id, &mut [padded]), Err(EINVAL));
}

#[test]
fn a_name_must_end_and_be_padded_with_nuls() {
    let (device, _) = fixture();
    for text in ["", "a/b", "a\0b", &"n".repeat(64)] {
        assert_eq!(
            device.open_named(creation(text, 1, 0o600)),
            Err(EINVAL),
            "{text:?}"
        );
        assert_eq!(device.remove(text), Err(EINVAL), "{text:?}");
    }
}

#[test]
fn a_guard_cancels_a_plain_batch_too() {
    let (device, id) = fixture();
    assert_eq!(
        device.batch(
            id,
            &mut [op(ATOMIK_OP_LOAD, 0, 1), op(ATOMIK_OP_EXPECT, 1, 1)]
        ),
        Err(ECANCELED)
    );
    assert_eq!(device.read(id, 0), Ok(0xFF));
}
