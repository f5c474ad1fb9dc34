//! Sleeping until a table changes.

use crate::{
    backend::{self, poll::readable},
    engine::Condition,
    Error, Result, Table,
};
use std::{
    fmt,
    ops::RangeBounds,
    os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd},
    time::{Duration, Instant},
};

/// What [`Table::wait`] waits for.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// table.load(0, 0xAB)?;
/// assert_eq!(table.wait(0, atomik::Until::equals(0x0B).masked(0x0F), None)?, 0xAB);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Until(pub(crate) Condition);

impl Until {
    /// The state is `value`.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.wait(0, atomik::Until::equals(0), None)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn equals(value: u64) -> Self {
        Self(Condition {
            value,
            mask: u64::MAX,
            differs: false,
        })
    }

    /// The state is not `value`.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.wait(0, atomik::Until::differs(5), None)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn differs(value: u64) -> Self {
        Self(Condition {
            value,
            mask: u64::MAX,
            differs: true,
        })
    }

    /// Compares only the bits of `mask`, in the state and in the value.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(0, 0x100)?;
    /// assert_eq!(table.wait(0, atomik::Until::equals(0).masked(0xFF), None)?, 0x100);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn masked(self, mask: u64) -> Self {
        Self(Condition { mask, ..self.0 })
    }
}

/// `u64::MAX` is for ever.
fn nanoseconds(timeout: Option<Duration>) -> u64 {
    timeout
        .and_then(|timeout| timeout.as_nanos().try_into().ok())
        .unwrap_or(u64::MAX)
}

impl Table {
    /// Sleeps until the condition holds, and returns the state for which it did. A state that
    /// lasts only until the next write is not missed. Meanwhile, writers to this context take the
    /// table's lock.
    ///
    /// It fails with [`Error::TimedOut`], [`Error::Interrupted`] or [`Error::Removed`].
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// use atomik::Until;
    /// use std::time::Duration;
    ///
    /// table.accum(0, 0x1D)?; // a task is issued
    /// std::thread::scope(|scope| {
    ///     scope.spawn(|| table.accum(0, 0x1D)); // and done
    ///     table.wait(0, Until::equals(0), Some(Duration::from_secs(60)))
    /// })?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn wait(&self, addr: u32, until: Until, timeout: Option<Duration>) -> Result<u64> {
        let state = self
            .handle
            .calls()
            .wait(addr, until.0, nanoseconds(timeout));
        state.map_err(|errno| self.explain(errno, [addr]))
    }

    /// Watches a range of addresses for changes of state; `..` is the whole table.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let watch = table.watch(0..16)?;
    /// table.accum(16, 1)?;
    /// assert!(!watch.take()?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn watch(&self, range: impl RangeBounds<u32>) -> Result<Watch> {
        let (first, count) = self.resolve(range)?;
        self.handle
            .calls()
            .watch(first, count)
            .map(Watch)
            .map_err(Error::from_errno)
    }
}

/// A descriptor for `poll`, `epoll` or an async runtime. It is readable from a change in its range
/// until [`Watch::take`], and for good once the table is removed.
///
/// Take the event first and read the table second, and no change is missed.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let watch = table.watch(..)?;
/// let seen = table.snapshot()?.epoch();
/// table.accum(7, 1)?;
///
/// watch.wait(None)?;
/// assert_eq!(table.changes_since(seen, 256)?[0].addr, 7);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Watch(Box<dyn backend::Watch>);

impl Watch {
    /// Whether the range has changed since the watch was made or this last returned true. It does
    /// not sleep.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let watch = table.watch(..)?;
    /// table.accum(0, 1)?;
    /// assert!(watch.take()?);
    /// assert!(!watch.take()?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn take(&self) -> Result<bool> {
        self.0.take().map_err(Error::from_errno)
    }

    /// Sleeps until [`Watch::take`] is true. It fails as [`Table::wait`] does.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let timeout = Some(std::time::Duration::from_millis(1));
    /// assert!(matches!(table.watch(..)?.wait(timeout), Err(atomik::Error::TimedOut)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn wait(&self, timeout: Option<Duration>) -> Result<()> {
        let start = Instant::now();
        while !self.take()? {
            let left = timeout.map(|timeout| timeout.saturating_sub(start.elapsed()));
            readable(self.as_fd(), nanoseconds(left)).map_err(Error::from_errno)?;
        }
        Ok(())
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl AsRawFd for Watch {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl fmt::Debug for Watch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Watch").field(&self.as_fd()).finish()
    }
}
