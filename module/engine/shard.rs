// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One CPU's pending deltas for one table.

use super::super::uapi::ATOMIK_MAX_NAMED_CONTEXTS;
use super::{Platform, Result};

const LINE_WORDS: usize = 8;
const LINE_BITS: usize = LINE_WORDS * 64;
const SUMMARY_WORDS: usize = ATOMIK_MAX_NAMED_CONTEXTS as usize / LINE_WORDS / LINE_BITS / 64;

/// A cache line. Built from these, even a tiny shard shares none with another CPU.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct Line([u64; LINE_WORDS]);

pub(super) struct Shard<P: Platform> {
    /// A delta for each context.
    deltas: P::Array<Line>,
    /// Invariant: the bit of each line of `deltas` that is not all 0 is set.
    marks: P::Array<Line>,
    /// Invariant: the bit of each line of `marks` that is not all 0 is set.
    summary: [u64; SUMMARY_WORDS],
    /// The ACCUMs that this shard has taken.
    pub(super) writes: u64,
}

/// Clears `words`, and calls `visit` with the number of each bit that was set.
fn take_bits(words: &mut [u64], mut visit: impl FnMut(usize)) {
    for (index, word) in words.iter_mut().enumerate() {
        while *word != 0 {
            visit(index * 64 + word.trailing_zeros() as usize);
            *word &= *word - 1;
        }
    }
}

impl<P: Platform> Shard<P> {
    pub(super) fn new(contexts: usize) -> Result<Self> {
        let lines = contexts.div_ceil(LINE_WORDS);
        Ok(Self {
            deltas: P::array(lines, Line::default)?,
            marks: P::array(lines.div_ceil(LINE_BITS), Line::default)?,
            summary: [0; SUMMARY_WORDS],
            writes: 0,
        })
    }

    pub(super) fn bytes(contexts: usize) -> usize {
        let lines = contexts.div_ceil(LINE_WORDS);
        (lines + lines.div_ceil(LINE_BITS)) * size_of::<Line>()
    }

    /// XORs in each (address, delta). The caller has checked and clamped the addresses.
    #[inline(always)]
    pub(super) fn accum(&mut self, writes: impl ExactSizeIterator<Item = (usize, u64)>) {
        self.writes = self.writes.wrapping_add(writes.len() as u64);
        let (deltas, marks) = (&mut *self.deltas, &mut *self.marks);
        for (addr, delta) in writes {
            let line = addr / LINE_WORDS;
            let Some(Line(words)) = deltas.get_mut(line) else {
                continue;
            };
            let before = words[addr % LINE_WORDS];
            words[addr % LINE_WORDS] = before ^ delta;
            if before == 0 {
                let group = line / LINE_BITS;
                if let Some(Line(bits)) = marks.get_mut(group) {
                    bits[line / 64 % LINE_WORDS] |= 1 << (line % 64);
                    self.summary[group / 64 % SUMMARY_WORDS] |= 1 << (group % 64);
                }
            }
        }
    }

    /// Takes out one context's delta.
    #[inline(always)]
    pub(super) fn take(&mut self, addr: u32) -> u64 {
        let addr = addr as usize;
        match self.deltas.get_mut(addr / LINE_WORDS) {
            // A word that is 0 already stays unwritten, and its line stays with its writer.
            Some(Line(words)) if words[addr % LINE_WORDS] != 0 => {
                core::mem::take(&mut words[addr % LINE_WORDS])
            }
            _ => 0,
        }
    }

    /// Takes out every delta, in time that follows their number. `sink` may be given zeros too.
    pub(super) fn drain(&mut self, mut sink: impl FnMut(u32, u64)) {
        take_bits(&mut self.summary, |group| {
            take_bits(&mut self.marks[group].0, |bit| {
                let line = group * LINE_BITS + bit;
                let Line(words) = core::mem::take(&mut self.deltas[line]);
                for (offset, delta) in words.into_iter().enumerate() {
                    sink((line * LINE_WORDS + offset) as u32, delta);
                }
            });
        });
    }
}
