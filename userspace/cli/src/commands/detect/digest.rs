//! digest.

use super::baseline::check_replaceable;
use crate::{commands::contexts, output::Output, parse, Status};
use anyhow::{ensure, Context, Result};
use atomik::{Access, Digest, Error, NewTable, Table};
use std::{
    io::{self, IsTerminal},
    path::{Path, PathBuf},
};

/// The largest that fits a named table.
const MAX_TABLE_CAPACITY: u32 = 32_000;

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("to").required(true)))]
pub struct Args {
    /// A file, or - for standard input; several files, a folder or a pattern, which are read as one;
    /// postgresql://USER@HOST/DATABASE; or redis://HOST/DATABASE
    #[arg(default_value = "-", value_name = "SOURCE")]
    rows: Vec<PathBuf>,
    /// Write the digest to this file, or - for standard output
    #[arg(short, long, value_name = "FILE", group = "to")]
    output: Option<PathBuf>,
    /// Put the digest in this table, in place of the one there; create the table if need be
    #[arg(long, value_name = "NAME", group = "to")]
    table: Option<String>,
    #[command(flatten)]
    size: Size,
    #[command(flatten)]
    reading: atomik_rows::Options,
}

/// How large a new digest is.
#[derive(clap::Args)]
pub struct Size {
    /// How many changed rows the digest can name; each 2000 take 512 KiB [default: 2000, or that of
    /// the table or baseline]
    #[arg(long, value_name = "ROWS", value_parser = capacity)]
    capacity: Option<u32>,
    /// The longest key that the digest keeps whole [default: 40, or that of the baseline]
    #[arg(long, value_name = "BYTES")]
    key_bytes: Option<usize>,
}

impl Size {
    pub fn is_given(&self) -> bool {
        self.capacity.is_some() || self.key_bytes.is_some()
    }

    /// An empty digest. What was not given is as in `model`.
    pub fn empty(&self, model: &Digest) -> Result<Digest> {
        let capacity = self.capacity.unwrap_or(model.capacity());
        Ok(Digest::with_key_bytes(
            capacity,
            self.key_bytes.unwrap_or(model.key_bytes()),
        )?)
    }
}

fn capacity(text: &str) -> Result<u32, String> {
    let capacity = parse::value(text)?.try_into().ok();
    (capacity.filter(|capacity| (1..=Digest::MAX_CAPACITY).contains(capacity)))
        .ok_or_else(|| format!("use 1 to {}", Digest::MAX_CAPACITY))
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        if let Some(path) = &self.output {
            self.write_file(path, out)?;
        }
        if let Some(name) = &self.table {
            self.write_table(name)?;
        }
        Ok(Status::Done)
    }

    fn write_file(&self, path: &Path, out: &mut Output) -> Result<()> {
        let digest = || {
            self.reading
                .digest(&self.rows, self.size.empty(&Digest::default())?)
        };
        if path != Path::new("-") {
            check_replaceable(path)?;
            return Ok(digest()?.save(path)?);
        }
        ensure!(
            !io::stdout().is_terminal(),
            "a digest is not text, and standard output is a terminal: give -o a file"
        );
        out.bytes(&digest()?.to_bytes())
    }

    /// What can be refused is refused before the rows are read, and a table is made only after.
    fn write_table(&self, name: &str) -> Result<()> {
        ensure!(
            self.size.capacity.unwrap_or(0) <= MAX_TABLE_CAPACITY
                && self.size.key_bytes.unwrap_or(0) <= Digest::default().key_bytes(),
            "a table holds a digest with a capacity of {MAX_TABLE_CAPACITY} at most, and with no \
             room for longer keys: write a file"
        );
        let (atomik, this_table) = (contexts::device()?, || format!("table {name:?}"));
        let empty = match atomik.open_table(name, Access::ReadWrite) {
            Err(Error::NotFound(_)) => self.size.empty(&Digest::default())?,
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
        let digest = self.size.empty(&match own_capacity {
            ..250 => default,
            capacity => Digest::new(capacity)?,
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
