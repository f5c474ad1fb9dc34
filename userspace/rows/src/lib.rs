//! Files and databases, read as rows: to make a [digest](Options::digest) of them, or to
//! [compare](Options::compare) them.
//!
//! A `source` is opened, and a `format` splits it into values. A `plan` says which columns count.
//! By that plan, a `sink` on each thread reduces a row to its key and a hash, and `spill`s it into
//! a partition that is small enough to be grouped by key in memory.

mod compare;
mod description;
mod digest;
mod format;
mod keys;
mod names;
mod options;
mod plan;
mod progress;
mod sink;
mod source;
mod spill;
mod tally;
pub mod terminal;
pub mod text;
mod threads;
mod value;
mod wire;

pub use compare::{Change, ColumnChange, Comparison, Difference, Overflow, Request, Side, Value};
pub use options::Options;
