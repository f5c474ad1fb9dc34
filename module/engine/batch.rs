// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Operations under the table's lock, alone and in batches.

use super::super::uapi::{
    ATOMIK_MAX_BATCH_OPS, ATOMIK_OP_ACCUM as ACCUM, ATOMIK_OP_EXCHANGE as EXCHANGE,
    ATOMIK_OP_EXPECT as EXPECT, ATOMIK_OP_LOAD as LOAD, ATOMIK_OP_READ as READ,
    ATOMIK_OP_READ_ACCUM as READ_ACCUM, ATOMIK_OP_SET_REFERENCE as SET_REFERENCE,
    ATOMIK_OP_SWAP as SWAP,
};
use super::{
    table::{Core, Scope},
    unlikely, Context, Counts, Error, Op, Platform, Result, Span, Table,
};

/// A batch of up to this many operations keeps its undo log on the stack.
const SMALL: usize = 8;

impl Op {
    #[inline(always)]
    pub(crate) const fn new(opcode: u32, addr: u32, value: u64) -> Self {
        Self {
            opcode: opcode as u8,
            _pad: [0; 3],
            addr,
            value,
        }
    }

    #[inline(always)]
    pub(crate) fn has_result(&self) -> bool {
        matches!(self.opcode.into(), READ | SWAP | READ_ACCUM | EXCHANGE)
    }

    /// Applies a checked operation, and leaves its result in `value`. Returns false for an EXPECT
    /// that does not hold.
    #[inline(always)]
    fn step(&mut self, context: &mut Context) -> bool {
        let state = context.state();
        match self.opcode.into() {
            LOAD => *context = Context::clean(self.value),
            ACCUM => context.accumulator ^= self.value,
            READ => self.value = state,
            SWAP => (*context, self.value) = (Context::clean(state), state),
            READ_ACCUM => self.value = context.accumulator,
            EXCHANGE => (*context, self.value) = (Context::clean(self.value), state),
            SET_REFERENCE => context.reference = self.value,
            _ => return state == self.value,
        }
        true
    }
}

/// What checking a batch found out about it.
#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) counts: Counts,
    span: Span,
}

impl Plan {
    #[inline(always)]
    pub(crate) fn writes(&self) -> bool {
        self.counts.loads | self.counts.accums | self.counts.swaps != 0
    }

    /// ACCUM commutes with whatever shards and lanes hold, so it has no need to see that.
    #[inline(always)]
    fn only_accums(&self) -> bool {
        self.counts.loads | self.counts.reads | self.counts.swaps == 0
    }
}

impl<P: Platform> Table<P> {
    /// Checks every operation, and clamps its address.
    #[inline(always)]
    pub(crate) fn plan(&self, ops: &mut [Op]) -> Result<Plan> {
        let (mut counts, mut span) = (Counts::ZERO, Span::EMPTY);
        let mut allowed = true;
        for op in ops {
            let opcode = op.opcode.into();
            if op.addr >= self.len || (opcode > SWAP && op._pad != [0; 3]) {
                return Err(Error::Invalid);
            }
            op.addr = P::clamp(op.addr as usize, self.len as usize) as u32;
            span = span.hull(Span::of(op.addr));
            let (count, suits) = match opcode {
                ACCUM => (&mut counts.accums, true),
                READ | READ_ACCUM | EXPECT => (&mut counts.reads, true),
                LOAD => (&mut counts.loads, !self.replicated),
                SWAP | EXCHANGE => (&mut counts.swaps, !self.replicated),
                SET_REFERENCE => (&mut counts.loads, self.replicated),
                _ => return Err(Error::Invalid),
            };
            *count = count.wrapping_add(1);
            allowed &= suits;
        }
        if !allowed {
            return Err(Error::Replication);
        }
        Ok(Plan { counts, span })
    }

    /// READ, with none of a batch's bookkeeping.
    #[inline(always)]
    pub(crate) fn read(&self, addr: u32) -> Result<u64> {
        if addr >= self.len {
            return Err(Error::Invalid);
        }
        let addr = P::clamp(addr as usize, self.len as usize) as u32;
        self.locked_to(
            true,
            #[inline(always)]
            |core| {
                self.usage.count(&Counts::ONE_READ);
                if unlikely(core.base.hot.contains(addr)) {
                    if let Some(state) = core.base.shown_state(addr) {
                        return state;
                    }
                }
                self.freeze_one(core, addr, false);
                core.base.get(addr).state()
            },
        )
    }

    /// Applies one operation that `plan` is the plan of, and returns its result.
    #[inline(always)]
    pub(crate) fn apply_one(&self, op: Op, plan: &Plan) -> Result<u64> {
        let mut ops = [op];
        self.transact(&mut ops, plan, &mut [Context::ZERO])?;
        Ok(ops[0].value)
    }

    /// Applies at one instant the operations that `plan` is the plan of, and leaves their results
    /// in them. After an error their values mean nothing.
    pub(crate) fn apply(&self, ops: &mut [Op], plan: &Plan) -> Result {
        let (mut small, mut large);
        let undo: &mut [Context] = if !plan.writes() {
            &mut []
        } else if ops.len() <= SMALL {
            small = [Context::ZERO; SMALL];
            &mut small
        } else {
            large = P::array(ops.len(), || Context::ZERO)?;
            &mut large
        };
        self.transact(ops, plan, undo)
    }

    #[inline(always)]
    fn transact(&self, ops: &mut [Op], plan: &Plan, undo: &mut [Context]) -> Result {
        let needy_cpu = self.locked(
            #[inline(always)]
            |core| {
                if !plan.only_accums() {
                    // Past the size of a BATCH, a pass over each shard and lane is cheaper than a
                    // look at each of them for each operation.
                    let few = ops.len() <= ATOMIK_MAX_BATCH_OPS as usize;
                    let scope = Scope {
                        span: plan.span,
                        ops: few.then_some(ops),
                        arming: false,
                    };
                    self.freeze(core, scope);
                }
                core.run(ops, undo)?;
                self.usage.count(&plan.counts);
                let cpu = plan.only_accums().then(P::current_cpu);
                Ok(cpu.filter(|&cpu| core.shards.wanted(cpu)))
            },
        )??;
        if let Some(cpu) = needy_cpu {
            self.provision(cpu);
        }
        Ok(())
    }
}

impl<P: Platform> Core<P> {
    /// `undo` has room for each operation, or is empty if none writes.
    #[inline(always)]
    fn run(&mut self, ops: &mut [Op], undo: &mut [Context]) -> Result {
        let base = &mut self.base;
        for (op, before) in ops.iter().zip(undo.iter_mut()) {
            *before = base.get(op.addr);
        }
        let failure = ops.iter_mut().enumerate().find_map(|(index, op)| {
            let mut context = base.get(op.addr);
            let held = op.step(&mut context);
            base.set(op.addr, context);
            (!held).then(|| Error::Unexpected {
                index: index as u32,
                found: context.state(),
            })
        });
        for (op, &before) in ops.iter().zip(undo.iter()) {
            match failure {
                Some(_) => base.set(op.addr, before),
                None => base.note(op.addr, before),
            }
        }
        failure.map_or(Ok(()), Err)
    }
}
