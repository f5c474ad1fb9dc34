//! Writing a common word that other lanes write too.

use crate::backend::protocol;
use std::{cell::Cell, hint::spin_loop};

/// How often a write is tried before it goes through the table's lock.
const TRIES: u32 = 64;
/// A writer that loses the word in the middle of a run of writes leaves it to the winner for this
/// many spins, a few hundred nanoseconds. So the cache line moves once for a run, not for each write.
const PAUSE: u32 = 12;

#[derive(Default)]
pub(super) struct Writer {
    /// The address of the last write, and the common word after it.
    last: Cell<Option<(u32, u64)>>,
    /// Whether nobody came between the last two writes.
    in_a_run: Cell<bool>,
}

impl Writer {
    /// If this returns false, nothing has happened.
    #[inline(always)]
    pub(super) fn accum(&self, cell: protocol::Cell<'_>, addr: u32, delta: u64) -> bool {
        let last = self.last.get().filter(|&(at, _)| at == addr);
        let at_once = last.and_then(|(_, word)| cell.accum(delta, Some(word), 1));
        let was_in_a_run = self.in_a_run.replace(at_once.is_some());
        let word = at_once.or_else(|| {
            if was_in_a_run && last.is_some() {
                (0..PAUSE).for_each(|_| spin_loop());
            }
            cell.accum(delta, None, TRIES)
        });
        self.last.set(word.map(|word| (addr, word)));
        word.is_some()
    }
}
