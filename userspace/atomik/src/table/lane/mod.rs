//! ACCUM with no system call.

mod common;
#[allow(unsafe_code)]
mod dense;
mod lease;

use crate::{
    backend::{
        self,
        board::Window,
        mapping::{Mapping, Outlet},
        protocol::{self, Header},
    },
    engine::{unlikely, Span},
    Error, Result, Table,
};
use std::{
    cell::OnceCell,
    fmt,
    hint::spin_loop,
    ops::{Range, RangeBounds},
    sync::atomic::{compiler_fence, fence, AtomicU64, Ordering::*},
};

/// How often an owner looks whether a reader has finished, before it sleeps on the table's lock.
const LOOKS: u32 = 2000;

/// A shard of one thread's own, which it writes directly.
///
/// Readers stay exact and never wait for the owner. The owner makes a system call only while a
/// reader is at work, or someone waits, on the context that it has just written. What it wrote
/// stays when the lane is dropped or its process dies. These ACCUMs are in no operation counter,
/// and other threads see each as they would a store with release ordering.
///
/// While a [`View`](crate::View) reads a context often, the lane writes that one with an atomic
/// instruction instead, in a word that all lanes share.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let lane = table.lane(..)?;
/// lane.accum(0, 0xFF)?;
/// assert_eq!(table.read(0)?, 0xFF);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// A lane can move to another thread, but two cannot share it:
///
/// ```compile_fail,E0277
/// # let table = atomik::Atomik::in_process().table(1).unwrap();
/// let lane = table.lane(..).unwrap();
/// std::thread::scope(|scope| {
///     scope.spawn(|| lane.accum(0, 1).unwrap());
/// });
/// ```
///
/// A lane through `atomikd` keeps a sleeping thread in this process, which notices when the daemon
/// has gone. From then on each ACCUM fails with [`Error::Disconnected`].
///
/// A child of `fork` does not get the mapping. It must neither use nor drop its parent's lanes.
/// A signal handler needs a lane of its own, as the ACCUM that it interrupts could undo its one.
pub struct Lane {
    pub(super) mapping: Mapping,
    outlet: Outlet,
    first: u32,
    /// Not `Sync`, which keeps the lane to one thread at a time.
    owner: Box<dyn backend::Lane>,
    hot: Box<Hot>,
}

/// Apart, so that the compiler knows that nothing in a [`Lane`] itself changes.
#[derive(Default)]
struct Hot {
    /// Mapped at the first hot context. Without it, each write to one goes through the lock.
    board: OnceCell<Option<Window>>,
    lease: lease::Lease,
    writer: common::Writer,
}

impl Table {
    /// Opens a lane over a range of addresses; `..` is the whole table. It takes 16 bytes a
    /// context, or 24 beside a view, and calls on the whole table look at each, so keep it to what
    /// it will write.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.lane(16..32)?.range(), 16..32);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn lane(&self, range: impl RangeBounds<u32>) -> Result<Lane> {
        let (first, count) = self.resolve(range)?;
        let (mapping, owner) = self
            .handle
            .calls()
            .lane(first, count)
            .map_err(Error::from_errno)?;
        let outlet = Outlet::new(mapping.clone());
        outlet.divert(Header(mapping.header()).hot() != Span::EMPTY);
        Ok(Lane {
            mapping,
            outlet,
            first,
            owner,
            hot: Box::default(),
        })
    }
}

impl Lane {
    /// The addresses that it covers.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.lane(..)?.range(), 0..256);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn range(&self) -> Range<u32> {
        self.first..self.first + self.mapping.words().len() as u32
    }

    /// As [`Table::accum`]. `addr` is the table's address, not a place in the lane.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.lane(16..32)?.accum(20, 7)?;
    /// assert_eq!(table.read(20)?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn accum(&self, addr: u32, delta: u64) -> Result<()> {
        let (gate, words) = self.outlet.get();
        let Some(word) = words.get(addr.wrapping_sub(self.first) as usize) else {
            return Err(Error::OutsideLane(addr));
        };
        word.store(word.load(Relaxed) ^ delta, Release);
        if unlikely(is_up(gate)) {
            return self.accum_gated(addr, delta);
        }
        Ok(())
    }

    #[inline(never)]
    fn accum_gated(&self, addr: u32, delta: u64) -> Result<()> {
        let hot = Header(self.mapping.header()).hot();
        if !self.outlet.is_diverted() {
            self.outlet.divert(hot != Span::EMPTY);
            return self.pass(addr, 1);
        }
        let cell = hot.contains(addr).then(|| self.cell(addr)).flatten();
        if !cell.is_some_and(|cell| self.hot.writer.accum(cell, addr, delta)) {
            if hot == Span::EMPTY {
                self.outlet.divert(false);
            }
            let word = &self.mapping.words()[(addr - self.first) as usize];
            word.store(word.load(Relaxed) ^ delta, Release);
            return self.finish(addr, 1);
        }
        // The ACCUM is made, whatever comes of cooling.
        self.hot.lease.spend(|| _ = self.owner.cool(addr, 1));
        match self.mapping.gate().load(Relaxed) {
            Mapping::CLOSED => self.pass(addr, 1),
            _ => Ok(()),
        }
    }

    #[inline(always)]
    fn cell(&self, addr: u32) -> Option<protocol::Cell<'_>> {
        let map = || {
            let Range { start, end } = self.range();
            let span = Span::within(start, end - start, end)?;
            self.owner.board(end).ok()?.window(span)
        };
        self.hot.board.get_or_init(map).as_ref()?.cell(addr)
    }

    /// XORs `deltas` into the contexts from `first`, with the widest vectors that this CPU has.
    /// Each is an ACCUM of its own, so a reader may see some before others.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.lane(..)?.accum_slice(10, &[1, 2, 3])?;
    /// assert_eq!(table.read(12)?, 3);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn accum_slice(&self, first: u32, deltas: &[u64]) -> Result<()> {
        let words = self
            .mapping
            .words()
            .get(first.wrapping_sub(self.first) as usize..);
        let words = words.ok_or(Error::OutsideLane(first))?;
        let words = words
            .get(..deltas.len())
            .ok_or(Error::OutsideLane(self.range().end))?;
        fence(Release);
        dense::xor(words, deltas);
        self.finish(first, deltas.len() as u32)
    }

    #[inline]
    fn finish(&self, first: u32, count: u32) -> Result<()> {
        match is_up(self.mapping.gate()) {
            false => Ok(()),
            true => self.pass(first, count),
        }
    }

    #[cold]
    fn pass(&self, first: u32, count: u32) -> Result<()> {
        let Some(written) = Span::within(first, count, u32::MAX) else {
            return Ok(());
        };
        if self.owner.fences() {
            fence(SeqCst);
        }
        // Any look at the gate after the store will do, and most readers are quick.
        let header = Header(self.mapping.header());
        let frozen = |_: &u32| written.overlaps(header.frozen());
        (0..LOOKS).take_while(frozen).for_each(|_| spin_loop());
        let is_hot = || count > 1 || self.cell(first).is_none_or(protocol::Cell::is_hot);
        let gate = self.mapping.gate().load(Relaxed);
        // The hints say nothing of a lane that the daemon has closed.
        if written.overlaps(Span::from_gate(gate))
            && (gate == Mapping::CLOSED || header.stops(written, is_hot))
        {
            self.owner.sync(first, count).map_err(Error::from_errno)?;
        }
        Ok(())
    }
}

/// The look at the gate after a store.
#[inline(always)]
fn is_up(gate: &AtomicU64) -> bool {
    // A reader's interrupt turns this into a full barrier when one is needed.
    compiler_fence(SeqCst);
    gate.load(Relaxed) != 0
}

impl fmt::Debug for Lane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Lane").field(&self.range()).finish()
    }
}
