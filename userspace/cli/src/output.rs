//! Standard output, which carries results alone, and standard error.

use anyhow::{Context, Result};
use serde_json::Value;
use std::{
    borrow::Cow,
    fmt::{self, Display},
    io::{self, BufWriter, ErrorKind, StdoutLock, Write},
};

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

/// `text` with whatever would steer a terminal or break the line written as an escape.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    let escape = |c: char| {
        if steers(c) {
            c.escape_default().to_string()
        } else {
            c.into()
        }
    };
    text.chars().map(escape).collect::<String>().into()
}

/// Writes lines to standard error. If that is closed, there is nobody to tell.
pub fn to_stderr(text: &str) {
    let lines: Vec<_> = text.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Says something that is not a result.
pub fn note(message: impl Display) {
    to_stderr(&format!("atomik: {message}"));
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

/// A size for people.
pub fn bytes(count: u64) -> String {
    match count {
        ..1024 => format!("{count}B"),
        1024..0x10_0000 => format!("{:.1}KiB", count as f64 / 1024.0),
        _ => format!("{:.1}MiB", count as f64 / 1024.0 / 1024.0),
    }
}
