// SPDX-License-Identifier: GPL-2.0

//! SNAPSHOT, RESTORE and CHANGES.

use super::{require, OpenFile};
use crate::{
    engine::Context,
    sys::{self, user, user::InOut},
    uapi::*,
};
use kernel::prelude::*;

impl OpenFile {
    pub(super) fn snapshot(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_snapshot_args>::read_writable(argument)?;
        require(args.flags & !ATOMIK_SNAPSHOT_SWAP == 0 && args._pad == 0)?;
        let (count, swap) = (args.num_contexts as usize, args.flags != 0);
        let handle = self.tables.get(args.table_id)?;
        let table = handle.engine(swap)?;
        table.check_whole(count, swap)?;
        let mut contexts = sys::array(count, || Context::ZERO)?;
        if swap {
            // This finds out that the result can be delivered.
            user::write_slice(args.contexts_ptr, &contexts)?;
        }
        args.epoch = table.snapshot(&mut contexts, swap)?;
        user::write_slice(args.contexts_ptr, &contexts)?;
        args.reply()
    }

    pub(super) fn restore(&self, argument: u64) -> Result {
        let args: atomik_restore_args = user::read(argument)?;
        let handle = self.tables.get(args.table_id)?;
        let table = handle.engine(true)?;
        table.check_whole(args.num_contexts as usize, true)?;
        let mut contexts = sys::array(args.num_contexts as usize, || Context::ZERO)?;
        user::read_slice(args.contexts_ptr, &mut contexts)?;
        Ok(table.restore(&contexts)?)
    }

    pub(super) fn changes(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_changes_args>::read(argument)?;
        require(args.flags & !ATOMIK_CHANGES_HALVES == 0)?;
        let handle = self.tables.get(args.table_id)?;
        let table = handle.engine(false)?;
        let changes = table.changes(args.since, args.capacity as usize, args.flags != 0)?;
        user::write_slice(args.changes_ptr, changes.as_slice())?;
        args.count = changes.as_slice().len() as u32;
        args.epoch = changes.epoch;
        args.reply()
    }
}
