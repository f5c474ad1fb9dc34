//! fingerprint.

use crate::{
    output::{self, hex, printable, Hex, Output},
    Status,
};
use anyhow::{ensure, Result};
use atomik::Fingerprint;
use serde_json::json;
use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};

#[derive(clap::Args)]
pub struct Args {
    /// The files, or - for standard input; if there are several, each value is followed by its name
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print the plain XOR of the 8-byte words, as atomik-core does. It misses exchanged words,
    /// paired changes, repeated words and trailing zeros
    #[arg(long)]
    fold: bool,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        let readable = self.files.iter().filter_map(|path| {
            let complain = |error| output::note(format_args!("cannot read {path:?}: {error}"));
            let value = self.value(path).map_err(complain).ok()?;
            Some((value, path.to_string_lossy()))
        });
        let mut read = 0;
        out.many(
            readable.inspect(|_| read += 1),
            |(value, name)| match self.files.len() {
                1 => Hex(value).to_string(),
                _ => format!("{}  {}", Hex(value), printable(&name)),
            },
            |(value, name)| json!({ "file": name, "value": hex(value) }),
        )?;
        let count = self.files.len();
        ensure!(read == count, "read {read} of {count} files");
        Ok(Status::Done)
    }

    fn value(&self, path: &Path) -> io::Result<u64> {
        let reader: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(path)?),
        };
        if self.fold {
            atomik::fold_reader(reader)
        } else {
            Fingerprint::of_reader(reader).map(|fingerprint| fingerprint.0)
        }
    }
}
