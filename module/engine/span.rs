// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs of addresses.

use core::ops::Range;

/// The addresses from `first` up to, and without, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    first: u32,
    end: u32,
}

impl Span {
    /// The one empty span. It is inside out, so that [`Span::hull`] needs no special case.
    pub(crate) const EMPTY: Self = Self {
        first: u32::MAX,
        end: 0,
    };

    /// `count` addresses from `first`, if that is at least one and all are below `limit`.
    #[inline(always)]
    pub(crate) fn within(first: u32, count: u32, limit: u32) -> Option<Self> {
        let end = first.checked_add(count)?;
        (count > 0 && end <= limit).then_some(Self { first, end })
    }

    #[inline(always)]
    pub(crate) fn of(addr: u32) -> Self {
        Self {
            first: addr,
            end: addr.saturating_add(1),
        }
    }

    #[inline(always)]
    pub(crate) fn first(self) -> u32 {
        self.first
    }

    #[inline(always)]
    pub(crate) fn count(self) -> u32 {
        self.end.saturating_sub(self.first)
    }

    pub(crate) fn addresses(self) -> Range<u32> {
        self.first..self.end
    }

    #[inline(always)]
    pub(crate) fn contains(self, addr: u32) -> bool {
        self.first <= addr && addr < self.end
    }

    #[inline(always)]
    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.first < other.end && other.first < self.end
    }

    /// The shortest span that holds both.
    #[inline(always)]
    pub(crate) fn hull(self, other: Self) -> Self {
        Self {
            first: self.first.min(other.first),
            end: self.end.max(other.end),
        }
    }

    pub(crate) fn intersection(self, other: Self) -> Self {
        if !self.overlaps(other) {
            return Self::EMPTY;
        }
        Self {
            first: self.first.max(other.first),
            end: self.end.min(other.end),
        }
    }

    /// The part that is above `addr`.
    pub(crate) fn after(self, addr: u32) -> Self {
        Self::within(addr + 1, self.end.saturating_sub(addr + 1), u32::MAX).unwrap_or(Self::EMPTY)
    }

    /// The span as a gate word: `count << 32 | first`, and 0 if it is empty.
    #[inline(always)]
    pub(crate) fn to_gate(self) -> u64 {
        match self.count() {
            0 => 0,
            count => (u64::from(count) << 32) | u64::from(self.first),
        }
    }

    #[inline(always)]
    pub(crate) fn from_gate(gate: u64) -> Self {
        Self::within(gate as u32, (gate >> 32) as u32, u32::MAX).unwrap_or(Self::EMPTY)
    }
}
