//! Finding the fields of one delimited row.
//!
//! The CSV crates do not say whether a field was quoted, which is how NULL is told from the empty
//! string, and they accept a quote that is never closed, which would hide the rows after it.

use crate::{
    format::{input, scan::Marks},
    options::Format,
};
use anyhow::{ensure, Result};

/// How much of the input a row takes, with its line end.
#[derive(Clone, Copy)]
pub struct Extent {
    pub bytes: usize,
    pub lines: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Quoting {
    Bare,
    Quoted,
    /// Quoted, and with an escape or a carriage return inside.
    Escaped,
    /// Found to be NULL, after the row was split.
    Null,
    /// Replaced by its text, after the row was split. Its place is then in a buffer of such texts.
    Decoded,
}

/// A field's place in its row, without its quotes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Field {
    pub start: u32,
    pub end: u32,
    pub quoting: Quoting,
}

impl Field {
    pub const EMPTY: Self = Self {
        start: 0,
        end: 0,
        quoting: Quoting::Bare,
    };

    #[inline(always)]
    pub fn raw<'a>(&self, row: &'a [u8]) -> &'a [u8] {
        &row[self.start as usize..self.end as usize]
    }

    pub fn is_blank(&self, row: &[u8]) -> bool {
        self.quoting != Quoting::Decoded && self.raw(row).trim_ascii().is_empty()
    }
}

#[derive(Clone, Copy)]
pub struct Splitter {
    /// ASCII.
    pub separator: u8,
    pub format: Format,
}

impl Splitter {
    pub fn has_quotes(self) -> bool {
        matches!(self.format, Format::Csv | Format::Escaped)
    }

    /// The place of the quote that closes the one that was the last of `marks`. With it, whether
    /// the field is escaped, and the line ends in it if those are among the marks.
    #[inline(always)]
    fn close<const N: usize>(
        self,
        bytes: &[u8],
        marks: &mut Marks<'_, N>,
    ) -> Option<(usize, Quoting, u64)> {
        let (mut quoting, mut lines) = (Quoting::Quoted, 0);
        loop {
            let (at, byte) = marks.next()?;
            match (byte, bytes.get(at + 1)) {
                (b'"', Some(b'"')) => {
                    quoting = Quoting::Escaped;
                    marks.next();
                }
                (b'"', next) => return next.map(|_| (at, quoting, lines)),
                (b'\\', next) if self.format == Format::Escaped => {
                    quoting = Quoting::Escaped;
                    if matches!(next, Some(b'"' | b'\\')) {
                        marks.next();
                    }
                }
                (b'\r', next) => {
                    (quoting, lines) = (Quoting::Escaped, lines + u64::from(next != Some(&b'\n')));
                }
                _ => lines += u64::from(byte == b'\n'),
            }
        }
    }

    /// Fills `fields` from the row that starts `bytes`. Returns `None` unless all of it is there.
    pub fn split(self, bytes: &[u8], fields: &mut Vec<Field>) -> Result<Option<Extent>> {
        let separator = self.separator;
        match self.format {
            Format::Escaped => self.split_by([separator, b'"', b'\n', b'\r', b'\\'], bytes, fields),
            _ => self.split_by([separator, b'"', b'\n', b'\r'], bytes, fields),
        }
    }

    fn split_by<const N: usize>(
        self,
        wanted: [u8; N],
        bytes: &[u8],
        fields: &mut Vec<Field>,
    ) -> Result<Option<Extent>> {
        let (mut marks, mut start, mut lines) = (Marks::new(bytes, wanted), 0, 1);
        let field = |start: usize, end: usize, quoting| Field {
            start: start as u32,
            end: end as u32,
            quoting,
        };
        fields.clear();
        while let Some((mut end, mut byte)) = marks.next() {
            if byte == self.separator {
                fields.push(field(start, end, Quoting::Bare));
                start = end + 1;
                continue;
            }
            if byte == b'\n' || byte == b'\r' {
                fields.push(field(start, end, Quoting::Bare));
            } else if byte == b'"' && end == start && self.has_quotes() {
                let Some((close, quoting, inner_lines)) = self.close(bytes, &mut marks) else {
                    break;
                };
                (end, byte) = (close + 1, bytes[close + 1]);
                if ![self.separator, b'\n', b'\r'].contains(&byte) {
                    self.check_stray_quote(&bytes[start..end], fields.len())?;
                    continue;
                }
                marks.next();
                fields.push(field(start + 1, close, quoting));
                (start, lines) = (end + 1, lines + inner_lines);
                if byte == self.separator {
                    continue;
                }
            } else {
                continue;
            }
            let bytes = end + 1 + usize::from(byte == b'\r' && bytes.get(end + 1) == Some(&b'\n'));
            return Ok(Some(Extent { bytes, lines }));
        }
        Ok(None)
    }

    /// TSV from a program that never quotes may have text that starts with a quote.
    #[cold]
    fn check_stray_quote(self, quoted: &[u8], fields_before: usize) -> Result<()> {
        let one_field = !quoted.iter().any(|it| b"\t\r\n".contains(it));
        let cure = match self.format == Format::Csv && has_escaped_quote(quoted) {
            true => "give --format escaped if \\\" stands for a quote",
            false => {
                "double each quote within a quoted field, or give --format plain if fields are \
                 never quoted"
            }
        };
        ensure!(
            self.separator == b'\t' && one_field,
            "field {} goes on after its closing quote: {cure}",
            fields_before + 1
        );
        Ok(())
    }

    /// The length of the whole rows with which `bytes` start. It looks at little but the quotes.
    pub fn cut(self, bytes: &[u8]) -> Option<usize> {
        let escape = if self.format == Format::Escaped {
            b'\\'
        } else {
            b'"'
        };
        let mut marks = Marks::new(bytes, [b'"', escape]);
        let (mut quoted, mut end) = (Vec::new(), bytes.len());
        while let Some((at, byte)) = self.has_quotes().then(|| marks.next()).flatten() {
            if byte == b'"' && (at == 0 || [self.separator, b'\n', b'\r'].contains(&bytes[at - 1]))
            {
                match self.close(bytes, &mut marks) {
                    Some((close, ..)) => quoted.push(at..close),
                    None => end = at,
                }
            }
        }
        quoted
            .into_iter()
            .rev()
            .chain(std::iter::once(0..0))
            .find_map(|span| {
                let after = &bytes[span.end..std::mem::replace(&mut end, span.start)];
                input::last_line_end(after).map(|len| span.end + len)
            })
    }

    /// Appends the text of an [escaped](Quoting::Escaped) field, with LF for each `line_end`.
    pub fn unquote(self, mut raw: &[u8], line_end: &[u8], text: &mut Vec<u8>) {
        while let Some(&first) = raw.first() {
            let (byte, len) = match (first, raw.get(1)) {
                (b'"', _) => (b'"', 2),
                (b'\\', Some(&next @ (b'"' | b'\\'))) if self.format == Format::Escaped => {
                    (next, 2)
                }
                (b'\\', Some(b'\n')) if self.format == Format::Escaped => (b'\n', 2),
                (b'\r', _) if raw.starts_with(line_end) => (b'\n', line_end.len()),
                _ => (first, 1),
            };
            text.push(byte);
            raw = &raw[len..];
        }
    }
}

pub fn has_escaped_quote(bytes: &[u8]) -> bool {
    memchr::memmem::find(bytes, br#"\""#).is_some()
}

/// Appends the text of a field that PostgreSQL wrote with backslashes.
pub fn unescape(raw: &[u8], text: &mut Vec<u8>) {
    let mut bytes = raw.iter().copied().peekable();
    let is_digit = |byte: &u8, radix| char::from(*byte).is_digit(radix);
    while let Some(byte) = bytes.next() {
        let escaped = (byte == b'\\').then(|| bytes.next()).flatten();
        let is_hex = escaped == Some(b'x') && bytes.peek().is_some_and(|next| is_digit(next, 16));
        // Up to two more digits.
        let mut number = |first: u8, radix: u32| {
            let more = std::iter::from_fn(|| bytes.next_if(|next| is_digit(next, radix))).take(2);
            let digits = more.filter_map(|digit| char::from(digit).to_digit(radix));
            digits.fold(u32::from(first), |all, digit| all * radix + digit) as u8
        };
        text.push(match escaped {
            Some(digit @ b'0'..=b'7') => number(digit - b'0', 8),
            Some(b'x') if is_hex => number(0, 16),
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
        let (row, mut fields) = (b"1,\"a\"\"b\r\nc\",,\"\"\n", Vec::new());
        let splitter = Splitter {
            separator: b',',
            format: Format::Csv,
        };
        for len in 0..row.len() {
            assert!(splitter.split(&row[..len], &mut fields).unwrap().is_none());
        }
        let extent = splitter.split(row, &mut fields).unwrap().unwrap();
        assert_eq!((extent.bytes, extent.lines), (row.len(), 2));
        let raw: Vec<_> = fields.iter().map(|field| field.raw(row)).collect();
        assert_eq!(raw, [&b"1"[..], b"a\"\"b\r\nc", b"", b""]);
    }

    /// Every text of up to eight of the bytes that matter.
    #[test]
    fn a_cut_falls_where_the_last_whole_row_ends() {
        let (alphabet, mut fields) = (b"a\t\"\\\n", Vec::new());
        for format in [Format::Csv, Format::Escaped, Format::Plain] {
            let splitter = Splitter {
                separator: b'\t',
                format,
            };
            'text: for (len, number) in
                (0..=8).flat_map(|len| (0..5usize.pow(len)).map(move |n| (len, n)))
            {
                let text: Vec<_> = (0..len)
                    .map(|at| alphabet[number / 5usize.pow(at) % 5])
                    .collect();
                let mut end = 0;
                loop {
                    match splitter.split(&text[end..], &mut fields) {
                        Ok(Some(extent)) => end += extent.bytes,
                        Ok(None) => break,
                        Err(_) => continue 'text,
                    }
                }
                assert_eq!(
                    splitter.cut(&text).unwrap_or(0),
                    end,
                    "{}",
                    text.escape_ascii()
                );
            }
        }
    }
}
