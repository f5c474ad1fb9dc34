//! Comparing two sides, each of which is data or a digest.

mod data;
mod difference;
mod digests;
mod explain;
mod mixed;

pub use difference::{Change, ColumnChange, Difference, Value};

use crate::{
    names::Name,
    progress::Progress,
    source::{self, Opened},
    Options,
};
use anyhow::{bail, ensure, Result};
use atomik::Digest;
use difference::Listing;
use digests::Summary;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

/// One of the two things that are compared.
pub enum Side {
    /// A database, or a file of data or a digest, or a folder or pattern of files. `-` is standard
    /// input.
    Source(PathBuf),
    /// A digest, and what to call it.
    Digest(String, Digest),
}

/// What is wanted of a comparison besides the keys.
#[derive(Default)]
pub struct Request {
    /// The columns in which each row differs.
    pub show: bool,
    /// An empty digest, which is to become that of the new side. The old side is then a digest.
    pub baseline: Option<Digest>,
}

/// More rows differ than a digest can name.
#[derive(Clone, Copy)]
pub struct Overflow {
    pub capacity: u32,
    /// An estimate of a capacity that would do.
    pub needed: Option<u32>,
    /// Whether the old side is a digest, and whether the new is.
    pub digests: [bool; 2],
}

#[derive(Default)]
pub struct Comparison {
    /// Sentences that say what was assumed, and why rows differ.
    pub notes: Vec<String>,
    /// The columns that only the old side has, and those that only the new has.
    pub columns: [Vec<Name>; 2],
    /// If this is set, no row is listed.
    pub overflow: Option<Overflow>,
    /// Whether neither side was data.
    pub of_digests: bool,
    /// Whether a backslash in a key already starts an escape, as in the keys of Redis.
    pub escaped_keys: bool,
    /// What [`Request::baseline`] has become.
    pub baseline: Option<Digest>,
    listing: Listing,
}

impl Comparison {
    pub fn is_equal(&self) -> bool {
        self.listing.is_empty() && self.overflow.is_none() && self.columns.iter().all(Vec::is_empty)
    }

    /// Calls `visit` with each row that differs, in the byte order of the keys, while it returns
    /// true. This can be done once.
    pub fn list(&mut self, visit: impl FnMut(&Difference<'_>) -> Result<bool>) -> Result<()> {
        std::mem::take(&mut self.listing).for_each(visit)
    }
}

impl Side {
    pub(crate) fn open(self) -> Result<Opened> {
        match self {
            Self::Source(source) => source::open(&[source]),
            Self::Digest(name, digest) => Ok(Opened::Digest(name, digest)),
        }
    }

    fn is_standard_input(&self) -> bool {
        matches!(self, Self::Source(path) if path == Path::new("-"))
    }
}

impl Options {
    /// Finds the rows and columns in which `new` differs from `old`.
    pub fn compare(&self, old: Side, new: Side, request: Request) -> Result<Comparison> {
        ensure!(
            !(old.is_standard_input() && new.is_standard_input()),
            "standard input can be only one of the sides: give a file for the other"
        );
        let progress = Arc::new(Progress::new(self.quiet));
        match (old.open()?, new.open()?) {
            (Opened::Data(_), _) if request.baseline.is_some() => {
                bail!("the old side holds data, and only a digest can be a baseline")
            }
            (Opened::Data(old), Opened::Data(new)) => {
                data::compare(self, [old, new], request.show, &progress)
            }
            (Opened::Digest(name, old), Opened::Data(new)) => {
                mixed::compare(self, Summary::new(name, old), (1, new), request, &progress)
            }
            (Opened::Data(old), Opened::Digest(name, new)) => {
                mixed::compare(self, Summary::new(name, new), (0, old), request, &progress)
            }
            (Opened::Digest(old_name, old), Opened::Digest(new_name, new)) => {
                let baseline = request.baseline.map(|_| new.clone());
                let sides = [Summary::new(old_name, old), Summary::new(new_name, new)];
                self.check_use(&[])?;
                sides
                    .iter()
                    .try_for_each(|side| side.check_made_with(self))?;
                let mut comparison = digests::compare(sides, None, request.show)?;
                (comparison.of_digests, comparison.baseline) = (true, baseline);
                Ok(comparison)
            }
        }
    }
}
