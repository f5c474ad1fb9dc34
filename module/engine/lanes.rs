// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lanes: shards that their owners write from userspace.
//!
//! The owner keeps a running XOR for each context, and the engine only reads it. After each store
//! the owner reads its copy of the gate, and calls [`Table::sync_lane`] if that covers the context.
//! Whatever else the owner writes or leaves out amounts to some ACCUMs, and delays nobody.

use super::super::uapi::{atomik_lane_hints, ATOMIK_MAX_LANES, ATOMIK_MAX_LANE_CONTEXTS};
use super::{
    base::Base,
    cover::{self, Cover},
    list::List,
    table::{Core, Scope},
    Error, LaneMemory, Platform, Result, Span, Table, Ticket,
};
use core::mem::offset_of;

/// Which words of an adaptive lane's header hold what.
pub(crate) struct Hint;

impl Hint {
    pub(crate) const FROZEN: usize = offset_of!(atomik_lane_hints, frozen) / 8;
    pub(crate) const HOT: usize = offset_of!(atomik_lane_hints, hot) / 8;
    pub(crate) const SHIFT: usize = offset_of!(atomik_lane_hints, shift) / 8;
    pub(crate) const UNWATCHED: usize = offset_of!(atomik_lane_hints, unwatched) / 8;
    pub(crate) const END: usize = Self::UNWATCHED + cover::WORDS;
}

pub(super) struct Lane<P: Platform> {
    ticket: Ticket,
    user: u32,
    span: Span,
    memory: P::LaneMemory,
    /// Each word as it was last read; the base holds that much of it.
    seen: P::Array<u64>,
    adaptive: bool,
    /// What the engine last stored as the lane's gate and its hints.
    header: [u64; Hint::END],
}

impl<P: Platform> Lane<P> {
    #[inline(always)]
    fn collect_one(&mut self, addr: u32, base: &mut Base<P>) {
        if self.span.contains(addr) {
            let index = P::clamp((addr - self.span.first()) as usize, self.seen.len());
            let word = self.memory.word(index);
            base.accum(addr, word ^ core::mem::replace(&mut self.seen[index], word));
        }
    }

    fn collect(&mut self, span: Span, base: &mut Base<P>) {
        for addr in span.intersection(self.span).addresses() {
            self.collect_one(addr, base);
        }
    }

    /// How many of this lane's words `scope` takes in, counting no further than 2.
    fn words_in(&self, scope: Scope<'_>) -> usize {
        match scope.ops {
            Some(ops) => {
                let inside = ops.iter().filter(|op| self.span.contains(op.addr));
                inside.take(2).count()
            }
            None => scope.span.intersection(self.span).count().min(2) as usize,
        }
    }

    fn set_gate(&mut self, frozen: Span, watched: &Cover, hot: Span) {
        let [frozen, hot] = [frozen, hot].map(|span| span.intersection(self.span));
        let mut header = [0; Hint::END];
        header[0] = frozen.hull(hot).hull(watched.within(self.span)).to_gate();
        if self.adaptive {
            header[Hint::FROZEN] = frozen.to_gate();
            header[Hint::HOT] = hot.to_gate();
            header[Hint::SHIFT] = watched.shift.into();
            header[Hint::UNWATCHED..].copy_from_slice(&watched.blocks.map(|bits| !bits));
        }
        for (index, (now, before)) in header.into_iter().zip(&mut self.header).enumerate() {
            match (index, core::mem::replace(before, now) == now) {
                (_, true) => {}
                (0, _) => self.memory.set_gate(now),
                _ => self.memory.set_hint(index, now),
            }
        }
    }
}

pub(super) struct Lanes<P: Platform> {
    list: List<P, Lane<P>>,
    /// Invariant: unless `outdated`, each lane's gate holds its part of this, and of what is
    /// watched or hot.
    frozen: Span,
    pub(super) outdated: bool,
    /// Whether one has come or gone since the statistics were taken.
    pub(super) moved: bool,
}

impl<P: Platform> Lanes<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            list: List::with_room(0)?,
            frozen: Span::EMPTY,
            outdated: false,
            moved: false,
        })
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.list.len()
    }

    pub(super) fn bytes(&self) -> usize {
        let words_and_copies = |lane: &Lane<P>| 2 * size_of_val(&*lane.seen);
        self.list.iter().map(words_and_copies).sum()
    }
}

impl<P: Platform> Core<P> {
    #[inline(always)]
    pub(super) fn set_lane_gates(&mut self, frozen: Span) {
        if self.lanes.len() > 0 && (self.lanes.outdated || frozen != self.lanes.frozen) {
            self.store_lane_gates(frozen);
        }
    }

    #[inline(never)]
    fn store_lane_gates(&mut self, frozen: Span) {
        for lane in self.lanes.list.iter_mut() {
            lane.set_gate(frozen, &self.waiters.cover, self.base.hot);
        }
        (self.lanes.frozen, self.lanes.outdated) = (frozen, false);
    }

    /// The lanes' part of [`Table::freeze`], with its result. It must come after the shards' part.
    pub(super) fn collect_lanes(&mut self, scope: Scope<'_>) -> bool {
        let lanes = self.lanes.list.iter();
        let words: usize = lanes.map(|lane| lane.words_in(scope)).sum();
        if words == 0 {
            return true;
        }
        // An owner has no barrier between its store and its look at the gate, so several of its
        // stores can still be on their way while it sees the gate down. The barrier on its CPU
        // brings those in. One word alone is read at one instant anyway, unless its owner may
        // since have read through a view, which is no system call and so no barrier.
        let fenced = words > 1 || scope.arming || self.waiters.views > 0;
        if fenced {
            self.set_lane_gates(scope.span);
            P::fence_owners(&|visit| {
                let concerned = self.lanes.list.iter().filter(|l| l.words_in(scope) > 0);
                concerned.for_each(|lane| visit(&lane.memory));
            });
        }
        for lane in self.lanes.list.iter_mut() {
            match scope.ops {
                Some(ops) => {
                    for op in ops {
                        lane.collect_one(op.addr, &mut self.base);
                    }
                }
                None => lane.collect(scope.span, &mut self.base),
            }
            // Each lane's ACCUM is a step of its own, and the state after it may be waited for.
            self.waiters.settle(&mut self.base);
        }
        // Pairs with the owners' release stores, and keeps the gates up until all is read.
        P::fence();
        fenced
    }

    /// Takes out the first lane for which `ended` holds, and takes in all that it holds.
    fn close_lane(&mut self, ended: impl Fn(&Lane<P>) -> bool) -> Option<Lane<P>> {
        let mut lane = self.lanes.list.remove(ended)?;
        lane.collect(lane.span, &mut self.base);
        self.waiters.settle(&mut self.base);
        self.lanes.moved = true;
        Some(lane)
    }

    pub(super) fn close_abandoned_lanes(&mut self) {
        while self.close_lane(|lane| lane.memory.is_abandoned()).is_some() {}
    }
}

impl<P: Platform> Table<P> {
    /// Adds a lane over `span`. `memory` has a word, 0 so far, for each of its contexts.
    /// The header of an `adaptive` lane gets hints.
    pub(crate) fn open_lane(
        &self,
        span: Span,
        user: u32,
        memory: P::LaneMemory,
        adaptive: bool,
    ) -> Result<Ticket> {
        let mut parts = Some((memory, P::array(span.count() as usize, || 0)?));
        self.locked_with_room(
            |core| &mut core.lanes.list,
            |core| {
                let theirs = || core.lanes.list.iter().filter(|lane| lane.user == user);
                let contexts: u32 = theirs().map(|lane| lane.span.count()).sum();
                if theirs().count() >= ATOMIK_MAX_LANES as usize
                    || contexts + span.count() > ATOMIK_MAX_LANE_CONTEXTS
                {
                    return Err(Error::TooMany);
                }
                let (memory, seen) = parts.take().ok_or(Error::Invalid)?;
                let ticket = core.ticket();
                core.lanes.list.push(Lane {
                    ticket,
                    user,
                    span,
                    memory,
                    seen,
                    adaptive,
                    header: [0; Hint::END],
                });
                (core.lanes.outdated, core.lanes.moved) = (true, true);
                Ok(ticket)
            },
        )
    }

    /// If `span` is gated, waits for any reader to finish and takes in what the lane holds for it.
    /// A lane's own gate is one span, so it may also hold addresses that are not. An empty
    /// `span` always waits.
    pub(crate) fn sync_lane(&self, ticket: Ticket, span: Span) -> Result {
        if span != Span::EMPTY && !self.gate.stops_lane(span) {
            return Ok(());
        }
        self.locked(|core| {
            if let Some(lane) = core.lanes.list.iter_mut().find(|l| l.ticket == ticket) {
                lane.collect(span, &mut core.base);
            }
        })
    }

    /// Takes in all that the lane holds, for good. Its owner can no longer write to it.
    pub(crate) fn close_lane(&self, ticket: Ticket) {
        self.tidy(|core| core.close_lane(|lane| lane.ticket == ticket));
    }
}
