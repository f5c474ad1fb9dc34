//! The options that `digest` and `compare` share.

use crate::{source::Kind, value::Cleaning};
use anyhow::{ensure, Result};
use std::path::PathBuf;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    /// Fields that may be in double quotes, with any separator: CSV, and TSV from a spreadsheet
    Csv,
    /// As csv, but \" stands for a quote within quotes, as Spark and MySQL write it
    Escaped,
    /// Fields in which a quote is like any other character
    Plain,
    /// PostgreSQL's text format: tabs, backslash escapes, and \N for NULL
    Copy,
    /// JSON objects: one on each line, or an array of them
    #[value(alias = "json")]
    Jsonl,
}

const COLUMNS: &str = "Columns";
const FILES: &str = "Files";
const DATABASES: &str = "Databases";

/// How to read rows, and what counts as a change.
#[derive(Clone, clap::Args)]
pub struct Options {
    /// The column that tells the rows apart; for several, repeat this or list them with commas
    #[arg(long = "key", value_name = "COLUMN", help_heading = COLUMNS)]
    pub(crate) keys: Vec<String>,
    /// Compare whole rows, which may repeat; this is the default for a file without --key
    #[arg(long, conflicts_with = "keys", help_heading = COLUMNS)]
    pub(crate) no_key: bool,
    /// Leave out this column; repeat this or list several with commas
    #[arg(long, value_name = "COLUMN", help_heading = COLUMNS)]
    pub(crate) ignore: Vec<String>,
    /// Compare only this column; repeat this or list several with commas
    #[arg(long, value_name = "COLUMN", help_heading = COLUMNS)]
    pub(crate) columns: Vec<String>,
    #[command(flatten)]
    pub(crate) cleaning: Cleaning,
    /// The kind of text [default: jsonl if it starts as JSON does, else csv]
    #[arg(long, help_heading = FILES)]
    format: Vec<Format>,
    /// The character between fields [default: whichever of , tab ; | the header has]
    #[arg(long, value_name = "CHAR", value_parser = separator, help_heading = FILES)]
    separator: Vec<u8>,
    /// The text that, without quotes, stands for NULL [default: an empty field]
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true, help_heading = FILES)]
    null: Vec<String>,
    /// There is no line of column names, so name the columns 1, 2, 3
    #[arg(long, help_heading = FILES)]
    pub(crate) no_header: bool,
    /// The first line holds the column names, whatever it looks like
    #[arg(long, conflicts_with = "no_header", help_heading = FILES)]
    pub(crate) header: bool,
    /// PostgreSQL: the table or view
    #[arg(long, value_name = "TABLE", help_heading = DATABASES)]
    from: Vec<String>,
    /// PostgreSQL: only the rows that meet this condition
    #[arg(long = "where", value_name = "SQL", help_heading = DATABASES)]
    pub(crate) condition: Option<String>,
    /// Redis: only the keys that match this pattern
    #[arg(long = "match", value_name = "PATTERN", help_heading = DATABASES)]
    pub(crate) pattern: Option<String>,
    /// Redis: only the keys in this file, one on each line
    #[arg(long = "keys", value_name = "FILE", conflicts_with = "pattern", help_heading = DATABASES)]
    pub(crate) watched: Option<PathBuf>,
    /// Trust a server whose certificate this one signed
    #[arg(long, value_name = "FILE", help_heading = DATABASES)]
    pub(crate) tls_ca: Option<PathBuf>,
    /// Do not check that the server's certificate has the server's name
    #[arg(long, help_heading = DATABASES)]
    pub(crate) tls_any_name: bool,
    /// Show the server this certificate
    #[arg(long, value_name = "FILE", requires = "tls_key", help_heading = DATABASES)]
    pub(crate) tls_cert: Option<PathBuf>,
    /// The private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert", help_heading = DATABASES)]
    pub(crate) tls_key: Option<PathBuf>,
    /// Show no progress and no warnings
    #[arg(short, long, help_heading = None)]
    pub(crate) quiet: bool,
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | br"\t" => Ok(b'\t'),
        &[byte] if !b"\"\r\n".contains(&byte) => Ok(byte),
        _ => Err("use `tab`, or one ASCII character that is not a quote or a line end"),
    }
}

/// The options as they apply to one side.
#[derive(Clone)]
pub struct Reading {
    pub options: Options,
    pub format: Option<Format>,
    pub separator: Option<u8>,
    pub null: Option<String>,
    #[cfg_attr(not(feature = "postgres"), allow(dead_code))]
    pub from: Option<String>,
}

impl Options {
    /// For side number `side` of `sides`. Some options may be given once for each.
    pub(crate) fn reading(&self, side: usize, sides: usize) -> Result<Reading> {
        fn pick<T: Clone>(values: &[T], side: usize) -> Option<T> {
            values.get(side).or(values.first()).cloned()
        }
        for (name, times) in [
            ("format", self.format.len()),
            ("separator", self.separator.len()),
            ("null", self.null.len()),
            ("from", self.from.len()),
        ] {
            ensure!(
                times <= sides,
                "--{name} is given {times} times: give it once, or in `compare` once for each side"
            );
        }
        Ok(Reading {
            options: self.clone(),
            format: pick(&self.format, side),
            separator: pick(&self.separator, side),
            null: pick(&self.null, side),
            from: pick(&self.from, side),
        })
    }

    /// Refuses an option that none of these sources would heed. There are none between two digests,
    /// which may be given the options with which their files were read.
    pub(crate) fn check_use(&self, kinds: &[Kind]) -> Result<()> {
        let has = |kind| kinds.contains(&kind);
        ensure!(
            !self.cleaning.typed || kinds.iter().all(|&kind| kind == Kind::Json),
            "--typed is only for JSON Lines: leave it out"
        );
        let delimited = !self.null.is_empty() || !self.separator.is_empty();
        ensure!(
            kinds.is_empty()
                || has(Kind::Delimited)
                || !(delimited || self.no_header || self.header),
            "--null, --separator, --header and --no-header are not for JSON Lines, Parquet or \
             databases: leave them out"
        );
        ensure!(
            has(Kind::Postgres) || (self.from.is_empty() && self.condition.is_none()),
            "--from and --where are only for a postgresql:// source: leave them out"
        );
        ensure!(
            has(Kind::Redis) || (self.pattern.is_none() && self.watched.is_none()),
            "--match and --keys are only for a redis:// source. To name a key's column, give --key"
        );
        Ok(())
    }
}
