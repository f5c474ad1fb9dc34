//! fingerprint, digest and compare.

mod compare;
mod digest;
mod fingerprint;

use crate::{output::Output, Status};
use anyhow::Result;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a fingerprint of each file, which depends on every byte and on its place
    Fingerprint(fingerprint::Args),
    /// Make a fixed-size digest of keyed rows: CSV, TSV or JSON Lines
    ///
    /// The order of rows and columns, quoting, the separator, UTF-16 and line ends change nothing.
    /// CSV and TSV start with a line of column names. Two rows with one key are an error.
    Digest(digest::Args),
    /// List each key that was added, changed or removed from one digest to another
    ///
    /// If more rows differ than the digests can name, this lists none, says so and exits with 1.
    Compare(compare::Args),
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        match self {
            Self::Fingerprint(args) => args.run(out),
            Self::Digest(args) => args.run(),
            Self::Compare(args) => args.run(out),
        }
    }
}
