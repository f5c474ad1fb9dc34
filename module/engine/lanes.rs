// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Lanes: shards that their owners write from userspace.
//!
//! The owner keeps a running XOR for each context, and the engine only reads it. After each store
//! the owner reads its copy of the gate, and calls [`Table::sync_lane`] if that covers the context.
//! Whatever else the owner writes or leaves out amounts to some ACCUMs, and delays nobody.

use super::super::uapi::{ATOMIK_MAX_LANES, ATOMIK_MAX_LANE_CONTEXTS};
use super::{
    base::Base,
    list::List,
    table::{Core, Scope},
    Error, LaneMemory, Platform, Result, Span, Table, Ticket,
};

pub(super) struct Lane<P: Platform> {
    ticket: Ticket,
    user: u32,
    span: Span,
    memory: P::LaneMemory,
    /// Each word as it was last read; the base holds that much of it.
    seen: P::Array<u64>,
    /// What the engine last stored as the lane's gate.
    gate: u64,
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

    fn set_gate(&mut self, span: Span) {
        let gate = span.intersection(self.span).to_gate();
        if gate != self.gate {
            self.gate = gate;
            self.memory.set_gate(gate);
        }
    }
}

pub(super) struct Lanes<P: Platform> {
    list: List<P, Lane<P>>,
    /// Invariant: each lane's gate is its part of this.
    gate: Span,
}

impl<P: Platform> Lanes<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            list: List::with_room(0)?,
            gate: Span::EMPTY,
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

    #[inline(always)]
    pub(super) fn set_gates(&mut self, gate: Span) {
        if self.list.len() > 0 && gate != self.gate {
            self.list.iter_mut().for_each(|lane| lane.set_gate(gate));
        }
        self.gate = gate;
    }
}

impl<P: Platform> Core<P> {
    /// The lanes' part of a freeze. It must come after the shards' part.
    pub(super) fn collect_lanes(&mut self, gate: Span, scope: Scope<'_>) {
        let lanes = self.lanes.list.iter();
        let words: usize = lanes.map(|lane| lane.words_in(scope)).sum();
        if words == 0 {
            return;
        }
        // An owner has no barrier between its store and its look at the gate, so several of its
        // stores can still be on their way while it sees the gate down. The barrier everywhere
        // brings those in. One word alone is read at one instant anyway.
        if words > 1 || scope.arming {
            self.lanes.set_gates(gate);
            P::fence_everywhere();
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
    }
}

impl<P: Platform> Table<P> {
    /// Adds a lane over `span`. `memory` has a word, 0 so far, for each of its contexts.
    pub(crate) fn open_lane(&self, span: Span, user: u32, memory: P::LaneMemory) -> Result<Ticket> {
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
                let mut lane = Lane {
                    ticket,
                    user,
                    span,
                    memory,
                    seen,
                    gate: 0,
                };
                lane.set_gate(core.lanes.gate);
                core.lanes.list.push(lane);
                Ok(ticket)
            },
        )
    }

    /// Waits for any reader to finish, and takes in what the lane holds for `span`.
    pub(crate) fn sync_lane(&self, ticket: Ticket, span: Span) {
        self.locked(|core| {
            if let Some(lane) = core.lanes.list.iter_mut().find(|l| l.ticket == ticket) {
                lane.collect(span, &mut core.base);
            }
        });
    }

    /// Takes in all that the lane holds, for good. Its owner can no longer write to it.
    pub(crate) fn close_lane(&self, ticket: Ticket) {
        // The lane is freed after the lock is released.
        let _lane = self.locked(|core| {
            let mut lane = core.lanes.list.remove(|lane| lane.ticket == ticket)?;
            lane.collect(lane.span, &mut core.base);
            Some(lane)
        });
    }
}
