//! READ with no system call and no lock.

use crate::{
    backend::{self, board::Window, protocol::acquire},
    engine::{Pace, Span},
    Error, Result, Table,
};
use nix::errno::Errno;
use std::{
    fmt,
    hint::spin_loop,
    ops::{Range, RangeBounds},
    sync::atomic::{AtomicU64, Ordering::*},
    time::Instant,
};

/// How often a read looks again at a hot context that the table is working on, before it queues.
const LOOKS: u32 = 64;

/// A range of a table, for reading often.
///
/// A context that is read often becomes *hot*: the view then reads it from shared memory, and lanes
/// write it with one atomic instruction. When the reads stop, its writers make it *cold* again, and
/// the next read costs what [`Table::read`] does. Either way a read is exact, and sees each write
/// that ended before it began. It orders memory as a load with acquire ordering does.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let (lane, view) = (table.lane(..)?, table.view(..)?);
/// lane.accum(0, 0xFF)?;
/// assert_eq!(view.read(0)?, 0xFF);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// Threads may share a view. Reads that the memory answers are in no operation counter.
///
/// A view through `atomikd` keeps a sleeping thread in this process, which notices when the daemon
/// has gone. From then on each call fails with [`Error::Disconnected`]. A child of `fork` must
/// neither use nor drop such a view.
pub struct View {
    pub(super) window: Window,
    slow: Box<Slow>,
}

/// Apart, so that the compiler knows that nothing in a [`View`] itself changes.
struct Slow {
    calls: Box<dyn backend::View>,
    opened: Instant,
    pace: Pace<AtomicU64>,
    /// The bell as it was before the last question about changes.
    bell: AtomicU64,
}

impl Table {
    /// Opens a view of a range of addresses; `..` is the whole table. A table's first view adds 24
    /// bytes to each of its contexts, for as long as the table lasts.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.view(16..32)?.range(), 16..32);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn view(&self, range: impl RangeBounds<u32>) -> Result<View> {
        let (first, count) = self.resolve(range)?;
        let (board, calls) = (self.handle.calls().view(first, count)).map_err(Error::from_errno)?;
        let window = Span::within(first, count, u32::MAX).and_then(|span| board.window(span));
        Ok(View {
            window: window.ok_or_else(|| Error::from_errno(Errno::EINVAL))?,
            slow: Box::new(Slow {
                calls,
                opened: Instant::now(),
                pace: Pace::new(0),
                bell: AtomicU64::new(0),
            }),
        })
    }
}

impl View {
    /// The addresses that it covers.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.view(..)?.range(), 0..256);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn range(&self) -> Range<u32> {
        self.window.span().addresses()
    }

    /// As [`Table::read`]. `addr` is the table's address, not a place in the view.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(20, 7)?;
    /// assert_eq!(table.view(16..32)?.read(20)?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn read(&self, addr: u32) -> Result<u64> {
        match self.window.cell(addr).and_then(|cell| cell.read()) {
            Some(state) => Ok(state),
            None => self.read_slowly(addr),
        }
    }

    #[cold]
    fn read_slowly(&self, addr: u32) -> Result<u64> {
        let cell = self.window.cell(addr).ok_or(Error::OutsideView(addr))?;
        for _ in (0..LOOKS).take_while(|_| cell.is_hot()) {
            match cell.read() {
                Some(state) => return Ok(state),
                None => spin_loop(),
            }
        }
        let slow = &*self.slow;
        let clock = || slow.opened.elapsed().as_nanos() as u64;
        let state = slow.pace.read(clock, |heat| slow.calls.read(addr, heat));
        state.map_err(Error::from_errno)
    }

    /// Whether any state in the range has changed since this was last asked, even if it has changed
    /// back. The first answer is always yes. Ask first and read second, and no change is missed.
    ///
    /// A no takes no system call. After each question, the next write to the range takes the
    /// table's lock, as with a [`Watch`](crate::Watch).
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let view = table.view(0..16)?;
    /// assert!(view.changed()?);
    /// table.accum(16, 1)?;
    /// assert!(!view.changed()?);
    /// table.accum(15, 1)?;
    /// assert!(view.changed()?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn changed(&self) -> Result<bool> {
        let bell = acquire(self.window.bell());
        if bell != 0 && bell == self.slow.bell.load(Acquire) {
            return Ok(false);
        }
        let changed = self.slow.calls.changed().map_err(Error::from_errno)?;
        self.slow.bell.store(bell, Release);
        Ok(changed)
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("View").field(&self.range()).finish()
    }
}
