// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Which contexts changed since an epoch, in time that follows their number.
//!
//! Each context has the tick of its last change, and each node of a 16-way tree above them has
//! the latest tick below it. A search goes down only where something is new.
//!
//! A SWAP moves bits from the accumulator to the reference and leaves the state. That is no change,
//! but whoever keeps a copy of both halves must hear of it, so each 16 contexts share a tick for it.

use super::{Error, Platform, Result, Span};

const FANOUT_BITS: usize = 4;
const FANOUT: usize = 1 << FANOUT_BITS;
/// Enough for 2^20 contexts.
const LEVELS: usize = 5;

pub(super) struct Stamps<P: Platform> {
    /// The contexts' own ticks come first. 0 means never changed.
    levels: [P::Array<u32>; LEVELS],
    /// For each node of `levels[1]`, the tick of the last move between a context's halves.
    moves: P::Array<u32>,
    /// The epoch of tick 0. It is random, so that one table refuses another's epochs.
    origin: u64,
    /// The tick of the last change; every epoch handed out is at most `origin + now`.
    now: u32,
    /// Whether the epoch of `now` has been handed out, so that the next change needs a new tick.
    seen: bool,
}

impl<P: Platform> Stamps<P> {
    pub(super) fn new(contexts: usize) -> Result<Self> {
        let level = |n: usize| P::array(contexts.div_ceil(1 << (n * FANOUT_BITS)), || 0);
        Ok(Self {
            levels: [level(0)?, level(1)?, level(2)?, level(3)?, level(4)?],
            moves: level(1)?,
            origin: (P::random() >> 2) | 1,
            now: 0,
            seen: true,
        })
    }

    pub(super) fn bytes(&self) -> usize {
        let all = self.levels.iter().chain([&self.moves]);
        all.map(|level| size_of_val(&**level)).sum()
    }

    #[inline(always)]
    pub(super) fn mark(&mut self, addr: u32) {
        self.mark_from(0, addr as usize);
    }

    /// Records that the halves of the context at `addr` changed, and its state did not.
    pub(super) fn mark_move(&mut self, addr: u32) {
        let node = addr as usize >> FANOUT_BITS;
        self.mark_from(1, node);
        if let Some(stamp) = self.moves.get_mut(node) {
            *stamp = self.now;
        }
    }

    #[inline(always)]
    fn mark_from(&mut self, lowest: usize, mut index: usize) {
        if self.seen {
            self.tick();
        }
        for level in self.levels.iter_mut().skip(lowest) {
            match level.get_mut(index) {
                Some(stamp) if *stamp != self.now => *stamp = self.now,
                _ => break,
            }
            index >>= FANOUT_BITS;
        }
    }

    fn tick(&mut self) {
        if self.now == u32::MAX {
            self.begin_afresh();
        }
        self.now += 1;
        self.seen = false;
    }

    /// Out of ticks: all the past becomes tick 1, and its epochs become stale.
    #[cold]
    #[inline(never)]
    fn begin_afresh(&mut self) {
        let all = self.levels.iter_mut().chain([&mut self.moves]);
        for stamp in all.flat_map(|level| level.iter_mut()) {
            *stamp = (*stamp).min(1);
        }
        self.origin = self.origin.wrapping_add(1 << 32);
        self.now = 1;
    }

    /// Names this instant. Epochs of one table rise with its changes, and are never 0.
    pub(super) fn epoch(&mut self) -> u64 {
        self.seen = true;
        self.origin.wrapping_add(self.now.into())
    }

    /// Calls `visit` on each address of `span` that was marked after `since`, in rising order,
    /// until it returns false. Returns whether it got to the end. With `halves`, it also visits
    /// each context whose halves moved, and its neighbours.
    pub(super) fn visit(
        &self,
        span: Span,
        since: u64,
        halves: bool,
        mut visit: impl FnMut(u32) -> bool,
    ) -> Result<bool> {
        let tick = match since {
            0 => 0,
            _ => u32::try_from(since.wrapping_sub(self.origin))
                .ok()
                .filter(|&tick| tick <= self.now)
                .ok_or(Error::Stale)?,
        };
        Ok(self.descend(LEVELS - 1, 0, span, tick, halves, &mut visit))
    }

    /// Searches the `FANOUT` nodes of `level` from `start`. It recurses `LEVELS` deep at most.
    fn descend(
        &self,
        level: usize,
        start: usize,
        span: Span,
        tick: u32,
        halves: bool,
        visit: &mut impl FnMut(u32) -> bool,
    ) -> bool {
        let nodes = self.levels[level].iter().enumerate().skip(start);
        let moved = || self.moves.get(start >> FANOUT_BITS) > Some(&tick);
        let all = halves && level == 0 && moved();
        for (index, _) in nodes.take(FANOUT).filter(|&(_, &at)| all || at > tick) {
            let width = 1 << (level * FANOUT_BITS);
            let below = Span::within(index as u32 * width, width, u32::MAX);
            let go_on = match level {
                _ if !below.is_some_and(|below| below.overlaps(span)) => true,
                0 => visit(index as u32),
                _ => self.descend(level - 1, index * FANOUT, span, tick, halves, visit),
            };
            if !go_on {
                return false;
            }
        }
        true
    }

    /// Jumps to just before the ticks run out, which takes real use billions of calls.
    #[cfg(test)]
    pub(super) fn age(&mut self) {
        self.now = u32::MAX - 1;
    }
}
