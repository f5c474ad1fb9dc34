//! Operations on an open table, singly and in batches.

use crate::{
    raw,
    status::{self, call, given, held, invalid, Result, Status},
};
use atomik::{bindings::Unforked, Action, Batch, Error, Table};
use std::{mem::MaybeUninit, ops::Range, sync::Arc};

/// An open table.
pub struct Shared(Unforked<Arc<Table>>);

impl From<Table> for Shared {
    fn from(table: Table) -> Self {
        Self(Unforked::new(Arc::new(table)))
    }
}

#[inline]
pub fn opened(table: Option<&Shared>) -> Result<&Arc<Table>> {
    held(table.map(|table| &table.0), "table")
}

/// A range that would wrap is past the end of any table, and stays so.
pub fn range(first: u32, count: u32) -> Range<u32> {
    first..first.saturating_add(count)
}

/// Stores what `operation` gives, which is not tried if there is no place for that.
fn fetch(
    table: Option<&Shared>,
    out: Option<&mut MaybeUninit<u64>>,
    name: &str,
    operation: impl FnOnce(&Table) -> atomik::Result<u64>,
) -> Status {
    call(|| {
        given(out, name)?.write(operation(opened(table)?)?);
        Ok(())
    })
}

/// The number of contexts, or 0 for a handle that cannot be used. Addresses count from 0.
#[no_mangle]
pub extern "C" fn atomik_shared_contexts(table: Option<&Shared>) -> u32 {
    opened(table).map_or(0, |table| table.len())
}

/// LOAD: sets the reference to `state`, and the accumulator to 0.
#[no_mangle]
pub extern "C" fn atomik_shared_load(table: Option<&Shared>, addr: u32, state: u64) -> Status {
    call(|| Ok(opened(table)?.load(addr, state)?))
}

/// ACCUM: XORs `delta` into the accumulator. The same delta again takes it back.
#[no_mangle]
pub extern "C" fn atomik_shared_accum(table: Option<&Shared>, addr: u32, delta: u64) -> Status {
    call(|| Ok(opened(table)?.accum(addr, delta)?))
}

/// READ: gives the state, which is the reference XOR the accumulator.
#[no_mangle]
pub extern "C" fn atomik_shared_read(
    table: Option<&Shared>,
    addr: u32,
    state: Option<&mut MaybeUninit<u64>>,
) -> Status {
    fetch(table, state, "state", |table| table.read(addr))
}

/// SWAP: gives the state, and makes it the reference.
#[no_mangle]
pub extern "C" fn atomik_shared_swap(
    table: Option<&Shared>,
    addr: u32,
    state: Option<&mut MaybeUninit<u64>>,
) -> Status {
    fetch(table, state, "state", |table| table.swap(addr))
}

/// Gives the state in `old`, and loads `state` in its place.
#[no_mangle]
pub extern "C" fn atomik_shared_exchange(
    table: Option<&Shared>,
    addr: u32,
    state: u64,
    old: Option<&mut MaybeUninit<u64>>,
) -> Status {
    fetch(table, old, "old", |table| table.exchange(addr, state))
}

/// Gives the XOR of the deltas since the last LOAD or SWAP.
#[no_mangle]
pub extern "C" fn atomik_shared_accumulator(
    table: Option<&Shared>,
    addr: u32,
    accumulator: Option<&mut MaybeUninit<u64>>,
) -> Status {
    fetch(table, accumulator, "accumulator", |table| {
        table.accumulator(addr)
    })
}

/// Gives every state, from one instant. `count` must be the number of contexts.
#[no_mangle]
pub unsafe extern "C" fn atomik_shared_snapshot(
    table: Option<&Shared>,
    states: *mut MaybeUninit<u64>,
    count: usize,
) -> Status {
    call(|| {
        let table = opened(table)?;
        let contexts = table.len() as usize;
        if count != contexts {
            return Err(invalid(format!(
                "the table has {contexts} contexts, not {count}: pass an array of that many"
            )));
        }
        // SAFETY: The header asks for an array of `count` that nothing else uses meanwhile.
        let states = unsafe { raw::array(states, count, contexts, "states")?.as_mut() };
        for (state, context) in states.iter_mut().zip(table.snapshot()?.iter()) {
            state.write(context.state());
        }
        Ok(())
    })
}

/// `struct atomik_batch_op` of atomik.h.
#[repr(C)]
pub struct Op {
    opcode: u8,
    pad: MaybeUninit<[u8; 3]>,
    addr: u32,
    value: u64,
}

impl Op {
    fn action(&self) -> Result<Action> {
        Ok(match self.opcode {
            0 => Action::Load(self.value),
            1 => Action::Accum(self.value),
            2 => Action::Read,
            3 => Action::Swap,
            4 => Action::Accumulator,
            5 => Action::Exchange(self.value),
            6 => Action::Expect(self.value),
            other => {
                return Err(invalid(format!(
                    "opcode {other} is not valid: use ATOMIK_OP_LOAD to ATOMIK_OP_EXPECT"
                )))
            }
        })
    }
}

/// The ATOMIK_OP_EXPECT that cancelled a batch.
#[repr(C)]
pub struct Guard {
    /// Its place in the batch, from 0.
    pub index: usize,
    /// The state that it met.
    pub found: u64,
}

/// Applies up to ATOMIK_MAX_BATCH_OPS operations in order, at one instant: all of them or none.
/// READ, SWAP, READ_ACCUM and EXCHANGE leave their result in their `value`. With
/// ATOMIK_ERROR_GUARD, `failed` says which EXPECT did not hold. It may be NULL.
#[no_mangle]
pub unsafe extern "C" fn atomik_shared_batch(
    table: Option<&Shared>,
    ops: *mut Op,
    count: usize,
    failed: Option<&mut MaybeUninit<Guard>>,
) -> Status {
    call(|| {
        let (table, mut batch) = (opened(table)?, Batch::new());
        // SAFETY: The header asks for an array of `count` that nothing else uses meanwhile.
        let ops = unsafe { raw::array(ops, count, Batch::MAX_OPS, "ops")?.as_mut() };
        for op in &*ops {
            batch.add(op.addr, op.action()?);
        }
        let results = table.apply(&batch);
        if let (&Err(Error::Unexpected { index, found, .. }), Some(failed)) = (&results, failed) {
            failed.write(Guard { index, found });
        }
        let asking = (ops.iter_mut()).filter(|op| op.action().is_ok_and(Action::has_result));
        for (result, op) in results?.into_iter().zip(asking) {
            op.value = result;
        }
        Ok(())
    })
}

#[no_mangle]
pub extern "C" fn atomik_shared_close(table: Option<Box<Shared>>) {
    status::close(table);
}
