// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The addresses whose writers must queue for the table's lock: those that the lock's holder has
//! frozen, those near one that someone waits on, and the hot ones.
//!
//! Only the lock's holder writes the gate. What is to stay gated after a freeze is gated before
//! it, so the freeze orders both for each writer.

use super::{
    bits::{words_of, Bits},
    cover::{self, Cover},
    unlikely, Op, Platform, Result, Span, Word,
};

pub(super) struct Gate<P: Platform> {
    /// Holds all the rest, and is nearly always 0.
    hull: P::Word,
    frozen: P::Word,
    /// The blocks and the shift of the waiters' [`Cover`].
    watched: [P::Word; cover::WORDS],
    shift: u32,
    /// A bit for each context.
    hot: P::Array<P::Word>,
}

impl<P: Platform> Gate<P> {
    pub(super) fn new(contexts: u32, watched: &Cover) -> Result<Self> {
        Ok(Self {
            hull: Word::new(0),
            frozen: Word::new(0),
            watched: watched.blocks.map(Word::new),
            shift: watched.shift,
            hot: P::array(contexts.div_ceil(64) as usize, || Word::new(0))?,
        })
    }

    /// Gates `frozen`, and the watched blocks and hot contexts as far as they are in `standing`.
    #[inline(always)]
    pub(super) fn set(&self, frozen: Span, standing: Span) {
        // Writers keep this cache line while nothing changes.
        for (word, span) in [(&self.hull, standing.hull(frozen)), (&self.frozen, frozen)] {
            if word.load() != span.to_gate() {
                word.store(span.to_gate());
            }
        }
    }

    pub(super) fn set_watched(&self, watched: &Cover) {
        for (word, bits) in self.watched.iter().zip(watched.blocks) {
            if word.load() != bits {
                word.store(bits);
            }
        }
    }

    pub(super) fn set_hot(&self, hot: &Bits<P>, turned: Span) {
        for index in words_of(turned) {
            if let Some(word) = self
                .hot
                .get(index)
                .filter(|it| it.load() != hot.word(index))
            {
                word.store(hot.word(index));
            }
        }
    }

    fn hot_word(&self, index: usize) -> u64 {
        self.hot.get(index).map_or(0, Word::load)
    }

    /// Whether a write to `addr` must queue. The caller holds a CPU's lock.
    #[inline(always)]
    pub(super) fn stops(&self, addr: u32) -> bool {
        unlikely(self.hull.load() != 0) && self.covers(addr)
    }

    /// As [`Gate::stops`], for any of `ops`.
    #[inline(always)]
    pub(super) fn stops_any(&self, ops: &[Op]) -> bool {
        unlikely(self.hull.load() != 0) && ops.iter().any(|op| self.covers(op.addr))
    }

    #[inline(never)]
    fn covers(&self, addr: u32) -> bool {
        Span::from_gate(self.hull.load()).contains(addr) && {
            let block = (addr >> self.shift) as usize;
            Span::from_gate(self.frozen.load()).contains(addr)
                || (self.watched[block / 64 % cover::WORDS].load() >> (block % 64)) & 1 != 0
                || (self.hot_word(P::clamp(addr as usize / 64, self.hot.len())) >> (addr % 64)) & 1
                    != 0
        }
    }

    /// Whether a lane's owner who has written `span` must queue. It holds no lock, so barriers
    /// stand in: after its stores, and after each sign that a freeze is over.
    pub(super) fn stops_lane(&self, span: Span) -> bool {
        P::fence();
        let span = span.intersection(Span::from_gate(self.hull.load()));
        let frozen = Span::from_gate(self.frozen.load());
        P::fence();
        let mut watched = self.watched.iter().enumerate();
        span.overlaps(frozen)
            || watched.any(|(word, bits)| bits.load() & cover::mask(span, self.shift, word) != 0)
            || words_of(span).any(|word| self.hot_word(word) & cover::mask(span, 0, word) != 0)
    }
}
