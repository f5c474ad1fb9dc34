//! Tables of 64-bit contexts that many processes update at once and read exactly.
//!
//! A context's state is `reference XOR accumulator`. XOR commutes and undoes itself, so writers
//! need no order among themselves: each writes to a shard of its own CPU, and a reader still gets
//! a state that really existed.
//!
//! [`Atomik::open`] uses the kernel module, whose named tables all processes share.
//! [`Atomik::in_process`] runs the same engine inside this process. The examples use the second,
//! so that they run anywhere.
//!
//! ```
//! let table = atomik::Atomik::in_process().table(256)?;
//! table.load(0, 0xDEADBEEF)?;
//! table.accum(0, 0xFF)?;
//! assert_eq!(table.read(0)?, 0xDEADBE10);
//! # Ok::<(), atomik::Error>(())
//! ```
//!
//! Each call takes effect at one instant, and a call that fails changes nothing.
//!
//! To detect changes, see [`Digest`] for keyed rows, [`Fingerprint`] for bytes and
//! [`MemoryFingerprint`] for memory.

#![deny(missing_docs)]

mod backend;
mod batch;
mod changes;
mod delta_message;
mod digest;
mod engine;
mod error;
mod fingerprint;
mod info;
mod lane;
mod patch;
mod rollback;
mod snapshot;
mod store;
mod stored;
mod table;
#[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
mod uapi;
mod unsent;
mod wait;

pub use batch::Batch;
pub use changes::{Change, Changes, Epoch};
pub use delta_message::DeltaMessage;
pub use digest::{Column, Difference, Digest, Key, LiveDigest, Row};
pub use error::{Error, Result};
pub use fingerprint::{fold, fold_reader, Fingerprint, MemoryCheck, MemoryFingerprint};
pub use info::{Counts, Info, TableInfo};
pub use lane::Lane;
pub use patch::{Edit, Patch};
pub use rollback::RollbackChain;
pub use snapshot::{Context, Snapshot};
pub use store::{Access, Atomik, NewTable};
pub use table::Table;
pub use unsent::Unsent;
pub use wait::{Until, Watch};
