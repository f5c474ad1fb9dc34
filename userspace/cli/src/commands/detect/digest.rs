//! digest.

use crate::{commands::contexts, parse, Status};
use anyhow::{ensure, Context, Result};
use atomik::{Access, Digest, Error, NewTable, Table};
use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// The largest that fits a named table.
const MAX_TABLE_CAPACITY: u32 = 32_000;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("to").required(true)))]
pub struct Args {
    /// A file, or - for standard input
    #[arg(default_value = "-")]
    rows: PathBuf,
    /// Write the digest to this file
    #[arg(short, long, value_name = "FILE", group = "to")]
    output: Option<PathBuf>,
    /// Put the digest in this table, in place of the one there; create the table if need be
    #[arg(long, value_name = "NAME", group = "to")]
    table: Option<String>,
    /// How many changed rows it can name; each 2000 take 512 KiB [default: 2000, or the table's]
    #[arg(long, value_name = "ROWS", value_parser = capacity)]
    capacity: Option<u32>,
    #[command(flatten)]
    reading: atomik_rows::Options,
}

fn capacity(text: &str) -> Result<u32, String> {
    let capacity = parse::value(text)?.try_into().ok();
    (capacity.filter(|capacity| (1..=Digest::MAX_CAPACITY).contains(capacity)))
        .ok_or_else(|| format!("use 1 to {}", Digest::MAX_CAPACITY))
}

impl Args {
    pub fn run(self) -> Result<Status> {
        if let Some(path) = &self.output {
            self.write_file(path)?;
        }
        if let Some(name) = &self.table {
            self.write_table(name)?;
        }
        Ok(Status::Done)
    }

    fn empty(&self, default_capacity: u32) -> Result<Digest> {
        Ok(Digest::new(self.capacity.unwrap_or(default_capacity))?)
    }

    fn write_file(&self, path: &Path) -> Result<()> {
        let identity = |path| {
            let file = fs::metadata(path).ok().filter(fs::Metadata::is_file);
            file.map(|file| (file.dev(), file.ino()))
        };
        let rows = match self.rows.to_str() {
            Some("-") => Path::new("/dev/stdin"),
            _ => &self.rows,
        };
        ensure!(
            identity(path).is_none_or(|output| Some(output) != identity(rows)),
            "{path:?} holds the rows, and the digest would overwrite them: give -o another file"
        );
        let empty = self.empty(Digest::DEFAULT_CAPACITY)?;
        Ok(self.reading.digest(&self.rows, empty)?.save(path)?)
    }

    /// What can be refused is refused before the rows are read, and a table is made only after.
    fn write_table(&self, name: &str) -> Result<()> {
        ensure!(
            self.capacity.unwrap_or(0) <= MAX_TABLE_CAPACITY,
            "a table holds a digest with a capacity of {MAX_TABLE_CAPACITY} at most: write a file"
        );
        let (atomik, this_table) = (contexts::device()?, || format!("table {name:?}"));
        let empty = match atomik.open_table(name, Access::ReadWrite) {
            Err(Error::NotFound(_)) => self.empty(Digest::DEFAULT_CAPACITY)?,
            table => self.empty_for(&table?).with_context(this_table)?,
        };
        let digest = self.reading.digest(&self.rows, empty)?;
        let table = atomik.open_or_create(name, &NewTable::new(digest.contexts()))?;
        table.set_digest(&digest).with_context(this_table)
    }

    fn empty_for(&self, table: &Table) -> Result<Digest> {
        if let Err(Error::NotADigest) = table.digest() {
            let blank = table.snapshot()?.iter().all(|context| context.state() == 0);
            ensure!(blank, Error::NotADigest);
        }
        let (found, default) = (table.len(), Digest::default());
        let own_capacity = match found.is_power_of_two() {
            true => found * default.capacity() / default.contexts(),
            false => 0,
        };
        let digest = self.empty(match own_capacity {
            ..250 => default.capacity(),
            capacity => capacity,
        })?;
        let (needed, capacity) = (digest.contexts(), digest.capacity());
        ensure!(
            found == needed,
            "it has {found} contexts, and a digest with a capacity of {capacity} takes {needed}: \
             remove it first, or pick another name"
        );
        Ok(digest)
    }
}
