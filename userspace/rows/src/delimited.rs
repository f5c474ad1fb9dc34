//! CSV, TSV and their kin.

use super::{
    header::{Header, UNCLOSED},
    input::Input,
    keys,
    split::{self, Field, Quoting},
    Format, Options, Rows,
};
use anyhow::{bail, ensure, Context, Result};
use atomik::{Column, Row};

/// The first lines with fields that could be read in two ways.
#[derive(Default)]
struct Doubts {
    bare_empty: Option<u64>,
    quoted_empty: Option<u64>,
    backslash_n: Option<u64>,
}

/// Turns a field into its value.
struct Decoder<'a> {
    /// What stands for NULL, if that was stated.
    null: Option<&'a [u8]>,
    backslashes: bool,
    all_quoted: bool,
    line_end: &'static [u8],
    line: u64,
    text: Vec<u8>,
    doubts: Doubts,
}

impl Decoder<'_> {
    /// `None` is NULL.
    #[inline(always)]
    fn value<'a>(&'a mut self, field: &Field, row: &'a [u8]) -> Option<&'a [u8]> {
        let (raw, doubts) = (field.raw(row), &mut self.doubts);
        match (field.quoting, self.null, raw) {
            (Quoting::Bare, None, []) => {
                doubts.bare_empty.get_or_insert(self.line);
                return None;
            }
            (Quoting::Bare, None, br"\N") => drop(doubts.backslash_n.get_or_insert(self.line)),
            (Quoting::Bare, Some(null), _) if raw == null => return None,
            (Quoting::Bare, Some(_), _) if self.backslashes && raw.contains(&b'\\') => {
                split::unescape(raw, &mut self.text);
                return Some(&self.text);
            }
            (Quoting::Quoted, None, []) if self.all_quoted => {
                doubts.quoted_empty.get_or_insert(self.line);
                return None;
            }
            (Quoting::Escaped, ..) => {
                split::unquote(raw, self.line_end, &mut self.text);
                return Some(&self.text);
            }
            _ => {}
        }
        Some(raw)
    }

    /// Says what was assumed, and fails if the file contradicts it.
    fn finish(self, input: &mut Input) -> Result<()> {
        if let Some(quoted) = self.doubts.quoted_empty {
            if let Some(bare) = self.doubts.bare_empty {
                bail!(
                    "line {quoted} has an empty field in quotes and line {bare} one without, in a \
                     file that quotes even its header: give --null '' if the second is NULL, or \
                     --null NULL if both are the empty string"
                );
            }
            let message = "the file quotes even its header, so \"\" is read as an empty field \
                           without quotes is: as NULL. Give --null '' if it is the empty string";
            input.progress.warn(quoted, message);
        }
        if let Some(line) = self.doubts.backslash_n {
            let message =
                "\\N is read as text. If it is NULL, give --null '\\N', or --format copy \
                           for PostgreSQL's text format; if it is not, give --null ''";
            input.progress.warn(line, message);
        }
        Ok(())
    }
}

/// Turns fields into a row.
struct Reader<'a> {
    decoder: Decoder<'a>,
    columns: usize,
    keys: Vec<usize>,
    values: Vec<(usize, Column)>,
    /// Spreadsheets pad rows with these, and pandas leaves its index so.
    unnamed: Vec<usize>,
    key: Vec<u8>,
}

impl<'a> Reader<'a> {
    fn new(options: &'a Options, format: Format, header: &Header) -> Self {
        let keys: Vec<_> = (options.keys.iter().filter_map(|key| header.position(key))).collect();
        let others = (0..header.names.len()).filter(|index| !keys.contains(index));
        let (unnamed, named): (_, Vec<_>) = others.partition(|&at| header.names[at].is_empty());
        let backslashes = format == Format::Copy;
        let null = options.null.as_deref().or(backslashes.then_some(r"\N"));
        Self {
            decoder: Decoder {
                null: null.map(str::as_bytes),
                backslashes,
                all_quoted: header.all_quoted,
                line_end: header.line_end,
                line: 0,
                text: Vec::new(),
                doubts: Doubts::default(),
            },
            columns: named.iter().chain(&keys).max().map_or(0, |last| last + 1),
            values: (named.iter().map(|&at| (at, Column::new(&header.names[at])))).collect(),
            keys,
            unnamed,
            key: Vec::new(),
        }
    }

    #[inline(always)]
    fn add(&mut self, bytes: &[u8], fields: &[Field], rows: &mut Rows) -> Result<()> {
        let blank = |field: &Field| field.raw(bytes).trim_ascii().is_empty();
        if fields.len() != self.columns {
            if fields.iter().all(blank) {
                return Ok(());
            }
            self.check_width(bytes, fields)?;
        }
        let (mut keyed, several) = (false, self.keys.len() > 1);
        self.key.clear();
        for (index, &at) in self.keys.iter().enumerate() {
            let part = self.decoder.value(&fields[at], bytes);
            keyed |= part.is_some();
            keys::append(&mut self.key, part, index, several);
        }
        if !keyed {
            ensure!(fields.iter().all(blank), keys::NULL_KEY);
            return Ok(());
        }
        let mut row = Row::new(&self.key);
        for &(at, column) in &self.values {
            row = match self.decoder.value(&fields[at], bytes) {
                Some(value) => row.field(column, value),
                None => row.null(column),
            };
        }
        if !self.unnamed.is_empty() {
            row = self.add_unnamed(row, bytes, fields)?;
        }
        rows.add(self.decoder.line, &self.key, row);
        Ok(())
    }

    /// A row may differ from the header only by empty fields at its end.
    fn check_width(&self, bytes: &[u8], fields: &[Field]) -> Result<()> {
        let (found, named) = (fields.len(), self.columns);
        let all = self.unnamed.last().map_or(0, |last| last + 1).max(named);
        let stray = |field: &Field| !field.raw(bytes).is_empty();
        ensure!(
            found >= named && !fields.iter().skip(all).any(stray),
            "the row has {found} fields and the header has {all}: check that the file is whole and \
             has only rows below the header, and that text with a separator or a line end in it is \
             quoted"
        );
        Ok(())
    }

    /// One column with no name may hold values. More could not be told apart once reordered.
    fn add_unnamed(&mut self, mut row: Row, bytes: &[u8], fields: &[Field]) -> Result<Row> {
        for (index, &at) in self.unnamed.iter().enumerate() {
            let Some(field) = fields.get(at).filter(|field| !field.raw(bytes).is_empty()) else {
                continue;
            };
            let column = at + 1;
            ensure!(
                index == 0,
                "column {column} has a value but no name: name it in the header"
            );
            if let Some(value) = self.decoder.value(field, bytes) {
                row = row.field("", value);
            }
        }
        Ok(row)
    }
}

pub fn read(options: &Options, format: Format, mut input: Input, rows: &mut Rows) -> Result<()> {
    ensure!(
        !options.typed,
        "--typed is only for JSON Lines: leave it out"
    );
    let header = Header::read(options, format, &mut input)?;
    let (mut reader, mut fields) = (Reader::new(options, format, &header), Vec::new());
    loop {
        let (bytes, line) = (input.rest(), input.line);
        let place = || format!("line {line}");
        if let Some(extent) = (header.splitter.split(bytes, &mut fields)).with_context(place)? {
            reader.decoder.line = line;
            reader.add(bytes, &fields, rows).with_context(place)?;
            input.consume(extent);
        } else if !input.read_more()? {
            ensure!(input.rest().is_empty(), "line {line}: {UNCLOSED}");
            return reader.decoder.finish(&mut input);
        }
    }
}
