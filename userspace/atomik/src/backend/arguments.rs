//! The arguments of the calls on a table, as the device and the daemon both take them. Their
//! pointers are left null, for the device backend to fill in.

use crate::{
    engine::{Condition, Context, Op},
    uapi::*,
};
use nix::{errno::Errno, Result};

pub(super) fn count<T>(values: &[T]) -> Result<u32> {
    values.len().try_into().map_err(|_| Errno::EINVAL)
}

pub(super) fn batch(table_id: u32, ops: &[Op]) -> Result<atomik_batch_args> {
    Ok(atomik_batch_args {
        table_id,
        num_ops: count(ops)?,
        ops_ptr: 0,
    })
}

pub(super) fn transact(table_id: u32, ops: &[Op]) -> Result<atomik_transact_args> {
    Ok(atomik_transact_args {
        table_id,
        num_ops: count(ops)?,
        ..Default::default()
    })
}

pub(super) fn stat(table_id: u32) -> atomik_stat_table_args {
    atomik_stat_table_args {
        table_id,
        ..Default::default()
    }
}

pub(super) fn snapshot(table_id: u32, out: &[Context], swap: bool) -> Result<atomik_snapshot_args> {
    Ok(atomik_snapshot_args {
        table_id,
        flags: u32::from(swap) * ATOMIK_SNAPSHOT_SWAP,
        num_contexts: count(out)?,
        ..Default::default()
    })
}

pub(super) fn restore(table_id: u32, contexts: &[Context]) -> Result<atomik_restore_args> {
    Ok(atomik_restore_args {
        table_id,
        num_contexts: count(contexts)?,
        contexts_ptr: 0,
    })
}

pub(super) fn changes(table_id: u32, since: u64, limit: u32, halves: bool) -> atomik_changes_args {
    atomik_changes_args {
        table_id,
        capacity: limit,
        since,
        flags: u32::from(halves) * ATOMIK_CHANGES_HALVES,
        ..Default::default()
    }
}

pub(super) fn wait(
    table_id: u32,
    addr: u32,
    until: Condition,
    timeout_ns: u64,
) -> atomik_wait_args {
    atomik_wait_args {
        table_id,
        addr,
        value: until.value,
        mask: until.mask,
        timeout_ns,
        flags: u32::from(until.differs) * ATOMIK_WAIT_DIFFERS,
        ..Default::default()
    }
}

pub(super) fn range(table_id: u32, first: u32, count: u32) -> atomik_range_args {
    atomik_range_args {
        table_id,
        first,
        count,
        flags: 0,
    }
}
