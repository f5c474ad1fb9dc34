// SPDX-License-Identifier: GPL-2.0

//! LOAD, ACCUM, READ and SWAP.

use super::{handle::Handle, stats, OpenFile};
use crate::{
    engine::{Counts, Op},
    sys::{user, user::InOut},
    uapi::*,
};
use kernel::{prelude::*, sync::Arc};

/// Applies `op` under the table's lock, and returns its result and what to count for it.
#[inline(always)]
fn apply(handle: &Handle, op: Op) -> Result<(u64, Counts)> {
    let mut ops = [op];
    let plan = handle.engine(false)?.plan(&mut ops)?;
    let result = handle.engine(plan.writes())?.apply_one(ops[0], &plan)?;
    Ok((result, plan.counts))
}

#[inline(never)]
fn write(handle: &Handle, op: Op) -> Result<u64> {
    let (result, counts) = apply(handle, op)?;
    stats::count(&counts);
    Ok(result)
}

impl OpenFile {
    /// Offers `ops` to this CPU's shard. If it does not take them, returns the table's handle.
    #[inline(always)]
    pub(super) fn try_shard(&self, table_id: u32, ops: &[Op]) -> Result<Option<Arc<Handle>>> {
        self.tables.with(table_id, |handle, cpu| {
            if handle.writable && handle.table.engine.try_accum(cpu, ops) {
                stats::count_accums(cpu, ops.len());
                return None;
            }
            Some(handle.into())
        })
    }

    #[inline(always)]
    pub(super) fn accum(&self, argument: u64) -> Result {
        let args: atomik_accum_args = user::read(argument)?;
        let op = Op::new(ATOMIK_OP_ACCUM, args.addr, args.delta);
        match self.try_shard(args.table_id, &[op])? {
            Some(handle) => write(&handle, op).map(drop),
            None => Ok(()),
        }
    }

    #[inline(always)]
    pub(super) fn read_state(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_read_args>::read(argument)?;
        let handle = self.tables.get(args.table_id)?;
        let (state, counts) = apply(&handle, Op::new(ATOMIK_OP_READ, args.addr, 0))?;
        args.state = state;
        args.reply()?;
        stats::count(&counts);
        Ok(())
    }

    pub(super) fn load(&self, argument: u64) -> Result {
        let args: atomik_load_args = user::read(argument)?;
        let op = Op::new(ATOMIK_OP_LOAD, args.addr, args.initial_state);
        write(&*self.tables.get(args.table_id)?, op).map(drop)
    }

    pub(super) fn swap(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_swap_args>::read_writable(argument)?;
        let op = match args.new_reference {
            0 => Op::new(ATOMIK_OP_SWAP, args.addr, 0),
            new => Op::new(ATOMIK_OP_EXCHANGE, args.addr, new),
        };
        args.old_state = write(&*self.tables.get(args.table_id)?, op)?;
        args.reply()
    }
}
