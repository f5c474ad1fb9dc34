//! fingerprint, digest and compare.

mod baseline;
mod compare;
mod digest;
mod fingerprint;
mod print;

use crate::{output::Output, Status};
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a fingerprint of each file, which depends on every byte and on its place
    Fingerprint(fingerprint::Args),
    /// Make a fixed-size digest of rows: CSV, TSV, JSON, Parquet, PostgreSQL or Redis
    ///
    /// The order of rows and columns, quoting, the separator, packing, UTF-16 and the line ends
    /// between rows change nothing. Two rows with one key are an error.
    Digest(Box<digest::Args>),
    /// List each key that was added, changed or removed, between files, databases or digests
    ///
    /// Data is compared with data in full. If a side is a digest and more rows differ than it can
    /// name, this lists none, says why and exits with 1. --format, --separator, --null and --from
    /// may be given twice: for OLD, and then for NEW.
    Compare(Box<compare::Args>),
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        match self {
            Self::Fingerprint(args) => args.run(out),
            Self::Digest(args) => args.run(out),
            Self::Compare(args) => args.run(out),
        }
    }
}
