// SPDX-License-Identifier: GPL-2.0

//! LOAD, ACCUM, READ and SWAP.

use super::{
    handle::{Engine, Handle},
    stats, OpenFile,
};
use crate::{
    engine::Op,
    sys::{user, user::InOut, Cpu},
    uapi::*,
};
use core::mem::offset_of;
use kernel::{prelude::*, sync::Arc};

/// Applies `op` under the table's lock, and returns its result.
#[inline(never)]
fn write(handle: &Handle, op: Op) -> Result<u64> {
    let (table, mut ops) = (handle.engine(true)?, [op]);
    let plan = table.plan(&mut ops)?;
    let result = table.apply_one(ops[0], &plan)?;
    stats::count(&plan.counts);
    Ok(result)
}

impl OpenFile {
    /// Runs `attempt`, which offers `count` ACCUMs to this CPU's shard. If the shard does not take
    /// them, returns the table's handle.
    #[inline(always)]
    pub(super) fn try_shard(
        &self,
        table_id: u32,
        count: usize,
        attempt: impl FnOnce(&Engine, &mut Cpu) -> bool,
    ) -> Result<Option<Arc<Handle>>> {
        self.tables.with(
            table_id,
            #[inline(always)]
            |handle, cpu| {
                if handle.writable && attempt(&handle.table.engine, cpu) {
                    stats::count_accums(cpu, count);
                    return None;
                }
                Some(handle.into())
            },
        )
    }

    #[inline(always)]
    pub(super) fn accum(&self, argument: u64) -> Result {
        let atomik_accum_args {
            table_id,
            addr,
            delta,
        } = user::read(argument)?;
        match self.try_shard(
            table_id,
            1,
            #[inline(always)]
            |table, cpu| table.try_accum(cpu, addr, delta),
        )? {
            Some(handle) => write(&handle, Op::new(ATOMIK_OP_ACCUM, addr, delta)).map(drop),
            None => Ok(()),
        }
    }

    #[inline(always)]
    pub(super) fn read_state(&self, argument: u64) -> Result {
        let args: atomik_read_args = user::read(argument)?;
        let from_loan = self.tables.with(
            args.table_id,
            #[inline(always)]
            |handle, cpu| {
                let state = handle.table.engine.try_read(cpu, args.addr);
                state.ok_or_else(|| Arc::<Handle>::from(handle))
            },
        )?;
        let state = match from_loan {
            Ok(state) => state,
            Err(handle) => handle.table.engine.read(args.addr)?,
        };
        let field = argument.wrapping_add(offset_of!(atomik_read_args, state) as u64);
        user::write(field, &state)?;
        stats::add(stats::Counter::Reads, 1);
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
