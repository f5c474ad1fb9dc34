// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The contexts themselves, without what shards and lanes still hold for them.

use super::{board::Board, stamps::Stamps, unlikely, Context, Platform, Result, Span};

impl Context {
    pub(crate) const ZERO: Self = Self::clean(0);

    /// A context in `state` with nothing accumulated.
    #[inline(always)]
    pub(super) const fn clean(state: u64) -> Self {
        Self {
            reference: state,
            accumulator: 0,
        }
    }

    #[inline(always)]
    pub(super) fn state(self) -> u64 {
        self.reference ^ self.accumulator
    }
}

/// Each method takes an address that its caller has checked, and ignores any other.
pub(super) struct Base<P: Platform> {
    pub(super) contexts: P::Array<Context>,
    pub(super) stamps: Stamps<P>,
    /// Covers what has changed since the waiters last looked.
    pub(super) news: Span,
    /// From the first view on.
    pub(super) board: Option<Board<P>>,
    /// Holds each hot context.
    pub(super) hot: Span,
    /// Whether the board may have hidden something.
    pub(super) hiding: bool,
    /// In a replicated table the accumulator is published, so a change to it is news even if the
    /// reference hides it.
    replicated: bool,
}

impl<P: Platform> Base<P> {
    pub(super) fn new(contexts: P::Array<Context>, replicated: bool) -> Result<Self> {
        let mut base = Self {
            stamps: Stamps::new(contexts.len())?,
            contexts,
            news: Span::EMPTY,
            board: None,
            hot: Span::EMPTY,
            hiding: false,
            replicated,
        };
        for addr in 0..base.contexts.len() as u32 {
            base.note(addr, Context::ZERO);
        }
        Ok(base)
    }

    pub(super) fn bytes(&self) -> usize {
        let board = usize::from(self.board.is_some()) * Board::<P>::bytes(self.contexts.len());
        size_of_val(&*self.contexts) + self.stamps.bytes() + board
    }

    #[inline(always)]
    pub(super) fn get(&self, addr: u32) -> Context {
        *self.contexts.get(addr as usize).unwrap_or(&Context::ZERO)
    }

    /// Stores without [`Base::note`], so that a batch can note its net effect alone.
    #[inline(always)]
    pub(super) fn set(&mut self, addr: u32, context: Context) {
        if let Some(slot) = self.contexts.get_mut(addr as usize) {
            *slot = context;
        }
    }

    /// Records a change if the context at `addr` now differs from `before`.
    #[inline(always)]
    pub(super) fn note(&mut self, addr: u32, before: Context) {
        let now = self.get(addr);
        if now.state() != before.state() || (self.replicated && now != before) {
            self.mark(addr);
        } else if now != before {
            self.stamps.mark_move(addr);
        }
    }

    #[inline(always)]
    pub(super) fn accum(&mut self, addr: u32, delta: u64) {
        if delta != 0 {
            if let Some(context) = self.contexts.get_mut(addr as usize) {
                context.accumulator ^= delta;
                self.mark(addr);
            }
        }
    }

    #[inline(always)]
    fn mark(&mut self, addr: u32) {
        if unlikely(self.hot.contains(addr)) {
            self.hide(addr, true);
        }
        self.stamps.mark(addr);
        self.news = self.news.hull(Span::of(addr));
    }
}
