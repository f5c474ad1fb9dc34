//! Finding the fields of one delimited row.
//!
//! The CSV crates do not say whether a field was quoted, which is how NULL is told from the empty
//! string, and they accept a quote that is never closed, which would hide the rows after it.

use super::scan::Marks;
use anyhow::{ensure, Result};

/// How much of the input something takes, with its line end.
#[derive(Clone, Copy)]
pub struct Extent {
    pub bytes: usize,
    pub lines: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    Bare,
    Quoted,
    /// Quoted, and with a doubled quote or a carriage return inside.
    Escaped,
}

/// A field's place in its row, without its quotes.
#[derive(Clone, Copy)]
pub struct Field {
    start: usize,
    end: usize,
    pub quoting: Quoting,
}

impl Field {
    #[inline]
    pub fn raw<'a>(&self, row: &'a [u8]) -> &'a [u8] {
        &row[self.start..self.end]
    }
}

/// The place after the LF, CRLF or CR at `at`.
#[inline]
fn after_line_end(bytes: &[u8], at: usize) -> Option<usize> {
    Some(at + 1 + usize::from(bytes[at] == b'\r' && *bytes.get(at + 1)? == b'\n'))
}

/// The first line, if all of it is there.
pub fn line(bytes: &[u8]) -> Option<Extent> {
    let (at, _) = Marks::new(bytes, b'\n').find(|&(_, byte)| byte != b'"')?;
    let bytes = after_line_end(bytes, at)?;
    Some(Extent { bytes, lines: 1 })
}

/// The field whose opening quote is before `start` and was the last of `marks`, and the line ends in
/// it.
#[inline(always)]
fn quoted(bytes: &[u8], start: usize, marks: &mut Marks<'_>) -> Option<(Field, u64)> {
    let (mut quoting, mut lines) = (Quoting::Quoted, 0);
    loop {
        let (end, byte) = marks.next()?;
        match (byte, *bytes.get(end + 1)?) {
            (b'"', b'"') => {
                quoting = Quoting::Escaped;
                marks.next();
            }
            (b'"', _) => {
                return Some((
                    Field {
                        start,
                        end,
                        quoting,
                    },
                    lines,
                ))
            }
            (b'\r', next) => {
                (quoting, lines) = (Quoting::Escaped, lines + u64::from(next != b'\n'))
            }
            _ => lines += u64::from(byte == b'\n'),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Splitter {
    /// ASCII.
    pub separator: u8,
    pub quotes: bool,
}

impl Splitter {
    /// Fills `fields` from the row that starts `bytes`. Returns `None` unless all of it is there.
    #[inline(always)]
    pub fn split(self, bytes: &[u8], fields: &mut Vec<Field>) -> Result<Option<Extent>> {
        let (mut marks, mut start, mut lines) = (Marks::new(bytes, self.separator), 0, 1);
        fields.clear();
        while let Some((mut end, mut byte)) = marks.next() {
            let mut field = Field {
                start,
                end,
                quoting: Quoting::Bare,
            };
            if byte == b'"' {
                if end != start || !self.quotes {
                    continue;
                }
                let Some((inner, inner_lines)) = quoted(bytes, start + 1, &mut marks) else {
                    break;
                };
                (field, end, byte) = (inner, inner.end + 1, bytes[inner.end + 1]);
                if ![self.separator, b'\n', b'\r'].contains(&byte) {
                    // TSV from a program that never quotes may have text that starts with one.
                    let one_field = !inner.raw(bytes).iter().any(|it| b"\t\r\n".contains(it));
                    ensure!(
                        self.separator == b'\t' && one_field,
                        "field {} goes on after its closing quote: double each quote within a \
                         quoted field, or give --format plain if fields are never quoted",
                        fields.len() + 1
                    );
                    continue;
                }
                marks.next();
                lines += inner_lines;
            }
            fields.push(field);
            if byte != self.separator {
                return Ok(after_line_end(bytes, end).map(|bytes| Extent { bytes, lines }));
            }
            start = end + 1;
        }
        Ok(None)
    }
}

/// The text of an [escaped](Quoting::Escaped) field. Each `line_end` in it becomes a line feed,
/// since whatever changes a file's line ends changes those too.
pub fn unquote(mut raw: &[u8], line_end: &[u8], text: &mut Vec<u8>) {
    text.clear();
    while let Some(&first) = raw.first() {
        let (byte, len) = match first {
            b'"' => (b'"', 2),
            b'\r' if raw.starts_with(line_end) => (b'\n', line_end.len()),
            other => (other, 1),
        };
        text.push(byte);
        raw = &raw[len..];
    }
}

/// The text of a field that PostgreSQL wrote with backslashes.
pub fn unescape(raw: &[u8], text: &mut Vec<u8>) {
    let mut bytes = raw.iter().copied();
    text.clear();
    while let Some(byte) = bytes.next() {
        text.push(match (byte == b'\\').then(|| bytes.next()).flatten() {
            Some(b'b') => 0x08,
            Some(b'f') => 0x0C,
            Some(b'n') => b'\n',
            Some(b'r') => b'\r',
            Some(b't') => b'\t',
            Some(b'v') => 0x0B,
            other => other.unwrap_or(byte),
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_that_is_cut_anywhere_asks_for_more() {
        let (row, mut fields) = (b"1,\"a\"\"b\r\nc\",,\"\"\r\n", Vec::new());
        let splitter = Splitter {
            separator: b',',
            quotes: true,
        };
        for len in 0..row.len() {
            assert!(splitter.split(&row[..len], &mut fields).unwrap().is_none());
        }
        let extent = splitter.split(row, &mut fields).unwrap().unwrap();
        assert_eq!((extent.bytes, extent.lines), (row.len(), 2));
        let raw: Vec<_> = fields.iter().map(|field| field.raw(row)).collect();
        assert_eq!(raw, [&b"1"[..], b"a\"\"b\r\nc", b"", b""]);
    }
}
