// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A set of addresses of a fixed size, which may hold some neighbours of those that were added.

use super::Span;

/// A table is cut into at most 64 times this many blocks, whose length is a power of two.
pub(crate) const WORDS: usize = 8;

/// The bits of the `word`th word for the blocks that `span` touches.
#[inline(always)]
pub(crate) fn mask(span: Span, shift: u32, word: usize) -> u64 {
    let Some(last) = span.addresses().next_back() else {
        return 0;
    };
    let below = |block: u32| match block.saturating_sub(word as u32 * 64) {
        bits @ ..64 => (1 << bits) - 1,
        _ => u64::MAX,
    };
    below((last >> shift) + 1) & !below(span.first() >> shift)
}

/// The addresses that are both in `hull` and in one of `blocks`.
#[derive(Clone, Copy)]
pub(crate) struct Cover {
    pub(crate) hull: Span,
    pub(crate) blocks: [u64; WORDS],
    /// An address's block is `addr >> shift`.
    pub(crate) shift: u32,
}

impl Cover {
    /// An empty set for a table of `len` contexts.
    pub(super) fn new(len: u32) -> Self {
        Self {
            hull: Span::EMPTY,
            blocks: [0; WORDS],
            shift: len.div_ceil(WORDS as u32 * 64).next_power_of_two().ilog2(),
        }
    }

    pub(super) fn clear(&mut self) {
        (self.hull, self.blocks) = (Span::EMPTY, [0; WORDS]);
    }

    pub(super) fn add(&mut self, span: Span) {
        self.hull = self.hull.hull(span);
        for (word, bits) in self.blocks.iter_mut().enumerate() {
            *bits |= mask(span, self.shift, word);
        }
    }

    /// The shortest span that holds each address of the set that is in `span`.
    pub(super) fn within(&self, span: Span) -> Span {
        let (span, mut found) = (span.intersection(self.hull), Span::EMPTY);
        if span != Span::EMPTY {
            for (word, bits) in self.blocks.iter().enumerate() {
                let bits = bits & mask(span, self.shift, word);
                if bits != 0 {
                    let start = |bit: u32| (word as u32 * 64 + bit) << self.shift;
                    let ends = [start(bits.trailing_zeros()), start(bits.ilog2() + 1) - 1];
                    found = ends.map(Span::of).into_iter().fold(found, Span::hull);
                }
            }
        }
        found.intersection(span)
    }
}
