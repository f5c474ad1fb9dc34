//! JSON objects as rows: one on each line, an array of them, or one after another.

pub mod canonical;
mod template;

use super::{
    input::{self, Chunk, Input},
    scan::Marks,
};
use crate::{
    names::Name,
    sink::Sink,
    tally::MAX_COLUMNS,
    value::{Cleaning, NOT_A_STRING},
};
use anyhow::{bail, ensure, Context, Result};
use std::collections::HashSet;
use template::{Form, Span, Template};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Shape {
    Lines,
    Array,
    /// Objects that take several lines each, as `jq` prints them.
    Stream,
}

/// Whether a text that starts so is taken for JSON.
pub fn starts(text: &[u8]) -> bool {
    match text.trim_ascii_start() {
        [b'[', rest @ ..] => matches!(rest.trim_ascii_start(), [b'{' | b'[' | b']', ..]),
        text => text.starts_with(b"{"),
    }
}

/// Whether it cannot be anything else.
pub fn is_certain(text: &[u8]) -> bool {
    let text = text.trim_ascii_start();
    let object = text.strip_prefix(b"[").unwrap_or(text);
    Template::default().learn(object, &mut Vec::new()).is_ok()
}

/// A value without the mark that `--typed` gives it.
pub fn unmarked(value: &[u8]) -> &[u8] {
    value.strip_prefix(&[NOT_A_STRING]).unwrap_or(value)
}

/// The place after the last object that is within no other.
fn last_object_end(bytes: &[u8]) -> Option<usize> {
    let (mut depth, mut in_string, mut escaped, mut end) = (0usize, false, None, None);
    for (at, byte) in Marks::new(bytes, *b"\"\\{}") {
        match (byte, in_string) {
            _ if escaped == Some(at) => {}
            (b'\\', _) => escaped = Some(at + 1),
            (b'"', _) => in_string = !in_string,
            (b'{', false) => depth += 1,
            (b'}', false) => {
                depth = depth.saturating_sub(1);
                end = (depth == 0).then_some(at + 1).or(end);
            }
            _ => {}
        }
    }
    end
}

impl Shape {
    /// With the names of the members of the first rows.
    pub fn find(input: &mut Input<'_>) -> Result<(Self, Vec<Name>)> {
        let text = input.rest().trim_ascii_start();
        let line = &text[..input::line_len(text).unwrap_or(text.len())];
        let shape = match line.trim_ascii() {
            [b'[', ..] => Self::Array,
            b"{" => Self::Stream,
            line if !is_certain(line) && is_certain(text) => Self::Stream,
            _ => Self::Lines,
        };
        while shape.cut(input.rest()).is_none() && input.read_more()? {}
        let bytes = &input.rest()[..shape.cut(input.rest()).unwrap_or(0)];
        let (mut names, mut seen) = (Vec::new(), HashSet::new());
        let chunk = Chunk {
            bytes,
            line: 1,
            first: true,
            last: false,
        };
        // Any error is met again when the rows are read.
        let _ = Objects::default().each(shape, &chunk, |objects, _, _, renamed| {
            for name in objects.template.names.iter().filter(|_| renamed) {
                if (names.len() < MAX_COLUMNS) && seen.insert(name.clone()) {
                    names.push(name.clone());
                }
            }
            Ok(())
        });
        Ok((shape, names))
    }

    fn cut(self, bytes: &[u8]) -> Option<usize> {
        match self {
            Self::Lines => input::last_line_end(bytes),
            Self::Array | Self::Stream => last_object_end(bytes),
        }
    }
}

/// The text of a chunk that is still to be read.
struct Cursor<'a> {
    rest: &'a [u8],
    line: u64,
}

impl Cursor<'_> {
    /// Passes over white space, and returns the next byte.
    #[inline(always)]
    fn peek(&mut self) -> Option<u8> {
        loop {
            match self.rest {
                [b'\r', b'\n', rest @ ..] | [b'\n' | b'\r', rest @ ..] => {
                    (self.rest, self.line) = (rest, self.line + 1);
                }
                [b' ' | b'\t' | 0x0C, rest @ ..] => self.rest = rest,
                // Where files were joined.
                [0xEF, 0xBB, 0xBF, rest @ ..] => self.rest = rest,
                rest => return rest.first().copied(),
            }
        }
    }

    /// Passes over what comes before an element of the array. Returns whether there is one.
    fn next_element(&mut self, first: bool, last_chunk: bool) -> Result<bool> {
        match (self.peek(), first) {
            (Some(b'['), true) | (Some(b','), false) => self.rest = &self.rest[1..],
            (Some(b']'), false) => {}
            (None, _) if !last_chunk => return Ok(false),
            (None, _) => bail!("the array is never closed: check that the file is whole"),
            _ => bail!(canonical::not_an_object("expected `,` or `]`")),
        }
        if self.rest.starts_with(b"]") && !first || (first && self.peek() == Some(b']')) {
            self.rest = &self.rest[1..];
            ensure!(
                self.peek().is_none(),
                "there is more after the array: give several files one by one, or as a pattern"
            );
            return Ok(false);
        }
        self.peek();
        Ok(true)
    }
}

#[derive(Default)]
struct Objects {
    template: Template,
    values: Vec<Span>,
    decoded: Vec<u8>,
}

impl Objects {
    /// Calls `visit` with each object's text and line, and whether its names are new.
    #[inline(always)]
    fn each(
        &mut self,
        shape: Shape,
        chunk: &Chunk<'_>,
        mut visit: impl FnMut(&mut Self, &[u8], u64, bool) -> Result<()>,
    ) -> Result<()> {
        let (mut cursor, mut first) = (
            Cursor {
                rest: chunk.bytes,
                line: chunk.line,
            },
            chunk.first,
        );
        let mut next = |cursor: &mut Cursor<'_>| -> Result<bool> {
            let found = match shape {
                Shape::Array => cursor.next_element(std::mem::take(&mut first), chunk.last)?,
                _ => cursor.peek().is_some(),
            };
            if found {
                let (len, renamed) = self.read(shape, cursor.rest)?;
                let (object, rest) = cursor.rest.split_at(len);
                visit(self, object, cursor.line, renamed)?;
                cursor.rest = rest;
                cursor.line += if shape == Shape::Lines {
                    0
                } else {
                    input::count_lines(object)
                };
            }
            Ok(found)
        };
        while next(&mut cursor).with_context(|| format!("line {}", cursor.line))? {}
        Ok(())
    }

    #[inline(always)]
    fn read(&mut self, shape: Shape, bytes: &[u8]) -> Result<(usize, bool)> {
        let line = || &bytes[..input::line_len(bytes).unwrap_or(bytes.len())];
        let (len, renamed) = match self.template.fit(bytes, &mut self.values) {
            Some(len) => (len, false),
            None if shape == Shape::Lines => self.template.learn(line(), &mut self.values)?,
            None => self.template.learn(bytes, &mut self.values)?,
        };
        let alone = || bytes.get(len) == Some(&b'\n') || line()[len..].trim_ascii().is_empty();
        ensure!(
            shape != Shape::Lines || alone(),
            canonical::not_an_object("trailing characters")
        );
        Ok((len, renamed))
    }

    /// Makes the values stand for what CSV would hold.
    #[inline(always)]
    fn decode(&mut self, object: &[u8], typed: bool) -> Result<()> {
        self.decoded.clear();
        for span in &mut self.values {
            if span.form == Form::Raw || (typed && span.form == Form::Word) {
                let (json, start) = (span.of(object), self.decoded.len());
                if json[0] == b'"' {
                    self.decoded.extend_from_slice(&canonical::string(json)?);
                } else {
                    self.decoded.extend(typed.then_some(NOT_A_STRING));
                    canonical::write(json, Cleaning::default(), &mut self.decoded)?;
                }
                *span = Span::new(start..self.decoded.len(), Form::Decoded);
            }
        }
        Ok(())
    }

    #[inline(always)]
    fn value<'a>(&'a self, object: &'a [u8], at: usize) -> Option<&'a [u8]> {
        let span = &self.values[at];
        match span.form {
            Form::Null => None,
            Form::Decoded => Some(span.of(&self.decoded)),
            _ => Some(span.of(object)),
        }
    }
}

/// Returns the number of lines.
pub fn read(shape: Shape, input: Input<'_>, sinks: &mut [Sink<'_>]) -> Result<u64> {
    let read = |objects: &mut Objects, sink: &mut Sink<'_>, chunk: &Chunk<'_>| {
        if let Some(line) = chunk.foreign_line() {
            bail!("line {line}: JSON must be UTF-8 or UTF-16: convert it with iconv");
        }
        objects.each(shape, chunk, |objects, object, line, renamed| {
            if renamed {
                sink.lay_out(&objects.template.names, false)?;
            }
            objects.decode(object, sink.plan.cleaning.typed)?;
            sink.add(line, |at| objects.value(object, at))
        })
    };
    let begin = |_: &mut Sink<'_>| Ok(Objects::default());
    Ok(input::read_chunks(input, &|bytes| shape.cut(bytes), sinks, begin, read)?.1)
}
