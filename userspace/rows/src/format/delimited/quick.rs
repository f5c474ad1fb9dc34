//! A faster way to split the rows that most files are made of: on one line, with the right number
//! of fields, and with no quote but around a field. It leaves any other row to the [`Splitter`].

use super::{
    split::{Field, Quoting, Splitter},
    Header,
};
use crate::{format::scan, options::Format};

/// A larger chunk is one long row, and might have a mark in every byte.
const MAX_CHUNK: usize = 1 << 20;

pub struct Quick {
    splitter: Splitter,
    /// What a field is that has nothing in it.
    empty: Quoting,
    /// By its first byte: the length below which a field may not be its own value.
    limits: [u32; 256],
    /// The places of the chunk's separators, quotes and line ends, of which `next..count` are ahead.
    marks: Vec<u32>,
    next: usize,
    count: usize,
}

impl Quick {
    pub fn new(header: &Header) -> Self {
        let all = header.trim || header.splitter.format == Format::Copy;
        let mut limits = [if all { u32::MAX } else { 0 }; 256];
        let words = [&br"\N"[..], b"NULL", b"null"]
            .into_iter()
            .chain(header.null.as_deref());
        for word in words.filter(|word| !word.is_empty()) {
            let limit = &mut limits[usize::from(word[0])];
            *limit = (word.len() as u32 + 1).max(*limit);
        }
        // An empty field starts with the byte that ends it.
        let plainly_null = header.null.is_none() && !header.all_quoted;
        for byte in [header.splitter.separator, b'"', b'\r', b'\n'] {
            let limit = &mut limits[usize::from(byte)];
            *limit = u32::from(!plainly_null).max(*limit);
        }
        Self {
            splitter: header.splitter,
            empty: if plainly_null {
                Quoting::Null
            } else {
                Quoting::Bare
            },
            limits,
            marks: Vec::new(),
            next: 0,
            count: 0,
        }
    }

    pub fn begin(&mut self, chunk: &[u8]) {
        let wanted = [self.splitter.separator, b'"', b'\n', b'\r'];
        let suits = chunk.len() <= MAX_CHUNK && self.splitter.format != Format::Escaped;
        self.count = if suits {
            scan::list(chunk, wanted, &mut self.marks)
        } else {
            0
        };
        self.next = 0;
    }

    /// Fills all of `fields` from the row that starts `rest`, which is at `base` in the chunk.
    /// Returns the row's length, and whether a field needs a closer look.
    #[inline(never)]
    pub fn split(&mut self, rest: &[u8], base: u32, fields: &mut [Field]) -> Option<(usize, bool)> {
        let mut marks = &self.marks[self.next..self.count];
        while *marks.first()? < base {
            marks = &marks[1..];
        }
        self.next = self.count - marks.len();
        let mut marks = marks.iter();
        let (separator, mut start, mut byte, mut odd) =
            (self.splitter.separator, 0, self.splitter.separator, false);
        for field in fields {
            let mut end = *marks.next().filter(|_| byte == separator)? - base;
            byte = *rest.get(end as usize)?;
            let mut quoting = if start == end {
                self.empty
            } else {
                Quoting::Bare
            };
            let mut next = end + 1;
            if byte == b'"' {
                (start, quoting) = (
                    next,
                    (start == end && self.splitter.has_quotes()).then_some(Quoting::Quoted)?,
                );
                end = *marks.find(|&&at| rest[(at - base) as usize] != separator)? - base;
                (byte, next) = (*rest.get(end as usize + 1)?, end + 2);
                marks
                    .next()
                    .filter(|_| rest[end as usize] == b'"' && byte != b'"')?;
            }
            odd |= end - start < self.limits[usize::from(*rest.get(start as usize)?)];
            *field = Field {
                start,
                end,
                quoting,
            };
            start = next;
        }
        match (byte, rest.get(start as usize)) {
            (b'\r', Some(b'\n')) => start += 1,
            (b'\n' | b'\r', _) => {}
            _ => return None,
        }
        self.next = self.count - marks.len();
        Some((start as usize, odd))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Every text of up to eight of the bytes that matter.
    #[test]
    fn it_splits_as_the_splitter_does_or_not_at_all() {
        let (alphabet, mut expected, mut split) = (b"a,\"\r\n", Vec::new(), 0);
        for format in [Format::Csv, Format::Plain] {
            let mut header = Header::of_database(Vec::new());
            header.splitter = Splitter {
                separator: b',',
                format,
            };
            let (mut quick, mut fields) = (Quick::new(&header), [Field::EMPTY; 2]);
            for number in 0..5usize.pow(8) {
                let text: Vec<_> = (0..8)
                    .map(|at| alphabet[number / 5usize.pow(at) % 5])
                    .collect();
                quick.begin(&text);
                if let Some((len, _)) = quick.split(&text, 0, &mut fields) {
                    let extent = header
                        .splitter
                        .split(&text, &mut expected)
                        .unwrap()
                        .unwrap();
                    assert!(
                        (len, 1, &fields[..]) == (extent.bytes, extent.lines, &expected),
                        "{text:?}"
                    );
                    split += 1;
                }
            }
            assert!(split > 10_000);
        }
    }
}
