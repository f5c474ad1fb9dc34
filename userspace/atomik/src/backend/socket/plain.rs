//! The ABI's structures as bytes.

use crate::uapi::*;

/// # Safety
///
/// The type has no padding, and any bytes are a value of it.
pub(crate) unsafe trait Plain: Copy + Default {}

macro_rules! plain {
    ($($type:ty),* $(,)?) => {$(
        // SAFETY: These are integers, or the header's structures of integers, which spell out their
        // padding: tests/abi/header.test compiles them with -Wpadded.
        unsafe impl Plain for $type {}
    )*};
}

plain! {
    (), u8, u32, [u32; 2],
    atomik_batch_args, atomik_batch_op, atomik_change, atomik_changes_args, atomik_context,
    atomik_create_table_args, atomik_features, atomik_info, atomik_open_named_args,
    atomik_range_args,
    atomik_read_view_args, atomik_remove_named_args, atomik_restore_args, atomik_snapshot_args,
    atomik_stat_table_args, atomik_sync_lane_args, atomik_table_info, atomik_transact_args,
    atomik_wait_args,
}

pub(crate) fn bytes<T: Plain>(values: &[T]) -> &[u8] {
    // SAFETY: With no padding, every byte of the slice is initialised.
    unsafe { std::slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) }
}

pub(crate) fn bytes_mut<T: Plain>(values: &mut [T]) -> &mut [u8] {
    // SAFETY: As for `bytes`; and whatever is written leaves a valid value.
    unsafe { std::slice::from_raw_parts_mut(values.as_mut_ptr().cast(), size_of_val(values)) }
}
