//! The three backends behind one interface, which has the ABI's types and error codes.

mod arguments;
#[allow(unsafe_code)]
pub(crate) mod board;
#[allow(unsafe_code)]
pub(crate) mod device;
#[allow(unsafe_code)]
mod fork;
pub(crate) mod local;
#[allow(unsafe_code)]
pub(crate) mod mapping;
#[allow(unsafe_code)]
pub(crate) mod native;
pub(crate) mod poll;
pub(crate) mod protocol;
pub(crate) mod socket;

use crate::{
    engine::{Change, Condition, Context, Name, Op},
    uapi::{atomik_features, atomik_info, atomik_open_named_args, atomik_table_info},
};
use board::Board;
use mapping::Mapping;
use nix::Result;
use std::{
    os::fd::AsFd,
    sync::{atomic, Arc, Mutex, MutexGuard, PoisonError},
};

/// Takes the lock even if a holder has panicked.
#[inline]
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub(crate) trait Store: Send + Sync {
    fn create_private(self: Arc<Self>, contexts: u32) -> Result<Handle>;

    /// `contents` stands for `args.contexts_ptr`, and has `args.num_contexts` elements.
    fn open_named(
        self: Arc<Self>,
        args: atomik_open_named_args,
        contents: Option<&[Context]>,
    ) -> Result<Handle>;

    fn remove(&self, name: Name, instance: u64) -> Result<()>;
    fn list(&self) -> Result<Vec<atomik_table_info>>;

    /// A backend inside this process has no features to report.
    fn info(&self) -> Result<(atomik_info, Option<atomik_features>)>;
}

/// An open table.
pub(crate) enum Handle {
    Device(device::Table),
    Local(local::Table),
    Socket(socket::Table),
}

impl Handle {
    pub(crate) fn shortcut(&self) -> Option<local::Shortcut> {
        match self {
            Self::Local(table) => table.shortcut(),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn calls(&self) -> &dyn Table {
        match self {
            Self::Device(table) => table,
            Self::Local(table) => table,
            Self::Socket(table) => table,
        }
    }
}

/// The guard that cancelled a batch.
pub(crate) struct FailedGuard {
    pub(crate) index: u32,
    pub(crate) found: u64,
}

pub(crate) trait Table {
    /// Applies any one operation but a guard, and returns its result.
    fn apply_one(&self, op: Op) -> Result<u64>;

    /// Applies a batch that is all ACCUMs.
    fn accum_all(&self, ops: &[Op]) -> Result<()>;

    fn transact(&self, ops: &mut [Op]) -> Result<Option<FailedGuard>>;
    fn stat(&self) -> Result<atomik_table_info>;

    /// Returns the epoch.
    fn snapshot(&self, out: &mut [Context], swap: bool) -> Result<u64>;

    fn restore(&self, contexts: &[Context]) -> Result<()>;

    /// `halves` is `ATOMIK_CHANGES_HALVES`.
    fn changes(&self, since: u64, limit: u32, halves: bool) -> Result<(Vec<Change>, u64)>;

    fn wait(&self, addr: u32, condition: Condition, timeout_ns: u64) -> Result<u64>;
    fn watch(&self, first: u32, count: u32) -> Result<Box<dyn Watch>>;
    fn lane(&self, first: u32, count: u32) -> Result<(Mapping, Box<dyn Lane>)>;
    fn view(&self, first: u32, count: u32) -> Result<(Board, Box<dyn View>)>;
}

pub(crate) trait Watch: AsFd + Send + Sync {
    /// If the watch has fired, arms it again and returns true.
    fn take(&self) -> Result<bool>;
}

pub(crate) trait Lane: Send {
    fn sync(&self, first: u32, count: u32) -> Result<()>;
    fn cool(&self, first: u32, count: u32) -> Result<()>;

    /// Maps the board as far as `end`, the lane's, once its header has shown a hot context.
    fn board(&self, end: u32) -> Result<Board>;

    /// Whether no reader can interrupt the owner, which must then fence before it reads the gate.
    fn fences(&self) -> bool {
        false
    }
}

pub(crate) trait View: Send + Sync {
    /// The module decides for itself whether to `heat`.
    fn read(&self, addr: u32, heat: bool) -> Result<u64>;

    fn changed(&self) -> Result<bool>;
}
