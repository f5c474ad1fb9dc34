//! Tables of 64-bit contexts that many processes update at once and read exactly.
//!
//! A context's state is `reference XOR accumulator`. XOR commutes and undoes itself, so writers
//! need no order among themselves: each writes to a shard of its own CPU, and a reader still gets
//! a state that really existed.
//!
//! Tables live in one of three places, and every call works the same in each.
//! [`Atomik::connect`] uses those of the daemon `atomikd`, which runs on any Linux.
//! [`Atomik::open`] uses the kernel module's. [`Atomik::from_env`] picks one of those two by
//! `ATOMIK_SOCKET`. [`Atomik::in_process`] runs the same engine inside this process; the examples
//! use that, so that they run anywhere.
//!
//! ```
//! let table = atomik::Atomik::in_process().table(256)?;
//! table.load(0, 0xDEADBEEF)?;
//! table.accum(0, 0xFF)?;
//! assert_eq!(table.read(0)?, 0xDEADBE10);
//! # Ok::<(), atomik::Error>(())
//! ```
//!
//! Each call takes effect at one instant, and a call that fails changes nothing. The one exception
//! is the call that a daemon dies in: see [`Error::Disconnected`].
//!
//! To detect changes, see [`Digest`] for keyed rows, [`Fingerprint`] for bytes and
//! [`MemoryFingerprint`] for memory.

#![deny(missing_docs)]

mod backend;
mod detect;
mod engine;
mod error;
mod file;
#[doc(hidden)]
pub mod server;
mod table;
#[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
mod uapi;

pub use detect::{
    fold, fold_reader, Column, Difference, Digest, Fingerprint, Key, LiveDigest, MemoryCheck,
    MemoryFingerprint, Row, Unmatched,
};
pub use error::{Error, Result};
pub use file::{Context, DeltaMessage, Edit, Patch, Snapshot, Unsent};
#[doc(hidden)]
pub use table::bindings;
pub use table::{
    Access, Action, Atomik, Batch, Change, Changes, Counts, Epoch, Info, Lane, NewTable,
    RollbackChain, Table, TableInfo, Until, View, Watch,
};
