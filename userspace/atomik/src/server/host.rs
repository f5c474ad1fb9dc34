//! What the server asks of the daemon.

use super::Strong;
use crate::{engine::Context, uapi::*, Access, Atomik, Error, NewTable, Result, Table, TableInfo};
use nix::errno::Errno;
use std::{any::Any, ops::Deref, sync::Arc};

/// What one user may own in a daemon that keeps the tables itself.
pub const QUOTA_TABLES: u32 = 1024;
pub const QUOTA_CONTEXTS: u64 = 1 << 24;

/// What something takes of the daemon.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cost {
    pub bytes: usize,
    pub descriptors: usize,
    /// Waits and watches, of which a table takes only so many from the daemon's user.
    pub waiters: usize,
}

/// Gives a [`Cost`] back when its last clone is dropped.
pub type Lease = Arc<dyn Any + Send + Sync>;

/// An open table, and what it costs for as long as anyone has it open.
pub struct Held {
    pub table: Table,
    pub lease: Option<Lease>,
    /// For a replicated table under strong convergence.
    pub strong: Option<Arc<dyn Strong>>,
}

impl Held {
    pub fn new(table: Table, lease: Option<Lease>) -> Self {
        Self {
            table,
            lease,
            strong: None,
        }
    }
}

impl Deref for Held {
    type Target = Table;

    fn deref(&self) -> &Table {
        &self.table
    }
}

/// A named table that a client wants made.
#[derive(Clone, Copy)]
pub struct Creation<'a> {
    pub name: &'a str,
    pub contexts: u32,
    pub mode: u32,
    /// `None` is the client's own.
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub replicated: bool,
    /// As many as `contexts`.
    pub contents: Option<&'a [Context]>,
}

impl Creation<'_> {
    pub fn carry_out(&self, atomik: &Atomik) -> Result<Table> {
        let new = NewTable::new(self.contexts).mode(self.mode);
        let new = new.owner(self.uid.unwrap_or(ATOMIK_ID_CALLER));
        let new = new.group(self.gid.unwrap_or(ATOMIK_ID_CALLER));
        let new = new.replicated(self.replicated);
        atomik.create_holding(self.name, &new, ATOMIK_NAMED_EXCLUSIVE, self.contents)
    }
}

/// The daemon, as one client sees it.
pub trait Host: Send + Sync {
    /// Where the tables are: in the module, or in this process.
    fn atomik(&self) -> &Atomik;
    fn reserve(&self, cost: Cost) -> Result<Lease>;
    fn private(&self, contexts: u32) -> Result<Held>;
    fn create(&self, creation: Creation<'_>) -> Result<Held>;
    fn open(&self, name: &str, access: Access) -> Result<Held>;
    /// An `instance` of 0 matches any.
    fn remove(&self, name: &str, instance: u64) -> Result<()>;
    fn may_read(&self, table: &TableInfo) -> bool;
    /// What is wrong with keeping it on disk or in step.
    fn problem(&self, table: &TableInfo) -> Option<String>;
    fn sync(&self, name: Option<&str>) -> Result<()>;
    /// Takes note of the client's checks of its own memory.
    fn count_checks(&self, changed: u32, unchanged: u32);
}

/// The daemon's lack of descriptors must not read as the client's own.
pub(super) fn shortage(errno: Errno) -> Errno {
    match errno {
        Errno::EMFILE | Errno::ENFILE | Errno::ETOOMANYREFS => Errno::EBUSY,
        errno => errno,
    }
}

/// The code from which the client's library makes `error` again.
pub(super) fn errno(error: Error) -> Errno {
    match error {
        Error::Exists(_) => Errno::EEXIST,
        Error::NotFound(_) => Errno::ENOENT,
        Error::Denied(_) | Error::ReadOnly => Errno::EACCES,
        Error::NotOwner(_) | Error::CannotAssign => Errno::EPERM,
        Error::Quota | Error::TooManyUsers => Errno::EDQUOT,
        Error::TooManyTables => Errno::ENOSPC,
        Error::NoMemory => Errno::ENOMEM,
        Error::Busy => Errno::EBUSY,
        Error::OldModule => Errno::ENOTTY,
        Error::TimedOut => Errno::ETIMEDOUT,
        Error::Interrupted => Errno::EINTR,
        Error::Removed => Errno::EIDRM,
        Error::Unreachable => Errno::EHOSTUNREACH,
        Error::Unconfirmed => Errno::EINPROGRESS,
        Error::Strong => Errno::EPROTO,
        Error::Os(source) | Error::File { source, .. } => {
            source.raw_os_error().map_or(Errno::EIO, Errno::from_raw)
        }
        _ => Errno::EINVAL,
    }
}
