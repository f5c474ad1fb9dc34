//! An open table, and the operations on one context.

use crate::{
    backend::{local::Shortcut, Handle},
    engine::{self, Op},
    uapi::*,
    Error, Result, TableInfo,
};
use nix::errno::Errno;
use std::{
    fmt,
    ops::{Bound, RangeBounds},
};

/// An open table. Threads share it by reference.
///
/// A child of `fork` can use its parent's for as long as the parent keeps it. A child that may
/// outlive that should open the backend and the table for itself.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// std::thread::scope(|scope| {
///     for bit in 0..4 {
///         let table = &table;
///         scope.spawn(move || table.accum(0, 1 << bit).unwrap());
///     }
/// });
/// assert_eq!(table.read(0)?, 0b1111);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Table {
    pub(crate) handle: Handle,
    shortcut: Option<Shortcut>,
    contexts: u32,
}

#[allow(clippy::len_without_is_empty, reason = "a table is never empty")]
impl Table {
    pub(crate) fn new(handle: Handle, contexts: u32) -> Self {
        Self {
            shortcut: handle.shortcut(),
            handle,
            contexts,
        }
    }

    /// How many contexts it has. Addresses count from 0.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.len(), 256);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn len(&self) -> u32 {
        self.contexts
    }

    /// Describes the table.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.info()?.handles, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn info(&self) -> Result<TableInfo> {
        let raw = self.handle.calls().stat().map_err(Error::from_errno)?;
        Ok(TableInfo::new(&raw))
    }

    /// Sets the reference to `state`, and the accumulator to 0.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(0, 1000)?;
    /// assert_eq!(table.read(0)?, 1000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load(&self, addr: u32, state: u64) -> Result<()> {
        self.apply_one(ATOMIK_OP_LOAD, addr, state).map(drop)
    }

    /// XORs `delta` into the accumulator. The same delta again takes it back.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(0, 1000)?;
    /// table.accum(0, 50)?;
    /// assert_eq!(table.read(0)?, 986); // XOR is not addition
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline(always)]
    pub fn accum(&self, addr: u32, delta: u64) -> Result<()> {
        if matches!(&self.shortcut, Some(shortcut) if shortcut.try_accum(addr, delta)) {
            return Ok(());
        }
        // Beside a system call or a lock, a jump is nothing.
        engine::cold_path();
        self.apply_one(ATOMIK_OP_ACCUM, addr, delta).map(drop)
    }

    /// Returns the state.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.read(0)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read(&self, addr: u32) -> Result<u64> {
        self.apply_one(ATOMIK_OP_READ, addr, 0)
    }

    /// Returns the state and makes it the reference, so that the context is clean.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(0, 7)?;
    /// assert_eq!(table.swap(0)?, 7);
    /// assert_eq!((table.read(0)?, table.accumulator(0)?), (7, 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn swap(&self, addr: u32) -> Result<u64> {
        self.apply_one(ATOMIK_OP_SWAP, addr, 0)
    }

    /// Returns the state, and loads `state` in its place.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(0, 7)?;
    /// assert_eq!(table.exchange(0, 0)?, 7);
    /// assert_eq!(table.read(0)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn exchange(&self, addr: u32, state: u64) -> Result<u64> {
        self.apply_one(ATOMIK_OP_EXCHANGE, addr, state)
    }

    /// Returns the XOR of the deltas since the last load or swap.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(0, 0xF0)?;
    /// table.accum(0, 0x0F)?;
    /// assert_eq!(table.accumulator(0)?, 0x0F);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn accumulator(&self, addr: u32) -> Result<u64> {
        self.apply_one(ATOMIK_OP_READ_ACCUM, addr, 0)
    }

    /// Whether the accumulator is 0.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(0, 7)?;
    /// assert!(!table.is_clean(0)?);
    /// table.accum(0, 7)?;
    /// assert!(table.is_clean(0)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_clean(&self, addr: u32) -> Result<bool> {
        Ok(self.accumulator(addr)? == 0)
    }

    /// XORs the accumulator of `source`'s context `from` into this table's context `addr`, and
    /// returns it. The source, which may be this table, is read at one instant and not changed.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(1, 0x0F)?;
    /// table.accum(2, 0xF0)?;
    /// table.merge(1, &table, 2)?;
    /// assert_eq!(table.read(1)?, 0xFF);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn merge(&self, addr: u32, source: &Table, from: u32) -> Result<u64> {
        let delta = source.accumulator(from)?;
        self.accum(addr, delta).map(|()| delta)
    }

    fn apply_one(&self, opcode: u32, addr: u32, value: u64) -> Result<u64> {
        let result = self.handle.calls().apply_one(Op::new(opcode, addr, value));
        result.map_err(|errno| self.explain(errno, [addr]))
    }

    /// The error for `errno` from a call on `addresses`.
    #[cold]
    pub(crate) fn explain(&self, errno: Errno, addresses: impl IntoIterator<Item = u32>) -> Error {
        match addresses.into_iter().find(|&addr| addr >= self.contexts) {
            Some(addr) if errno == Errno::EINVAL => self.out_of_range(addr.into()),
            _ => Error::from_errno(errno),
        }
    }

    fn out_of_range(&self, addr: u64) -> Error {
        Error::OutOfRange {
            addr,
            contexts: self.contexts,
        }
    }

    pub(crate) fn check_size(&self, expected: u32) -> Result<()> {
        let found = self.contexts;
        (found == expected)
            .then_some(())
            .ok_or(Error::SizeMismatch { expected, found })
    }

    /// `range` as its first address and its length.
    pub(crate) fn resolve(&self, range: impl RangeBounds<u32>) -> Result<(u32, u32)> {
        let first = match range.start_bound() {
            Bound::Included(&addr) => addr.into(),
            Bound::Excluded(&addr) => u64::from(addr) + 1,
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&addr) => u64::from(addr) + 1,
            Bound::Excluded(&addr) => addr.into(),
            Bound::Unbounded => self.contexts.into(),
        };
        let last = first.max(end.saturating_sub(1));
        if last >= self.contexts.into() {
            return Err(self.out_of_range(last));
        }
        if end <= first {
            return Err(Error::EmptyRange);
        }
        Ok((first as u32, (end - first) as u32))
    }
}

impl fmt::Debug for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Table")
            .field("contexts", &self.contexts)
            .finish_non_exhaustive()
    }
}
