//! CSV, TSV and their kin.

mod doubts;
mod guess;
mod header;
mod quick;
mod split;

pub use guess::{is_comment, lines};
pub use header::Header;

use super::input::{self, Chunk, Input};
use crate::{names::Name, options::Format, sink::Sink, value};
use anyhow::{bail, ensure, Context, Result};
use doubts::{Doubt, Doubts};
use quick::Quick;
use split::{Extent, Field, Quoting};

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// Turns rows into values, on one thread.
struct Reader<'a> {
    header: &'a Header,
    /// Up to the last column that has a name or is in the key.
    width: usize,
    /// The places of the columns with no name, but for the first.
    unnamed: Vec<usize>,
    quick: Quick,
    fields: Vec<Field>,
    decoded: Vec<u8>,
    doubts: Doubts,
    rows: u64,
    /// The line of the last of psql's footers, and the rows that all of them count.
    footers: Option<(u64, u64)>,
}

impl<'a> Reader<'a> {
    fn new(header: &'a Header, sink: &mut Sink<'_>) -> Result<Self> {
        let names = &header.names;
        sink.lay_out(names, true)?;
        let last = names
            .iter()
            .rposition(|name| !name.is_empty())
            .max(sink.key_column());
        Ok(Self {
            header,
            width: last.map_or(0, |last| last + 1),
            unnamed: (0..names.len())
                .filter(|&at| names[at].is_empty())
                .skip(1)
                .collect(),
            quick: Quick::new(header),
            fields: Vec::new(),
            decoded: Vec::new(),
            doubts: Doubts::default(),
            rows: 0,
            footers: None,
        })
    }

    fn read(&mut self, sink: &mut Sink<'_>, chunk: &Chunk<'_>) -> Result<()> {
        if !self.header.strict && !self.doubts.has(Doubt::NotUtf8) {
            chunk
                .foreign_line()
                .inspect(|&line| self.doubts.note(Doubt::NotUtf8, line));
        }
        let (mut rest, mut line) = (chunk.bytes, chunk.line);
        self.quick.begin(chunk.bytes);
        while !rest.is_empty() {
            let base = (chunk.bytes.len() - rest.len()) as u32;
            let unit = if self.header.strict { "row" } else { "line" };
            let extent =
                (self.row(sink, rest, base, line)).with_context(|| format!("{unit} {line}"))?;
            (rest, line) = (&rest[extent.bytes..], line + extent.lines);
        }
        Ok(())
    }

    fn split_slowly(&mut self, rest: &[u8]) -> Result<Extent> {
        let splitter = self.header.splitter;
        splitter.split(rest, &mut self.fields)?.with_context(|| {
            match splitter.format == Format::Csv && split::has_escaped_quote(rest) {
                true => {
                    "a quote is never closed: give --format escaped if \\\" stands for a quote, or \
                     else check that the file is whole"
                }
                false => header::UNCLOSED,
            }
        })
    }

    /// Reads the row that starts `rest`, which is at `base` in its chunk.
    #[inline(always)]
    fn row(&mut self, sink: &mut Sink<'_>, rest: &[u8], base: u32, line: u64) -> Result<Extent> {
        let header = self.header;
        self.fields.resize(header.names.len(), Field::EMPTY);
        let (extent, odd) = match self.quick.split(rest, base, &mut self.fields) {
            Some((bytes, odd)) => (Extent { bytes, lines: 1 }, odd),
            None => (self.split_slowly(rest)?, true),
        };
        let row = &rest[..extent.bytes];
        let usual = self.fields.len() == self.width
            && self.width > 1
            && extent.lines == 1
            && self.unnamed.is_empty()
            && row.len().wrapping_sub(header.text_len + 1) > 1 + BYTE_ORDER_MARK.len();
        if !usual && !self.is_row(row, line, extent.lines, sink.key_column().is_some())? {
            return Ok(extent);
        }
        if extent.lines > 1 && header.line_end != b"\n" {
            self.note_folded(sink, row, line)?;
        }
        if odd {
            self.decode(row, line, b"\n");
        }
        let unkeyed = self.value(row, sink.key_column().unwrap_or(0)).is_none();
        if unkeyed && self.is_padding(row, line, sink.key_column().is_some()) {
            return Ok(extent);
        }
        self.rows += 1;
        sink.add(line, |at| self.value(row, at)).map(|()| extent)
    }

    /// The first release took the header's line end for LF, within values too.
    #[cold]
    fn note_folded(&mut self, sink: &mut Sink<'_>, row: &[u8], line: u64) -> Result<()> {
        let (line_end, fields) = (self.header.line_end, self.fields.clone());
        let has_it = |field: &Field| memchr::memmem::find(field.raw(row), line_end).is_some();
        if fields.iter().any(has_it) && !fields.iter().all(|field| field.is_blank(row)) {
            self.decode(row, line, line_end);
            sink.add_folded(&|at| self.value(row, at))?;
            self.fields = fields;
        }
        Ok(())
    }

    #[inline(always)]
    fn value<'v>(&'v self, row: &'v [u8], at: usize) -> Option<&'v [u8]> {
        let field = self.fields.get(at)?;
        match field.quoting {
            Quoting::Null => None,
            Quoting::Decoded => Some(field.raw(&self.decoded)),
            _ => Some(field.raw(row)),
        }
    }

    /// Makes the fields stand for their values, with LF for each `line_end`.
    fn decode(&mut self, row: &[u8], line: u64, line_end: &[u8]) {
        self.decoded.clear();
        (0..self.fields.len()).for_each(|at| self.decode_field(at, row, line, line_end));
    }

    #[inline]
    fn decode_field(&mut self, at: usize, row: &[u8], line: u64, line_end: &[u8]) {
        let (header, field, start) = (self.header, &mut self.fields[at], self.decoded.len());
        let raw = field.raw(row);
        let bare = if header.trim { value::trim(raw) } else { raw };
        match (field.quoting, header.null.as_deref(), bare) {
            (Quoting::Bare, None, []) => {
                self.doubts.note(Doubt::BareEmpty, line);
                field.quoting = Quoting::Null;
            }
            (Quoting::Bare, None, br"\N") => self.doubts.note(Doubt::BackslashN, line),
            (Quoting::Bare, None, b"NULL" | b"null") => self.doubts.note(Doubt::NullWord, line),
            (Quoting::Bare, Some(null), _) if raw == null || bare == null => {
                field.quoting = Quoting::Null
            }
            (Quoting::Bare, ..)
                if header.splitter.format == Format::Copy && raw.contains(&b'\\') =>
            {
                split::unescape(raw, &mut self.decoded);
            }
            (Quoting::Quoted, None, _) if header.all_quoted && raw.is_empty() => {
                self.doubts.note(Doubt::QuotedEmpty, line);
                field.quoting = Quoting::Null;
            }
            (Quoting::Escaped, ..) => header.splitter.unquote(raw, line_end, &mut self.decoded),
            _ => {}
        }
        if self.decoded.len() > start {
            *field = Field {
                start: start as u32,
                end: self.decoded.len() as u32,
                quoting: Quoting::Decoded,
            };
        }
    }

    /// Whether a row of the right width is only what a spreadsheet adds below a table.
    fn is_padding(&mut self, row: &[u8], line: u64, keyed: bool) -> bool {
        let blank = !self.header.strict && self.fields.iter().all(|field| field.is_blank(row));
        if blank && !keyed && self.header.null.is_none() {
            self.doubts.note(Doubt::EmptyRow, line);
        }
        blank && (keyed || self.header.null.is_none())
    }

    /// Looks closely at a line that may be no row, or a wrong one.
    fn is_row(&mut self, row: &[u8], line: u64, lines: u64, keyed: bool) -> Result<bool> {
        let (header, found) = (self.header, self.fields.len());
        if header.strict {
            return self.check_width(row).map(|()| true);
        }
        if found != self.width && self.fields.iter().all(|field| field.is_blank(row)) {
            let exact = found == header.names.len() && !keyed && header.null.is_some();
            return Ok(exact);
        }
        if let Some(count) = (found == 1).then(|| guess::footer(row)).flatten() {
            let before = self.footers.map_or(0, |it| it.1);
            self.footers = Some((line, before.saturating_add(count)));
            return Ok(false);
        }
        if self.repeats_header(row)? {
            let skipped = self.width > 1;
            let doubt = if skipped {
                Doubt::RepeatedHeader
            } else {
                Doubt::NamesAsRow
            };
            self.doubts.note(doubt, line);
            return Ok(!skipped);
        }
        self.check_width(row)?;
        let separator = header.splitter.separator;
        let is_whole =
            |(_, text): (usize, &[u8])| text.split(|&it| it == separator).count() == found;
        if lines > 1
            && b"\t|".contains(&separator)
            && !header.format_given
            && guess::lines(row).all(is_whole)
        {
            self.doubts.note(Doubt::JoinedLines, line);
        }
        Ok(true)
    }

    fn repeats_header(&self, row: &[u8]) -> Result<bool> {
        let (header, last) = (self.header, self.fields[self.fields.len() - 1]);
        let text = row.strip_prefix(BYTE_ORDER_MARK).unwrap_or(row);
        let is_name = |raw: &[u8]| header.names.iter().any(|name| name == raw);
        if header.text_len == 0 || (text.len() == row.len() && !is_name(last.raw(row).trim_ascii()))
        {
            return Ok(false);
        }
        let mut fields = Vec::new();
        header.splitter.split(text, &mut fields)?;
        let name = |field| header::name(header.splitter, field, text, header.line_end);
        let names: Vec<Name> = fields.iter().map(name).collect();
        let sorted = |mut names: Vec<Name>| {
            names.sort_unstable();
            names
        };
        let same = names == header.names;
        ensure!(
            same || sorted(names) != sorted(header.names.clone()),
            "this is the header of another file, with the columns in another order: give the files \
             one by one, or as a pattern, and do not join them"
        );
        Ok(same)
    }

    /// A row may differ from the header only by empty fields at its end. One column with no name
    /// may hold values; more could not be told apart once reordered.
    fn check_width(&self, row: &[u8]) -> Result<()> {
        let (found, all) = (self.fields.len(), self.header.names.len());
        let filled = |field: &Field| !field.raw(row).is_empty();
        if found < self.width || self.fields.iter().skip(all).any(filled) {
            let cure =
                match self.header.splitter.format == Format::Csv && split::has_escaped_quote(row) {
                    true => "give --format escaped if \\\" stands for a quote",
                    false => {
                        "check that the file is whole and has only rows below the header, and that \
                     text with a separator or a line end in it is quoted"
                    }
                };
            let first = if self.header.text_len == 0 {
                "first row"
            } else {
                "header"
            };
            bail!("the row has {found} fields and the {first} has {all}: {cure}");
        }
        match self
            .unnamed
            .iter()
            .find(|&&at| self.fields.get(at).is_some_and(filled))
        {
            Some(at) => bail!(
                "column {} has a value but no name: name it in the header",
                at + 1
            ),
            None => Ok(()),
        }
    }
}

/// Reads the rows below `header`. Returns the number of lines.
pub fn read(header: &Header, input: Input<'_>, sinks: &mut [Sink<'_>]) -> Result<u64> {
    let (voice, cut) = (input.voice.clone(), |bytes: &[u8]| {
        header.splitter.cut(bytes)
    });
    let begin = |sink: &mut Sink<'_>| Reader::new(header, sink);
    let (readers, lines) = input::read_chunks(input, &cut, sinks, begin, Reader::read)?;
    let footers = readers.iter().filter_map(|reader| reader.footers);
    if let Some((line, said)) = footers.reduce(|a, b| (a.0.max(b.0), a.1.saturating_add(b.1))) {
        let rows: u64 = readers.iter().map(|reader| reader.rows).sum();
        ensure!(
            rows == said,
            "line {line}: psql's footer counts {said} rows, but there are {rows}. It does not quote \
             values, so export them with `psql --csv`"
        );
    }
    let doubts = readers
        .iter()
        .fold(Doubts::default(), |all, it| all.merge(&it.doubts));
    doubts.report(&voice).map(|()| lines)
}
