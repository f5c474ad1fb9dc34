// SPDX-License-Identifier: GPL-2.0

//! BATCH and TRANSACT.

use super::{require, stats, OpenFile, STATE};
use crate::{
    engine::{self, Op, PerCpu as _},
    sys::{self, user, user::InOut, Cpu},
    uapi::*,
};
use kernel::prelude::*;

/// Up to this many operations are copied to the stack.
const SMALL: usize = 32;

/// Room for the largest BATCH. Each CPU keeps one, as allocating it would cost more than the
/// batch does and would write shared cache lines.
pub(super) type Buffer = KVVec<Op>;

/// Runs `f` on room for `count` operations, which may hold another caller's old ones.
#[inline(always)]
fn with_room<R>(count: usize, f: impl FnOnce(&mut [Op]) -> R) -> Result<R> {
    let buffers = &STATE.get().batch_buffers;
    let size = count.max(ATOMIK_MAX_BATCH_OPS as usize);
    let kept = count > SMALL && size == ATOMIK_MAX_BATCH_OPS as usize;
    let (mut small, mut large) = ([Op::default(); SMALL], None);
    if kept {
        large = buffers.with_local(&mut Cpu::lock_current(), Option::take);
    }
    let room = match &mut large {
        _ if count <= SMALL => &mut small[..],
        Some(buffer) => buffer,
        None => large.insert(sys::array(size, Op::default)?),
    };
    let result = f(&mut room[..count]);
    if kept {
        // What this displaces is freed after the lock is released.
        buffers.with_local(&mut Cpu::lock_current(), |slot| {
            core::mem::swap(slot, &mut large)
        });
    }
    Ok(result)
}

/// Writes back the run of `ops` from the first with a result to the last.
fn write_results(address: u64, ops: &[Op]) -> Result {
    let first = ops.iter().position(Op::has_result);
    let (Some(first), Some(last)) = (first, ops.iter().rposition(Op::has_result)) else {
        return Ok(());
    };
    let start = address.wrapping_add(size_of_val(&ops[..first]) as u64);
    user::write_slice(start, &ops[first..=last])
}

impl OpenFile {
    pub(super) fn batch(&self, argument: u64) -> Result {
        let args: atomik_batch_args = user::read(argument)?;
        require((1..=ATOMIK_MAX_BATCH_OPS).contains(&args.num_ops))?;
        Ok(self.run(args.table_id, args.num_ops, args.ops_ptr)??)
    }

    pub(super) fn transact(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_transact_args>::read(argument)?;
        require((1..=ATOMIK_MAX_TRANSACT_OPS).contains(&args.num_ops) && args.flags == 0)?;
        let outcome = self.run(args.table_id, args.num_ops, args.ops_ptr)?;
        if let Err(engine::Error::Unexpected { index, found }) = outcome {
            (args.failed_op, args.found) = (index, found);
            args.reply()?;
        }
        Ok(outcome?)
    }

    /// The inner result is the engine's, once the batch has got that far.
    #[inline(never)]
    fn run(&self, table_id: u32, count: u32, address: u64) -> Result<engine::Result> {
        with_room(count as usize, |ops| {
            user::read_slice(address, ops)?;
            // A larger batch would keep preemption off for too long.
            let handle = match count {
                ..=ATOMIK_MAX_BATCH_OPS => self.try_shard(table_id, ops.len(), |table, cpu| {
                    table.try_accum_all(cpu, ops)
                })?,
                _ => Some(self.tables.get(table_id)?),
            };
            let Some(handle) = handle else {
                return Ok(Ok(()));
            };
            let plan = handle.engine(false)?.plan(ops)?;
            let table = handle.engine(plan.writes())?;
            if plan.writes() {
                // The same bytes: this finds out that the results can be delivered.
                write_results(address, ops)?;
            }
            let outcome = table.apply(ops, &plan);
            if outcome.is_ok() {
                write_results(address, ops)?;
                stats::count(&plan.counts);
            }
            Ok(outcome)
        })?
    }
}
