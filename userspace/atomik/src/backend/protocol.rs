//! What a view's reader and an adaptive lane's owner do in shared memory. The header's helpers do
//! the same in C, and the loom model compiles this file with its own atomics.

use super::atomic::{fence, AtomicU64, Ordering::*};
use crate::{
    engine::{cover, unlikely, Hint, Span},
    uapi::{ATOMIK_CELL_HOT, ATOMIK_CELL_OPEN, ATOMIK_CELL_SHOWN},
};

const HOT: u64 = ATOMIK_CELL_HOT as u64;
const SHOWN: u64 = ATOMIK_CELL_SHOWN as u64;
const OPEN: u64 = ATOMIK_CELL_OPEN as u64;

/// An acquiring load, in the form that Rust allows on memory that cannot be written.
#[inline(always)]
pub(crate) fn acquire(word: &AtomicU64) -> u64 {
    let value = word.load(Relaxed);
    fence(Acquire);
    value
}

/// One context's words on the board.
#[derive(Clone, Copy)]
pub(crate) struct Cell<'a> {
    pub(crate) seq: &'a AtomicU64,
    pub(crate) rest: &'a AtomicU64,
    pub(crate) common: &'a AtomicU64,
}

impl Cell<'_> {
    pub(crate) fn is_hot(self) -> bool {
        self.seq.load(Relaxed) & HOT != 0
    }

    /// The state, if the context is shown and stays so meanwhile.
    #[inline(always)]
    pub(crate) fn read(self) -> Option<u64> {
        // If this thread has written past a gate that fell, it now sees the cell go cold too.
        fence(Acquire);
        let seq = acquire(self.seq);
        let mut state = acquire(self.rest);
        if !unlikely(seq & OPEN == 0) {
            state ^= acquire(self.common);
        } else if seq & SHOWN == 0 {
            return None;
        }
        (self.seq.load(Relaxed) == seq).then_some(state)
    }

    /// ACCUM on the common word, in at most `tries`. Returns the word, or `None` if nothing has
    /// happened. `last` is what the last call on this context returned: with it, the word's cache
    /// line is fetched once for writing, and not first for reading.
    #[inline(always)]
    pub(crate) fn accum(self, delta: u64, last: Option<u64>, tries: u32) -> Option<u64> {
        let mut old = last.unwrap_or_else(|| acquire(self.common));
        for _ in 0..tries {
            // After `old` was read: if the context closes from here on, the word is no longer that.
            match acquire(self.seq) & (HOT | SHOWN | OPEN) {
                seq if seq & OPEN != 0 => {}
                HOT => {
                    std::hint::spin_loop();
                    old = acquire(self.common);
                    continue;
                }
                _ => return None,
            }
            match (self.common).compare_exchange(old, old ^ delta, AcqRel, Acquire) {
                Ok(_) => return Some(old ^ delta),
                Err(now) => old = now,
            }
        }
        None
    }
}

/// A lane's header, whose first word is the gate.
#[derive(Clone, Copy)]
pub(crate) struct Header<'a>(pub(crate) &'a [AtomicU64]);

impl Header<'_> {
    #[inline(always)]
    fn span(self, hint: usize) -> Span {
        Span::from_gate(self.0[hint].load(Acquire))
    }

    /// Holds each hot context of the lane.
    #[inline(always)]
    pub(crate) fn hot(self) -> Span {
        self.span(Hint::HOT)
    }

    #[inline(always)]
    pub(crate) fn frozen(self) -> Span {
        self.span(Hint::FROZEN)
    }

    /// Whether an owner who has written its own words for `written`, and then found them within the
    /// gate, must sync. `is_hot` may say yes when in doubt. A header with no hints always says yes.
    #[inline(always)]
    pub(crate) fn stops(self, written: Span, is_hot: impl FnOnce() -> bool) -> bool {
        fence(Acquire);
        if written.overlaps(self.frozen()) {
            return true;
        }
        let shift = self.0[Hint::SHIFT].load(Relaxed) as u32 % 32;
        let [first, last] = [written.first(), written.addresses().end - 1];
        let word = |addr: u32| (addr >> shift) as usize / 64;
        let watched = (word(first)..=word(last)).any(|word| {
            let unwatched = &self.0[Hint::UNWATCHED + word % cover::WORDS];
            cover::mask(written, shift, word) & !unwatched.load(Acquire) != 0
        });
        watched || (written.overlaps(self.hot()) && is_hot())
    }
}
