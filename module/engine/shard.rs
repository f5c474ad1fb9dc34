// SPDX-License-Identifier: GPL-2.0 OR MIT

//! One CPU's pending deltas for one table.

use super::super::uapi::{ATOMIK_MAX_NAMED_CONTEXTS, ATOMIK_OP_ACCUM};
use super::{cold_path, loan::Loan, Op, Platform, Result};

/// The words of a cache line.
const LINE: usize = 8;
/// The lines that one line of marks stands for.
const GROUP: usize = LINE * 64;
const SUMMARY_WORDS: usize = ATOMIK_MAX_NAMED_CONTEXTS as usize / LINE / GROUP / 64;

/// The default is a shard of no contexts, which a CPU has until it is given a real one. So one
/// bounds check tells a writer both that it has a shard and that its address is in the table.
pub(super) struct Shard<P: Platform> {
    /// A delta for each context.
    deltas: P::Array<u64>,
    /// Invariant: the bit of each line of `deltas` that is not all 0 is set.
    marks: P::Array<u64>,
    /// Invariant: the bit of each line of `marks` that is not all 0 is set.
    summary: [u64; SUMMARY_WORDS],
    /// The ACCUMs that this CPU's shards have ever taken.
    pub(super) writes: u64,
    pub(super) loan: Loan<P>,
}

impl<P: Platform> Default for Shard<P> {
    fn default() -> Self {
        Self {
            deltas: Default::default(),
            marks: Default::default(),
            summary: [0; SUMMARY_WORDS],
            writes: 0,
            loan: Loan::new(),
        }
    }
}

/// The length of `marks`, which is in whole lines.
fn mark_words(contexts: usize) -> usize {
    contexts.div_ceil(LINE * GROUP) * LINE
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

#[inline(always)]
fn mark<P: Platform>(marks: &mut [u64], summary: &mut [u64; SUMMARY_WORDS], line: usize) {
    let bit = 1 << (line % 64);
    if let Some(bits) = P::element(marks, line / 64).filter(|bits| **bits & bit == 0) {
        cold_path();
        *bits |= bit;
        summary[line / GROUP / 64 % SUMMARY_WORDS] |= 1 << (line / GROUP % 64);
    }
}

/// Applies `ops` up to the first that is not an ACCUM within `deltas`, and returns how many that
/// leaves. `was_zero` is told of each word that was 0 before.
#[inline(always)]
fn xor_while_valid<P: Platform>(
    deltas: &mut [u64],
    ops: &[Op],
    mut was_zero: impl FnMut(usize),
) -> usize {
    let mut ops = ops.iter();
    while let Some(op) = ops.next() {
        // Any other opcode puts the address out of range, so one test covers both.
        let other = u64::from(op.opcode) ^ u64::from(ATOMIK_OP_ACCUM);
        let addr = usize::try_from((other << 32) | u64::from(op.addr)).unwrap_or(usize::MAX);
        let Some(word) = P::element(deltas, addr) else {
            return ops.len() + 1;
        };
        if core::mem::replace(word, *word ^ op.value) == 0 {
            was_zero(addr);
        }
    }
    0
}

impl<P: Platform> Shard<P> {
    pub(super) fn new(contexts: usize) -> Result<Self> {
        Ok(Self {
            deltas: P::array(contexts, || 0)?,
            marks: P::array(mark_words(contexts), || 0)?,
            ..Self::default()
        })
    }

    pub(super) fn bytes(contexts: usize) -> usize {
        (contexts.next_multiple_of(LINE) + mark_words(contexts)) * size_of::<u64>()
    }

    /// Exchanges all but `writes` and `loan`, which are the CPU's.
    pub(super) fn trade(&mut self, other: &mut Self) {
        core::mem::swap(&mut self.deltas, &mut other.deltas);
        core::mem::swap(&mut self.marks, &mut other.marks);
        core::mem::swap(&mut self.summary, &mut other.summary);
    }

    /// Applies an ACCUM if the shard has `addr`.
    #[inline(always)]
    pub(super) fn accum(&mut self, addr: u32, delta: u64) -> bool {
        let Some(word) = P::element(&mut self.deltas, addr as usize) else {
            cold_path();
            return false;
        };
        if core::mem::replace(word, *word ^ delta) == 0 {
            mark::<P>(&mut self.marks, &mut self.summary, addr as usize / LINE);
        }
        self.writes = self.writes.wrapping_add(1);
        true
    }

    /// Applies `ops` if each is an ACCUM to an address that it has, and else changes nothing.
    pub(super) fn accum_all(&mut self, ops: &[Op]) -> bool {
        let (deltas, marks, summary) = (&mut *self.deltas, &mut *self.marks, &mut self.summary);
        let lines = deltas.len().div_ceil(LINE);
        // One pass checks and applies. Nobody else can look meanwhile, and XOR undoes itself.
        let rest = if ops.len() >= lines {
            // Marking every line costs this batch less than finding out which need it.
            for first in (0..lines).step_by(64) {
                mark::<P>(marks, summary, first);
                marks[first / 64] = u64::MAX >> (first + 64).saturating_sub(lines);
            }
            xor_while_valid::<P>(deltas, ops, |_| {})
        } else {
            xor_while_valid::<P>(deltas, ops, |addr| mark::<P>(marks, summary, addr / LINE))
        };
        if rest > 0 {
            xor_while_valid::<P>(deltas, &ops[..ops.len() - rest], |_| {});
            return false;
        }
        self.writes = self.writes.wrapping_add(ops.len() as u64);
        true
    }

    /// One context's delta.
    #[inline(always)]
    pub(super) fn peek(&mut self, addr: u32) -> u64 {
        P::element(&mut self.deltas, addr as usize).map_or(0, |word| *word)
    }

    /// Takes out one context's delta.
    #[inline(always)]
    pub(super) fn take(&mut self, addr: u32) -> u64 {
        // A word that is 0 already stays unwritten, and its line stays with its writer.
        let word = self
            .deltas
            .get_mut(addr as usize)
            .filter(|word| **word != 0);
        word.map_or(0, core::mem::take)
    }

    /// Takes out every delta, in time that follows their number. `sink` may be given zeros too.
    pub(super) fn drain(&mut self, mut sink: impl FnMut(u32, u64)) {
        take_bits(&mut self.summary, |group| {
            take_bits(&mut self.marks[group * LINE..][..LINE], |bit| {
                let first = (group * GROUP + bit) * LINE;
                for (addr, delta) in (first..first + LINE).zip(&mut self.deltas[first..]) {
                    sink(addr as u32, core::mem::take(delta));
                }
            });
        });
    }
}
