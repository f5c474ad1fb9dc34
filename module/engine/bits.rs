// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An exact set of a table's addresses.

use super::{cover::mask, Platform, Result, Span};
use core::ops::Range;

/// The words of a bitmap that hold `span`.
pub(super) fn words_of(span: Span) -> Range<usize> {
    let addresses = span.addresses();
    addresses.start as usize / 64..(addresses.end as usize).div_ceil(64)
}

pub(super) struct Bits<P: Platform> {
    words: P::Array<u64>,
    /// Invariant: holds the set. [`Bits::tighten`] makes it the shortest span that does.
    hull: Span,
}

impl<P: Platform> Bits<P> {
    pub(super) fn new(len: u32) -> Result<Self> {
        Ok(Self {
            words: P::array(len.div_ceil(64) as usize, || 0)?,
            hull: Span::EMPTY,
        })
    }

    #[inline(always)]
    pub(super) fn hull(&self) -> Span {
        self.hull
    }

    pub(super) fn word(&self, index: usize) -> u64 {
        self.words.get(index).copied().unwrap_or(0)
    }

    pub(super) fn contains(&self, addr: u32) -> bool {
        (self.word(addr as usize / 64) >> (addr % 64)) & 1 != 0
    }

    pub(super) fn set(&mut self, addr: u32, present: bool) {
        if let Some(word) = self.words.get_mut(addr as usize / 64) {
            *word = (*word & !(1 << (addr % 64))) | (u64::from(present) << (addr % 64));
            if present {
                self.hull = self.hull.hull(Span::of(addr));
            }
        }
    }

    /// The lowest address in `span`, which then begins after it.
    pub(super) fn next(&self, span: &mut Span) -> Option<u32> {
        let within = span.intersection(self.hull);
        let addr = words_of(within).find_map(|index| {
            let bits = self.word(index) & mask(within, 0, index);
            (bits != 0).then(|| index as u32 * 64 + bits.trailing_zeros())
        })?;
        *span = span.after(addr);
        Some(addr)
    }

    pub(super) fn tighten(&mut self) {
        let mut used = words_of(self.hull).filter(|&index| self.word(index) != 0);
        self.hull = used.next().map_or(Span::EMPTY, |first| {
            let last = used.next_back().unwrap_or(first);
            let lowest = first as u32 * 64 + self.word(first).trailing_zeros();
            Span::of(lowest).hull(Span::of(last as u32 * 64 + self.word(last).ilog2()))
        });
    }
}
