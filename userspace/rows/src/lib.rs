//! Reading keyed rows into a digest.

mod delimited;
mod header;
mod input;
mod json;
mod keys;
mod progress;
#[allow(unsafe_code)]
mod scan;
mod split;
pub mod terminal;
pub mod text;

use anyhow::{bail, ensure, Context, Result};
use atomik::{Digest, Row};
use input::Input;
use keys::Keys;
use progress::Progress;
use std::path::Path;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    /// Fields that may be in double quotes, with any separator: CSV, and TSV from a spreadsheet
    Csv,
    /// Fields in which a quote is like any other character
    Plain,
    /// PostgreSQL's text format: tabs, backslash escapes, and \N for NULL
    Copy,
    /// A JSON object on each line
    Jsonl,
}

#[derive(clap::Args)]
pub struct Options {
    /// The column that tells the rows apart; repeat this for a key of several columns
    #[arg(long = "key", value_name = "COLUMN", required = true)]
    keys: Vec<String>,
    /// The kind of input [default: jsonl if it starts with {, else csv]
    #[arg(long)]
    format: Option<Format>,
    /// The character between fields [default: whichever of , tab ; | the header has]
    #[arg(long, value_name = "CHAR", value_parser = separator)]
    separator: Option<u8>,
    /// The text that, without quotes, stands for NULL [default: an empty field]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    null: Option<String>,
    /// In JSON, let 1 differ from "1", and true from "true"; such a digest matches no CSV's
    #[arg(long)]
    typed: bool,
    /// Show no progress and no warnings
    #[arg(short, long)]
    quiet: bool,
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("use `tab`, or one ASCII character that is not a quote or a line end"),
    }
}

/// Where the rows go.
struct Rows {
    digest: Digest,
    /// Those that are not in `digest` yet.
    pending: Vec<Row>,
    keys: Keys,
}

impl Rows {
    const MAX_PENDING: usize = 256;

    #[inline(always)]
    fn add(&mut self, line: u64, key: &[u8], row: Row) {
        self.keys.add(line, key);
        self.pending.push(row);
        if self.pending.len() == Self::MAX_PENDING {
            self.digest.extend(self.pending.drain(..));
        }
    }

    fn finish(mut self) -> Result<Digest> {
        self.digest.extend(self.pending);
        self.keys.check().map(|()| self.digest)
    }
}

impl Options {
    /// Adds the rows of a file, or of standard input for `-`, to an empty digest.
    pub fn digest(&self, path: &Path, empty: Digest) -> Result<Digest> {
        for (index, key) in self.keys.iter().enumerate() {
            let repeated = self.keys[..index].contains(key);
            ensure!(!repeated, "--key {key:?} is given twice: give it once");
        }
        let name = match path.to_str() {
            Some("-") => "standard input".into(),
            _ => format!("{path:?}"),
        };
        let progress = Progress::new(name.clone(), self.quiet);
        let mut rows = Rows {
            digest: empty.keyed_by(&self.keys),
            pending: Vec::new(),
            keys: Keys::new(),
        };
        let read = self.read(Input::new(text::open(path)?, progress), &mut rows);
        read.and_then(|()| rows.finish()).context(name)
    }

    fn read(&self, mut input: Input, rows: &mut Rows) -> Result<()> {
        input.skip_blank_lines()?;
        let start = input.rest().trim_ascii_start();
        let format = match (self.format, self.separator, start) {
            (Some(format), ..) => format,
            (None, None, [b'{', ..]) => Format::Jsonl,
            (None, None, [b'[', rest @ ..]) if rest.trim_ascii_start().starts_with(b"{") => {
                bail!("it is one JSON array, not JSON Lines: pass it through `jq -c '.[]'`")
            }
            _ => Format::Csv,
        };
        match format {
            Format::Jsonl => json::read(self, input, rows),
            _ => delimited::read(self, format, input, rows),
        }
    }
}
