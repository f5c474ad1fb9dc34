//! Standard output, which carries results alone, and standard error.

use anyhow::{Context, Result};
use serde_json::Value;
use std::{
    fmt::{self, Display},
    io::{self, BufWriter, ErrorKind, StdoutLock, Write},
};

pub use atomik_rows::terminal::{bytes, note, printable, to_stderr};

/// A value as `0x` and 16 hex digits.
#[derive(Clone, Copy)]
pub struct Hex(pub u64);

impl Display for Hex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#018x}", self.0)
    }
}

/// A 64-bit value for JSON, whose numbers many readers would round.
pub fn hex(value: u64) -> Value {
    Hex(value).to_string().into()
}

/// Standard output. Once its reader has gone, it quietly drops what it is given.
pub struct Output {
    pub json: bool,
    writer: BufWriter<StdoutLock<'static>>,
    closed: bool,
}

impl Output {
    pub fn new(json: bool) -> Self {
        Self {
            json,
            writer: BufWriter::new(io::stdout().lock()),
            closed: false,
        }
    }

    pub fn is_closed(&self) -> bool {
        self.closed
    }

    fn attempt(&mut self, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> Result<()> {
        if self.closed {
            return Ok(());
        }
        match write(&mut self.writer) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => self.closed = true,
            result => result.context("cannot write to standard output")?,
        }
        Ok(())
    }

    pub fn text(&mut self, text: impl Display) -> Result<()> {
        self.attempt(|writer| write!(writer, "{text}"))
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> Result<()> {
        self.attempt(|writer| writer.write_all(bytes))
    }

    pub fn line(&mut self, line: impl Display) -> Result<()> {
        self.text(format_args!("{line}\n"))
    }

    pub fn flush(&mut self) -> Result<()> {
        self.attempt(|writer| writer.flush())
    }

    /// One result, as a line of text or of JSON.
    pub fn one(&mut self, text: impl Display, json: impl FnOnce() -> Value) -> Result<()> {
        if self.json {
            self.line(json())
        } else {
            self.line(text)
        }
    }

    /// A line for each item, or one JSON array.
    pub fn many<T, D: Display>(
        &mut self,
        items: impl IntoIterator<Item = T>,
        text: impl Fn(T) -> D,
        json: impl Fn(T) -> Value,
    ) -> Result<()> {
        if !self.json {
            return items.into_iter().try_for_each(|item| self.line(text(item)));
        }
        self.text('[')?;
        for (index, item) in items.into_iter().enumerate() {
            self.text(format_args!(
                "{}{}",
                if index > 0 { "," } else { "" },
                json(item)
            ))?;
        }
        self.line(']')
    }
}

/// Lines whose cells are padded into columns.
pub fn columns<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Vec<String> {
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    let width = |column: usize| {
        rows.iter()
            .map(|row| row[column].chars().count())
            .max()
            .unwrap_or(0)
    };
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"))
            .collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}
