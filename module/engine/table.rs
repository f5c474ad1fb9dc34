// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A table: its lock, its gate, and the writers' fast path.

use super::super::uapi::{self, ATOMIK_MAX_NAMED_CONTEXTS};
use super::{
    base::Base,
    lanes::Lanes,
    list::List,
    rarely,
    shard::Shard,
    shards::{Shards, Slots},
    waiters::Waiters,
    Context, Counts, Error, Lock, Op, PerCpu, Platform, Result, Span, Word,
};

/// A context's accumulator is the XOR of what its base, the shards and the lanes hold for it.
pub(crate) struct Table<P: Platform> {
    /// The addresses for which writers must not use their shards, but queue for `core`: those
    /// that someone waits on, and those that the holder of `core` is reading. Written only under
    /// `core`; read under a CPU's lock, which is what orders it.
    gate: P::Word,
    slots: Slots<P>,
    core: P::Lock<Core<P>>,
    pub(super) len: u32,
    pub(super) replicated: bool,
    instance: u64,
}

/// What the table's lock protects.
pub(super) struct Core<P: Platform> {
    pub(super) base: Base<P>,
    pub(super) shards: Shards<P>,
    pub(super) lanes: Lanes<P>,
    pub(super) waiters: Waiters<P>,
    /// Without the ACCUMs that went to shards.
    pub(super) counts: Counts,
    pub(super) removed: bool,
    tickets: u64,
}

/// Stands for one waiter or lane of one table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket(u64);

/// The contexts that a call must see exactly.
#[derive(Clone, Copy)]
pub(super) struct Scope<'a> {
    pub(super) span: Span,
    /// Only these operations' addresses, if not the whole span.
    pub(super) ops: Option<&'a [Op]>,
    /// Whether the gate is to stay up for a waiter.
    pub(super) arming: bool,
}

impl<P: Platform> Core<P> {
    pub(super) fn ticket(&mut self) -> Ticket {
        self.tickets = self.tickets.wrapping_add(1);
        Ticket(self.tickets)
    }
}

impl<P: Platform> Table<P> {
    /// Makes a table of `len` contexts, which start as `fill` leaves them.
    pub(crate) fn new<E: From<Error>>(
        len: u32,
        replicated: bool,
        fill: impl FnOnce(&mut [Context]) -> core::result::Result<(), E>,
    ) -> core::result::Result<Self, E> {
        if !(1..=ATOMIK_MAX_NAMED_CONTEXTS).contains(&len) {
            return Err(Error::Invalid.into());
        }
        let mut contexts = P::array(len as usize, || Context::ZERO)?;
        fill(&mut contexts)?;
        Ok(Self {
            gate: Word::new(0),
            slots: PerCpu::new(Shard::default)?,
            core: Lock::new(Core {
                base: Base::new(contexts, replicated)?,
                shards: Shards::new()?,
                lanes: Lanes::new()?,
                waiters: Waiters::new()?,
                counts: Counts::ZERO,
                removed: false,
                tickets: 0,
            })?,
            len,
            replicated,
            instance: P::random().max(1),
        })
    }

    pub(crate) fn instance(&self) -> u64 {
        self.instance
    }

    /// `count` of this table's addresses from `first`.
    pub(crate) fn span(&self, first: u32, count: u32) -> Result<Span> {
        Span::within(first, count, self.len).ok_or(Error::Invalid)?;
        let first = P::clamp(first as usize, self.len as usize) as u32;
        Span::within(first, count, self.len).ok_or(Error::Invalid)
    }

    /// ACCUM on the caller's own shard, writing no shared cache line. If this returns false,
    /// nothing has happened: [`Table::plan`] and [`Table::apply`] do the work or say what is wrong.
    #[inline(always)]
    pub(crate) fn try_accum(&self, here: &mut P::Here, addr: u32, delta: u64) -> bool {
        self.slots.with_local(
            here,
            #[inline(always)]
            |shard| !self.gated(|gate| gate.contains(addr)) && shard.accum(addr, delta),
        )
    }

    /// As [`Table::try_accum`], for a batch that turns out to be all ACCUMs.
    pub(crate) fn try_accum_all(&self, here: &mut P::Here, ops: &[Op]) -> bool {
        let covers_any = |gate: Span| ops.iter().any(|op| gate.contains(op.addr));
        self.slots.with_local(here, |shard| {
            !self.gated(covers_any) && shard.accum_all(ops)
        })
    }

    /// Whether the gate is up and `covers` a write. The caller holds a CPU's lock.
    #[inline(always)]
    fn gated(&self, covers: impl FnOnce(Span) -> bool) -> bool {
        let gate = self.gate.load();
        gate != 0 && {
            rarely();
            covers(Span::from_gate(gate))
        }
    }

    /// Runs `f` under the table's lock; then wakes whom its changes concern, and lowers the gate
    /// as far as the remaining waiters allow.
    #[inline(always)]
    pub(super) fn locked<R>(&self, f: impl FnOnce(&mut Core<P>) -> R) -> R {
        self.core.with(
            #[inline(always)]
            |core| {
                let result = f(core);
                core.waiters.settle(&mut core.base);
                let watched = core.waiters.span();
                if self.gate.load() != watched.to_gate() {
                    self.gate.store(watched.to_gate());
                }
                core.lanes.set_gates(watched);
                result
            },
        )
    }

    /// Makes `core.base` exact for `scope`, and keeps it so until [`Table::locked`] returns.
    ///
    /// A write that this includes began before it ended. A write that it misses meets the gate
    /// and cannot return before the lock is free. So its end is an instant that suits them all.
    #[inline(always)]
    pub(super) fn freeze(&self, core: &mut Core<P>, scope: Scope<'_>) {
        let gate = core.waiters.span().hull(scope.span);
        self.gate.store(gate.to_gate());
        core.shards.collect(&self.slots, scope, &mut core.base);
        if core.lanes.len() > 0 {
            core.collect_lanes(gate, scope);
        }
    }

    /// Freezes one context, whose address has been checked, and returns its state.
    #[inline(always)]
    pub(super) fn exact_state(&self, core: &mut Core<P>, addr: u32, arming: bool) -> u64 {
        let read = [Op::new(uapi::ATOMIK_OP_READ, addr, 0)];
        self.freeze(
            core,
            Scope {
                span: Span::of(addr),
                ops: Some(&read),
                arming,
            },
        );
        core.base.get(addr).state()
    }

    /// Runs `f` as [`Table::locked`] does, once the list that `pick` names has room for one more.
    pub(super) fn locked_with_room<T, R>(
        &self,
        pick: fn(&mut Core<P>) -> &mut List<P, T>,
        mut f: impl FnMut(&mut Core<P>) -> Result<R>,
    ) -> Result<R> {
        let mut spare = List::with_room(0)?;
        loop {
            let outcome = self.locked(|core| {
                let list = pick(core);
                list.grow_into(&mut spare);
                if list.is_full() {
                    return Err(list.len());
                }
                Ok(f(core))
            });
            match outcome {
                Ok(result) => return result,
                Err(len) => spare = List::with_room((len * 2).max(4))?,
            }
        }
    }

    /// Gives `cpu` a shard if there is memory for one. If not, its writers keep using the lock.
    #[cold]
    pub(super) fn provision(&self, cpu: usize) {
        let mut shard = Shard::new(self.len as usize).ok();
        self.locked(|core| core.shards.install(&self.slots, cpu, &mut shard));
    }

    /// What anyone may know of the table, without a name or an owner.
    pub(crate) fn outline(&self) -> uapi::atomik_table_info {
        uapi::atomik_table_info {
            instance: self.instance,
            num_contexts: self.len,
            flags: u32::from(self.replicated) * uapi::ATOMIK_TABLE_REPLICATED,
            ..Default::default()
        }
    }

    /// The outline, and how the table is being used.
    pub(crate) fn usage(&self) -> uapi::atomik_table_info {
        let mut info = self.outline();
        self.locked(|core| {
            let bytes = size_of_val(&*core.base.contexts)
                + core.base.stamps.bytes()
                + core.shards.len() * Shard::<P>::bytes(self.len as usize)
                + core.lanes.bytes();
            info.flags |= u32::from(core.removed) * uapi::ATOMIK_TABLE_REMOVED;
            info.shards = core.shards.len() as u32;
            info.lanes = core.lanes.len() as u32;
            info.waiters = core.waiters.list.len() as u32;
            info.memory_bytes = bytes as u64;
            info.counts.accums = core.shards.writes(&self.slots);
            info.counts.add(&core.counts);
        });
        info
    }

    #[cfg(test)]
    pub(crate) fn age(&self) {
        self.locked(|core| core.base.stamps.age());
    }
}
