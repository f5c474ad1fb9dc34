// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A table: its lock, its gate, and the writers' fast path.

use super::super::uapi::{self, ATOMIK_MAX_NAMED_CONTEXTS};
use super::{
    base::Base,
    gate::Gate,
    lanes::Lanes,
    list::List,
    loan::Lending,
    shard::Shard,
    shards::{Shards, Slots},
    unlikely,
    usage::Usage,
    waiters::Waiters,
    Context, Error, Lock, Op, PerCpu, Platform, Quota, Result, Span, Word,
};

/// A context's accumulator is the XOR of what its base, the shards and the lanes hold for it.
pub(crate) struct Table<P: Platform> {
    pub(super) gate: Gate<P>,
    pub(super) slots: Slots<P>,
    core: P::Lock<Core<P>>,
    pub(super) usage: Usage<P>,
    /// Not 0 if someone who could not wait for `core` has left work to its holder.
    untidy: P::Word,
    pub(super) removed: P::Word,
    pub(crate) shard_quota: P::Quota,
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
    pub(super) lending: Lending,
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
    /// Whether the gate is to stay up, so that each writer must have seen it.
    pub(super) arming: bool,
}

impl<P: Platform> Core<P> {
    /// Holds what stays gated while the lock is free.
    #[inline(always)]
    fn standing(&self) -> Span {
        self.waiters.cover.hull.hull(self.base.hot)
    }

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
        let core = Core {
            base: Base::new(contexts, replicated)?,
            shards: Shards::new()?,
            lanes: Lanes::new()?,
            waiters: Waiters::new(len)?,
            lending: Lending::default(),
            tickets: 0,
        };
        Ok(Self {
            gate: Gate::new(len, &core.waiters.cover)?,
            slots: PerCpu::new(Shard::default)?,
            usage: Usage::new(&core)?,
            core: Lock::new(core)?,
            untidy: Word::new(0),
            removed: Word::new(0),
            shard_quota: Default::default(),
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
            |shard| !self.gate.stops(addr) && shard.accum(addr, delta),
        )
    }

    /// As [`Table::try_accum`], for a batch that turns out to be all ACCUMs.
    pub(crate) fn try_accum_all(&self, here: &mut P::Here, ops: &[Op]) -> bool {
        self.slots.with_local(here, |shard| {
            !self.gate.stops_any(ops) && shard.accum_all(ops)
        })
    }

    /// Runs `f` under the table's lock.
    #[inline(always)]
    pub(super) fn locked<R>(&self, f: impl FnOnce(&mut Core<P>) -> R) -> Result<R> {
        self.locked_to(false, f)
    }

    /// As [`Table::locked`]. If `f` is a plain `read`, the contexts may go on loan after it.
    #[inline(always)]
    pub(super) fn locked_to<R>(&self, read: bool, f: impl FnOnce(&mut Core<P>) -> R) -> Result<R> {
        let result = self.core.with(
            #[inline(always)]
            |core| {
                let previous = self.recall(core);
                let result = f(core);
                self.thaw(core);
                if read {
                    self.lend(core, previous);
                }
                result
            },
        );
        if unlikely(self.untidy.load() != 0) {
            self.sweep();
        }
        result
    }

    /// Wakes whom the changes concern, and lowers the gate as far as the remaining waiters allow.
    #[inline(always)]
    fn thaw(&self, core: &mut Core<P>) {
        core.waiters.settle(&mut core.base);
        if unlikely(core.base.hiding | core.waiters.moved | core.shards.moved | core.lanes.moved) {
            self.show(core);
        }
        self.gate.set(Span::EMPTY, core.standing());
        core.set_lane_gates(Span::EMPTY);
    }

    #[inline(never)]
    fn show(&self, core: &mut Core<P>) {
        if core.waiters.views == 0 {
            core.base.cool(core.base.hot);
        }
        if core.base.hiding {
            core.base.show_hidden(&core.waiters.cover);
        }
        self.publish(core);
    }

    /// Brings the gate's bits and the statistics up to date.
    #[inline(never)]
    pub(super) fn publish(&self, core: &mut Core<P>) {
        if let Some(board) = core
            .base
            .board
            .as_mut()
            .filter(|it| it.turned != Span::EMPTY)
        {
            self.gate.set_hot(&board.hot, board.turned);
            board.hot.tighten();
            (board.turned, core.base.hot) = (Span::EMPTY, board.hot.hull());
            core.lanes.outdated = true;
        }
        self.gate.set_watched(&core.waiters.cover);
        self.usage.measure(core);
        core.lanes.outdated |= core.waiters.moved;
        (core.waiters.moved, core.shards.moved, core.lanes.moved) = (false, false, false);
    }

    /// As [`Table::locked`], for the end of a waiter, a lane or the table, which cannot fail. A
    /// caller who may not wait leaves the work to the lock's holder, who finds it by its mark.
    pub(super) fn tidy<R>(&self, f: impl FnOnce(&mut Core<P>) -> R) {
        // What `f` returns is freed after the lock is released.
        if self.locked(f).is_err() {
            P::fence();
            self.untidy.store(1);
            P::fence();
            self.sweep();
        }
    }

    /// If the lock cannot be had, its holder sees `untidy` after releasing it.
    #[cold]
    fn sweep(&self) {
        let sweep = |core: &mut Core<P>| {
            self.untidy.store(0);
            P::fence();
            self.recall(core);
            core.close_abandoned_lanes();
            core.waiters.dismiss(self.is_removed());
            self.thaw(core);
        };
        while self.untidy.load() != 0 && self.core.with(sweep).is_ok() {}
    }

    /// Makes `core.base` exact for `scope`, and keeps it so until [`Table::locked`] returns.
    /// Returns whether each writer will see the gate from now on, as when `scope.arming`.
    ///
    /// A write that this includes began before it ended. A write that it misses meets the gate
    /// and cannot return before the lock is free. So its end is an instant that suits them all.
    #[inline(always)]
    pub(super) fn freeze(&self, core: &mut Core<P>, scope: Scope<'_>) -> bool {
        self.gate.set(scope.span, core.standing());
        if unlikely(core.base.hot.overlaps(scope.span)) {
            core.base.hide_all(scope);
        }
        core.shards.collect(&self.slots, scope, &mut core.base);
        core.lanes.len() == 0 || core.collect_lanes(scope)
    }

    /// [`Table::freeze`] for one context, whose address has been checked.
    #[inline(always)]
    pub(super) fn freeze_one(&self, core: &mut Core<P>, addr: u32, arming: bool) -> bool {
        let read = [Op::new(uapi::ATOMIK_OP_READ, addr, 0)];
        let scope = Scope {
            span: Span::of(addr),
            ops: Some(&read),
            arming,
        };
        self.freeze(core, scope)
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
            })?;
            match outcome {
                Ok(result) => return result,
                Err(len) => spare = List::with_room((len * 2).max(4))?,
            }
        }
    }

    /// Gives `cpu` a shard if there is room for one. If not, its writers keep using the lock.
    #[cold]
    pub(super) fn provision(&self, cpu: usize) {
        let share = self.shard_quota.take(self.len);
        let mut new = share.and_then(|share| Some((share, Shard::new(self.len as usize).ok()?)));
        let _ = self.locked(|core| core.shards.install(&self.slots, cpu, &mut new));
    }

    #[cfg(test)]
    pub(crate) fn age(&self) {
        self.tidy(|core| core.base.stamps.age());
    }
}
