// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The memory that views read, and the hot contexts that it shows.
//!
//! A hot context is gated, so each write to it is either made under the table's lock or goes to its
//! common word. Its cell is in one of three states whenever the lock is free or held:
//!
//! | `seq` has | views read | adaptive lanes write |
//! |---|---|---|
//! | `HOT`, `SHOWN` and `OPEN` | `rest ^ common` | the common word |
//! | `HOT` and `SHOWN`, while someone waits on it | `rest` | their own, and sync |
//! | `HOT` alone: hidden, while the lock's holder works on it | through the lock | their own, and sync |
//!
//! Hiding an open context swaps an unforeseeable number into its common word. A writer uses
//! compare-and-swap with a value that it read before it last saw the cell open, so a write that
//! comes too late fails, however long its thread was stopped.

use super::super::uapi::{ATOMIK_CELL_HOT, ATOMIK_CELL_OPEN, ATOMIK_CELL_SHOWN};
use super::{
    base::Base, bits::Bits, cover::Cover, table::Scope, BoardMemory, Place, Platform, Result,
    SharedWord, Span,
};

const HOT: u64 = ATOMIK_CELL_HOT as u64;
const SHOWN: u64 = ATOMIK_CELL_SHOWN as u64;
const OPEN: u64 = ATOMIK_CELL_OPEN as u64;
/// Above those, `seq` counts the writes under the lock since the context became hot.
const WRITE: u64 = 1 << 8;
const WRITES: u64 = 0xFF * WRITE;
/// And above that, its own changes.
const STEP: u64 = 1 << 16;

pub(super) struct Board<P: Platform> {
    memory: P::BoardMemory,
    key: u64,
    pub(super) hot: Bits<P>,
    /// Invariant: empty while the table's lock is free.
    hidden: Bits<P>,
    /// Holds each address that has become hot or cold since the gate last heard.
    pub(super) turned: Span,
}

impl<P: Platform> Board<P> {
    pub(super) fn new(contexts: u32, memory: P::BoardMemory) -> Result<Self> {
        Ok(Self {
            memory,
            key: P::random(),
            hot: Bits::new(contexts)?,
            hidden: Bits::new(contexts)?,
            turned: Span::EMPTY,
        })
    }

    /// The cells, the bells and the common words, and the two sets.
    pub(super) fn bytes(contexts: usize) -> usize {
        Place::sizes(contexts as u32).iter().sum::<usize>() + contexts / 4
    }

    fn load(&self, place: Place) -> u64 {
        self.memory.word(place).map_or(0, SharedWord::acquire)
    }

    fn store(&self, place: Place, value: u64) {
        if let Some(word) = self.memory.word(place) {
            word.release(value);
        }
    }

    /// Tells the views over `span` to ask whether it has changed.
    pub(super) fn ring(&self, span: Span) {
        self.store(Place::bell(span), self.load(Place::bell(span)) + 1);
    }

    /// What the common word holds at the start of the step `seq`: SplitMix64's output.
    fn salt(&self, seq: u64) -> u64 {
        let mut x = (seq / STEP).wrapping_mul(0x9E37_79B9_7F4A_7C15) ^ self.key;
        x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        x ^ (x >> 31)
    }

    /// Puts in the salt of `seq`, and returns what was there.
    fn resalt(&self, addr: u32, seq: u64) -> u64 {
        let common = self.memory.word(Place::Common(addr));
        common.map_or(0, |common| common.exchange(self.salt(seq)))
    }

    /// Hides a hot context, and returns what has been written to its common word.
    fn hide(&mut self, addr: u32, written: bool) -> u64 {
        if !self.hot.contains(addr) || self.hidden.contains(addr) {
            return 0;
        }
        self.hidden.set(addr, true);
        let seq = self.load(Place::Seq(addr));
        let counted = written && seq & WRITES != WRITES;
        let next = (seq & !(SHOWN | OPEN)).wrapping_add(STEP + u64::from(counted) * WRITE);
        self.store(Place::Seq(addr), next);
        match seq & OPEN {
            0 => 0,
            _ => self.resalt(addr, next) ^ self.salt(seq),
        }
    }

    fn show(&self, addr: u32, state: u64, open: bool) {
        let seq = self.load(Place::Seq(addr)).wrapping_add(STEP) | SHOWN;
        if open {
            self.resalt(addr, seq);
        }
        self.store(
            Place::Rest(addr),
            state ^ (u64::from(open) * self.salt(seq)),
        );
        self.store(Place::Seq(addr), seq | (u64::from(open) * OPEN));
    }

    /// Makes a cold context hot and hidden, or a hidden one cold.
    pub(super) fn turn(&mut self, addr: u32, hot: bool) {
        let steps = self.load(Place::Seq(addr)) & !(STEP - 1);
        self.store(Place::Seq(addr), steps | (u64::from(hot) * HOT));
        self.hot.set(addr, hot);
        self.hidden.set(addr, hot);
        self.turned = self.turned.hull(Span::of(addr));
    }
}

impl<P: Platform> Base<P> {
    /// The state of a hot context that is shown, as a view would read it.
    #[inline(never)]
    pub(super) fn shown_state(&self, addr: u32) -> Option<u64> {
        let board = self.board.as_ref().filter(|it| it.hot.contains(addr))?;
        let open = board.load(Place::Seq(addr)) & OPEN != 0;
        let common = open.then(|| board.load(Place::Common(addr)));
        Some(board.load(Place::Rest(addr)) ^ common.unwrap_or(0))
    }

    /// If the context is hot, hides it until [`Base::show_hidden`] and takes in its common word.
    #[inline(never)]
    pub(super) fn hide(&mut self, addr: u32, written: bool) {
        if let Some(board) = &mut self.board {
            let delta = board.hide(addr, written);
            self.hiding = true;
            self.accum(addr, delta);
        }
    }

    fn next_hot(&self, span: &mut Span) -> Option<u32> {
        self.board.as_ref()?.hot.next(span)
    }

    /// The board's part of a freeze.
    #[inline(never)]
    pub(super) fn hide_all(&mut self, Scope { mut span, ops, .. }: Scope<'_>) {
        match ops {
            Some(ops) => ops.iter().for_each(|op| self.hide(op.addr, false)),
            None => {
                while let Some(addr) = self.next_hot(&mut span) {
                    self.hide(addr, false);
                }
            }
        }
    }

    pub(super) fn cool(&mut self, mut span: Span) {
        while let Some(addr) = self.next_hot(&mut span) {
            self.hide(addr, false);
            if let Some(board) = &mut self.board {
                board.turn(addr, false);
            }
        }
    }

    /// Shows the hidden contexts again, but cools those whose writers keep coming for the lock.
    pub(super) fn show_hidden(&mut self, watched: &Cover) {
        self.hiding = false;
        let Some(board) = &mut self.board else {
            return;
        };
        let mut span = board.hidden.hull();
        while let Some(addr) = board.hidden.next(&mut span) {
            let open = watched.within(Span::of(addr)) == Span::EMPTY;
            if open && board.load(Place::Seq(addr)) & WRITES == WRITES {
                board.turn(addr, false);
            } else {
                board.show(addr, self.contexts[addr as usize].state(), open);
                board.hidden.set(addr, false);
            }
        }
        board.hidden.tighten();
        // The cells are seen before the gate falls, and before the caller returns.
        P::fence();
    }
}
