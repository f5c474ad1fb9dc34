// SPDX-License-Identifier: GPL-2.0

//! Copies from and to userspace.

use crate::uapi::*;
use core::{
    ops::{Deref, DerefMut},
    slice,
};
use kernel::{
    prelude::*,
    transmute::{AsBytes, FromBytes},
    uaccess::UserSlice,
};

macro_rules! plain_data {
    ($($name:ty),* $(,)?) => {$(
        // SAFETY: It holds only integers, so any bytes are valid.
        unsafe impl FromBytes for $name {}
        // SAFETY: The header spells out all padding; the tests compile it with `-Wpadded`.
        unsafe impl AsBytes for $name {}
    )*};
}

plain_data!(
    atomik_accum_args,
    atomik_batch_args,
    atomik_batch_op,
    atomik_change,
    atomik_changes_args,
    atomik_context,
    atomik_create_table_args,
    atomik_features,
    atomik_fp_check_args,
    atomik_fp_register_args,
    atomik_info,
    atomik_list_named_args,
    atomik_load_args,
    atomik_open_named_args,
    atomik_range_args,
    atomik_read_args,
    atomik_read_view_args,
    atomik_remove_named_args,
    atomik_restore_args,
    atomik_snapshot_args,
    atomik_stat_table_args,
    atomik_swap_args,
    atomik_sync_lane_args,
    atomik_transact_args,
    atomik_wait_args,
);

#[inline(always)]
fn range(address: u64, len: usize) -> UserSlice {
    UserSlice::new(UserPtr::from_addr(address as usize), len)
}

#[inline(always)]
pub(crate) fn read<T: FromBytes>(address: u64) -> Result<T> {
    range(address, size_of::<T>()).reader().read()
}

#[inline(always)]
pub(crate) fn write<T: AsBytes>(address: u64, value: &T) -> Result {
    range(address, size_of::<T>()).writer().write(value)
}

pub(crate) fn bytes_mut<T: FromBytes + AsBytes>(values: &mut [T]) -> &mut [u8] {
    // SAFETY: `AsBytes` makes each byte initialised, and `FromBytes` makes any write valid.
    unsafe { slice::from_raw_parts_mut(values.as_mut_ptr().cast(), size_of_val(values)) }
}

pub(crate) fn read_slice<T: FromBytes + AsBytes>(address: u64, values: &mut [T]) -> Result {
    let bytes = bytes_mut(values);
    range(address, bytes.len()).reader().read_slice(bytes)
}

pub(crate) fn write_slice<T: AsBytes>(address: u64, values: &[T]) -> Result {
    // SAFETY: `AsBytes` makes each byte initialised.
    let bytes = unsafe { slice::from_raw_parts(values.as_ptr().cast(), size_of_val(values)) };
    range(address, bytes.len()).writer().write_slice(bytes)
}

/// The kernel's copy of an argument that also carries a result.
pub(crate) struct InOut<T> {
    address: u64,
    value: T,
}

impl<T: FromBytes + AsBytes> InOut<T> {
    #[inline(always)]
    pub(crate) fn read(address: u64) -> Result<Self> {
        let value = read(address)?;
        Ok(Self { address, value })
    }

    /// For a call that changes something: first finds out, by writing the same bytes back, that
    /// the result can be delivered.
    #[inline(always)]
    pub(crate) fn read_writable(address: u64) -> Result<Self> {
        let args = Self::read(address)?;
        args.reply()?;
        Ok(args)
    }

    #[inline(always)]
    pub(crate) fn reply(&self) -> Result {
        write(self.address, &self.value)
    }

    /// Replies with each id that it is given, in `field`.
    pub(crate) fn reporter(
        &mut self,
        field: fn(&mut T) -> &mut u32,
    ) -> impl FnMut(u32) -> Result + '_ {
        move |id| {
            *field(&mut self.value) = id;
            self.reply()
        }
    }
}

impl<T> Deref for InOut<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for InOut<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
