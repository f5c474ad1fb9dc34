//! What a delimited file has that could be read in two ways.

use crate::format::input::Voice;
use anyhow::{bail, Result};

#[derive(Clone, Copy)]
pub enum Doubt {
    BareEmpty,
    QuotedEmpty,
    BackslashN,
    NullWord,
    NotUtf8,
    RepeatedHeader,
    NamesAsRow,
    JoinedLines,
    EmptyRow,
}

const WARNINGS: [(Doubt, &str); 8] = [
    (
        Doubt::QuotedEmpty,
        "the file quotes even its header, so \"\" is read as an empty field without quotes is: as \
         NULL. Give --null '' if it is the empty string",
    ),
    (
        Doubt::BackslashN,
        "\\N is read as text. If it is NULL, give --null '\\N', or --format copy for PostgreSQL's \
         text format; if it is not, give --null ''",
    ),
    (
        Doubt::NullWord,
        "the word NULL is read as text. If it is NULL, give --null NULL; if it is not, give \
         --null ''",
    ),
    (
        Doubt::NotUtf8,
        "this is not UTF-8, so it matches only text in the same encoding. To compare it with \
         UTF-8, convert it, as in `iconv -f WINDOWS-1252 -t UTF-8`",
    ),
    (
        Doubt::RepeatedHeader,
        "this repeats the header, as where two files were joined, and is skipped",
    ),
    (
        Doubt::NamesAsRow,
        "this repeats the header, but counts as a row, since there is only one column",
    ),
    (
        Doubt::JoinedLines,
        "a quote joins several lines into one row, though each looks like a row of its own. Give \
         --format plain if they are rows, or --format csv if they are one",
    ),
    (
        Doubt::EmptyRow,
        "a row of empty fields is skipped. Give --null '' if it is a row of NULLs",
    ),
];

/// The first line that has each.
#[derive(Default)]
pub struct Doubts([Option<u64>; 1 + WARNINGS.len()]);

impl Doubts {
    #[inline]
    pub fn note(&mut self, doubt: Doubt, line: u64) {
        self.0[doubt as usize].get_or_insert(line);
    }

    pub fn has(&self, doubt: Doubt) -> bool {
        self.0[doubt as usize].is_some()
    }

    pub fn merge(self, other: &Self) -> Self {
        Self(std::array::from_fn(|at| {
            self.0[at].into_iter().chain(other.0[at]).min()
        }))
    }

    /// Says what was assumed, and fails if the file contradicts it.
    pub fn report(&self, voice: &Voice) -> Result<()> {
        let line = |doubt: Doubt| self.0[doubt as usize];
        if let (Some(quoted), Some(bare)) = (line(Doubt::QuotedEmpty), line(Doubt::BareEmpty)) {
            bail!(
                "line {quoted} has an empty field in quotes and line {bare} one without, in a file \
                 that quotes even its header: give --null '' if the second is NULL, or --null NULL \
                 if both are the empty string"
            );
        }
        for (doubt, message) in WARNINGS {
            line(doubt).inspect(|&line| voice.warn(line, message));
        }
        Ok(())
    }
}
