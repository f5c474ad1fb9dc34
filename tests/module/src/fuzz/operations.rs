//! Single operations, batches and WAIT.

use super::world::{Errors, Table, Target, World};
use crate::{calls::FOREVER, model};
use atomik_testkit::{raw::op, uapi::*};
use nix::errno::Errno;

fn errors(target: &Target, table: &Table, ops: &[atomik_batch_op]) -> Errors {
    let replicated = table.is(ATOMIK_TABLE_REPLICATED);
    let (mut valid, mut suits, mut writes) = (true, true, false);
    for op in ops {
        let opcode = op.opcode.into();
        valid &= op.addr < table.len() && (opcode <= ATOMIK_OP_SWAP || op._pad == [0; 3]);
        match opcode {
            ATOMIK_OP_READ | ATOMIK_OP_READ_ACCUM | ATOMIK_OP_EXPECT => continue,
            ATOMIK_OP_ACCUM => {}
            ATOMIK_OP_LOAD | ATOMIK_OP_SWAP | ATOMIK_OP_EXCHANGE => suits &= !replicated,
            ATOMIK_OP_SET_REFERENCE => suits &= replicated,
            _ => valid = false,
        }
        writes = true;
    }
    let errors = target.errors(writes).invalid_unless(valid);
    errors.or(!suits, Errno::EOPNOTSUPP)
}

impl World {
    pub(super) fn single(&mut self) {
        let (target, kind) = (self.target(), self.rng.u32(..10));
        self.single_on(&target, kind);
    }

    /// Mostly READs, on one table, so that its contexts go on loan.
    pub(super) fn run_of_singles(&mut self) {
        let target = self.target();
        for _ in 0..12 {
            let kind = self.pick(&[0, 2, 2, 2, 2, 2, 2, 2, 5, 5]);
            self.single_on(&target, kind);
        }
    }

    fn single_on(&mut self, target: &Target, kind: u32) {
        let table = &mut *target.handle.table.borrow_mut();
        let (table_id, addr, value) = (target.id, self.address(table), self.value());
        let opcode = match kind {
            0 => ATOMIK_OP_LOAD,
            1 if value == 0 => ATOMIK_OP_SWAP,
            1 => ATOMIK_OP_EXCHANGE,
            2..=4 => ATOMIK_OP_READ,
            _ => ATOMIK_OP_ACCUM,
        };
        let ops = [op(opcode, addr, value)];
        let errors = errors(target, table, &ops);
        // All four arguments begin alike, and the value of an operation with no result stays.
        let short = atomik_read_args {
            table_id,
            addr,
            state: value,
        };
        let mut call = |number, written| self.call(number, short, written, errors).ok();
        let result = match opcode {
            ATOMIK_OP_LOAD => call(ATOMIK_IOC_LOAD, false).map(|args| args.state),
            ATOMIK_OP_ACCUM => call(ATOMIK_IOC_ACCUM, false).map(|args| args.state),
            ATOMIK_OP_READ => call(ATOMIK_IOC_READ, true).map(|args| args.state),
            _ => {
                let args = atomik_swap_args {
                    table_id,
                    addr,
                    new_reference: value,
                    old_state: self.value(),
                };
                let reply = self.call(ATOMIK_IOC_SWAP, args, true, errors);
                reply.ok().map(|args| args.old_state)
            }
        };
        if let Some(result) = result {
            table.writes += u64::from(opcode != ATOMIK_OP_READ);
            let expected = model::run(&mut table.contexts, &ops).unwrap()[0].value;
            assert_eq!(result, expected, "{ops:x?} on table {table_id}");
        }
    }

    fn operations(&mut self, table: &Table) -> Vec<atomik_batch_op> {
        let count = match self.one_in(400) {
            true => self.pick(&[4096, 4097]),
            false => self.pick(&[1, 1, 2, 2, 3, 4, 5, 8, 9, 32, 33]),
        };
        let (accum, read) = (ATOMIK_OP_ACCUM, ATOMIK_OP_READ);
        let opcodes: &[u32] = match self.rng.u32(..5) {
            0 => &[accum],
            1 => &[read, ATOMIK_OP_READ_ACCUM, ATOMIK_OP_EXPECT],
            2 if table.is(ATOMIK_TABLE_REPLICATED) => &[accum, read, ATOMIK_OP_SET_REFERENCE],
            2 | 3 => &[accum, read, ATOMIK_OP_LOAD, ATOMIK_OP_SWAP],
            _ => &[accum, read, ATOMIK_OP_EXCHANGE, ATOMIK_OP_EXPECT],
        };
        let mut draw = |_| {
            let (opcode, addr) = (self.pick(opcodes), self.own_address(table));
            match opcode {
                ATOMIK_OP_EXPECT => op(opcode, addr, model::state(&table.contexts[addr as usize])),
                _ => op(opcode, addr, self.value()),
            }
        };
        let mut ops: Vec<_> = (0..count).map(&mut draw).collect();
        let odd = &mut ops[self.rng.usize(..count)];
        odd.addr = self.or_beyond(odd.addr, table.len());
        odd._pad[self.rng.usize(..3)] = self.one_in(20).into();
        if self.one_in(20) {
            odd.opcode = self.pick(&[ATOMIK_OP_SET_REFERENCE as u8, 8, 0x80, 0xFF]);
        }
        ops
    }

    pub(super) fn batch(&mut self) {
        let target = self.target();
        let table = &mut *target.handle.table.borrow_mut();
        let ops = self.operations(table);
        let (number, most) = self.pick(&[
            (ATOMIK_IOC_BATCH, ATOMIK_MAX_BATCH_OPS),
            (ATOMIK_IOC_TRANSACT, ATOMIK_MAX_TRANSACT_OPS),
        ]);
        let transact = number == ATOMIK_IOC_TRANSACT;
        let (place, count) = (self.place(&ops), ops.len() as u32);
        let count = count * u32::from(!self.one_in(100));
        // BATCH's argument is the start of TRANSACT's.
        let args = atomik_transact_args {
            table_id: target.id,
            num_ops: self.or_beyond(count, most + 1),
            ops_ptr: place.address,
            flags: self.stray(0) * u32::from(transact),
            failed_op: self.rng.u32(..),
            found: self.value(),
        };
        let errors = errors(&target, table, &ops)
            .invalid_unless((1..=most).contains(&args.num_ops) && args.flags == 0);
        let mut after = table.contexts.clone();
        let outcome = errors.is_empty().then(|| model::run(&mut after, &ops));
        let cancelled = outcome.as_ref().and_then(|outcome| outcome.clone().err());
        let errors = errors.or(cancelled.is_some(), Errno::ECANCELED).or(
            place.faults(ops.iter().any(model::has_result)),
            Errno::EFAULT,
        );
        let result = if transact {
            let reply = self.call(number, args, cancelled.is_some(), errors);
            if reply.result == Err(Errno::ECANCELED) {
                assert_eq!(Some((reply.args.failed_op, reply.args.found)), cancelled);
            }
            reply.result
        } else {
            let args = atomik_batch_args {
                table_id: args.table_id,
                num_ops: args.num_ops,
                ops_ptr: args.ops_ptr,
            };
            self.call(number, args, false, errors).result
        };
        if result.is_ok() {
            assert_eq!(Some(Ok(self.fetch(place, ops.len()))), outcome);
            table.contexts = after;
            table.writes += 1;
        }
    }

    pub(super) fn wait(&mut self) {
        let target = self.target();
        let table = target.handle.table.borrow();
        let (addr, value) = (self.address(&table), self.value());
        let state = table.contexts.get(addr as usize).map(model::state);
        let args = atomik_wait_args {
            table_id: target.id,
            addr,
            value: self.pick(&[value, state.unwrap_or(0)]),
            mask: self.value(),
            // Only the parent's next signal ends the longest.
            timeout_ns: match self.one_in(500) {
                true => self.pick(&[FOREVER, FOREVER - 1, i64::MAX as u64, 1 << 62]),
                false => self.pick(&[0, 0, 0, 0, 0, 0, 1, 20_000]),
            },
            state: self.value(),
            flags: self.rng.u32(..2) | self.stray(1),
            _pad: self.stray(0),
        };
        let unmet = state.is_some_and(|state| !model::ends(&args, state));
        let removed = table.is(ATOMIK_TABLE_REMOVED);
        let errors = target
            .errors(false)
            .invalid_unless(state.is_some() && args.flags < 2 && args._pad == 0)
            .or(unmet && removed, Errno::EIDRM)
            .or(unmet && !removed && args.timeout_ns > 0, Errno::EINTR)
            .or(unmet && !removed, Errno::ETIMEDOUT);
        let reply = self.call(ATOMIK_IOC_WAIT, args, true, errors);
        assert!(reply.args.timeout_ns <= args.timeout_ns);
        if let Some(reply) = reply.ok() {
            assert_eq!(Some(reply.state), state);
        }
    }
}
