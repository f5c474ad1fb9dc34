//! Telling the separator, and titles from rows, by the shape of the first lines.

use super::split::{self, Field, Quoting, Splitter};
use crate::{format::input, options::Format};
use anyhow::{bail, Result};

/// How far down a header is looked for.
pub const MAX_LINES: usize = 1000;

/// The lines of `text` with their line ends, each with its place.
pub fn lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let (start, len) = (at, input::line_len(&text[at..])?);
        at += len;
        Some((start, &text[start..at]))
    })
}

/// The line that psql prints below a table, with its number.
pub fn footer(line: &[u8]) -> Option<u64> {
    let text = std::str::from_utf8(line.trim_ascii())
        .ok()?
        .strip_prefix('(')?;
    let count = text.strip_suffix(" rows)").or(text.strip_suffix(" row)"))?;
    count.parse().ok()
}

pub fn is_comment(line: &[u8]) -> bool {
    [&b"#"[..], b"//", b"--", b"\"#"]
        .iter()
        .any(|start| line.starts_with(start))
}

/// What a line, or a row of several, looks like.
#[derive(Clone, Copy)]
pub struct Shape {
    pub at: usize,
    pub fields: usize,
    /// Up to the last field that is not blank.
    pub used: usize,
    pub filled: usize,
    pub all_quoted: bool,
}

impl Shape {
    fn new(at: usize, row: &[u8], fields: &[Field]) -> Self {
        let filled = |field: &Field| !field.is_blank(row);
        Self {
            at,
            fields: fields.len(),
            used: fields.iter().rposition(filled).map_or(0, |last| last + 1),
            filled: fields.iter().filter(|field| filled(field)).count(),
            all_quoted: fields.iter().all(|field| field.quoting != Quoting::Bare),
        }
    }
}

/// The shapes of the rows of `text` that are not blank. A line that is no row has no fields.
pub fn shapes(text: &[u8], splitter: Splitter) -> impl Iterator<Item = Shape> {
    let (mut next, mut fields) = (0, Vec::new());
    let rows = std::iter::from_fn(move || {
        let (at, row) = (next, &text[next..]);
        match splitter.split(row, &mut fields) {
            Ok(extent) => next += extent?.bytes,
            Err(_) => {
                next += input::line_len(row)?;
                return Some(Some(Shape {
                    at,
                    fields: 0,
                    used: 0,
                    filled: 0,
                    all_quoted: false,
                }));
            }
        }
        let shape = Shape::new(at, row, &fields);
        Some((shape.filled > 0 && footer(&text[at..next]).is_none()).then_some(shape))
    });
    rows.flatten()
}

/// Whether `text` makes sense only if `\"` stands for a quote.
pub fn is_escaped(text: &[u8], separator: u8, width: usize) -> bool {
    let fits = |format| {
        let splitter = Splitter { separator, format };
        let open = splitter.cut(text) < input::last_line_end(text) && text.ends_with(b"\n");
        !open && shapes(text, splitter).all(|shape| shape.fields == width)
    };
    split::has_escaped_quote(text) && !fits(Format::Csv) && fits(Format::Escaped)
}

/// A separator, and the table that it finds.
struct Table {
    separator: u8,
    start: usize,
    rows: usize,
}

/// The rows that have the commonest width, if they make up nearly all from the first of them on.
fn table(text: &[u8], splitter: Splitter, titles: bool) -> Option<Table> {
    let shapes: Vec<_> = shapes(text, splitter).take(MAX_LINES).collect();
    let mut widths: Vec<_> = (shapes.iter().map(|it| it.fields).filter(|&it| it > 1)).collect();
    widths.sort_unstable();
    let width = widths.chunk_by(usize::eq).max_by_key(|run| run.len())?[0];
    let used = (shapes
        .iter()
        .filter(|it| it.fields == width)
        .map(|it| it.used))
    .max()?;
    let is_title = |shape: &&Shape| {
        let line = &text[shape.at..];
        (shape.used <= 2 && shape.used < used) || (is_comment(line) && shape.used != used)
    };
    let skipped = shapes
        .iter()
        .take_while(|shape| titles && is_title(shape))
        .count();
    // Lines that make a narrow table of their own may be the real header and rows.
    let narrow = shapes[..skipped]
        .iter()
        .filter(|it| it.fields > 1 && it.fields < width);
    let narrow = narrow.filter(|it| !is_comment(&text[it.at..])).count();
    let skipped = if narrow > 1 { 0 } else { skipped };
    let body = &shapes[skipped..];
    let rows = body.iter().filter(|shape| shape.fields == width).count();
    let sound = skipped == 0 || (rows > 1 && 10 * rows >= 9 * body.len());
    let first = body.first().filter(|first| first.fields > 1 && sound)?;
    Some(Table {
        separator: splitter.separator,
        start: first.at,
        rows,
    })
}

/// The separator and the place of the first row, for when no key's name points to them. If
/// `titles`, those and comments may come first.
pub fn layout(text: &[u8], separators: &[u8], format: Format, titles: bool) -> Result<(u8, usize)> {
    let table = |&separator| table(text, Splitter { separator, format }, titles);
    let mut tables: Vec<_> = separators.iter().filter_map(table).collect();
    tables.sort_by_key(|table| std::cmp::Reverse(table.rows));
    match &tables[..] {
        [a, b, ..] if a.rows == b.rows => bail!(ambiguous(a.separator, b.separator)),
        [best, ..] => Ok((best.separator, best.start)),
        [] => Ok((separators[0], 0)),
    }
}

pub fn ambiguous(a: u8, b: u8) -> String {
    let [a, b] = [a, b].map(char::from);
    format!("the separator could be {a:?} or {b:?}: give --separator")
}
