//! A window on a text, from which threads take whole rows in turn.

use crate::{progress::Progress, sink::Sink, threads};
use anyhow::{ensure, Result};
use std::{
    fmt::Display,
    io::{ErrorKind, Read},
    sync::{Arc, Mutex},
};

/// Small enough to stay in a core's cache between reading and parsing.
const WINDOW: usize = 256 << 10;
const MAX_ROW: usize = 256 << 20;

/// The length of the first line with its LF, CRLF or CR, if it has one.
pub fn line_len(bytes: &[u8]) -> Option<usize> {
    let at = memchr::memchr2(b'\n', b'\r', bytes)?;
    Some(at + 1 + usize::from(bytes[at..].starts_with(b"\r\n")))
}

/// The place after the last line end.
pub fn last_line_end(bytes: &[u8]) -> Option<usize> {
    memchr::memrchr2(b'\n', b'\r', bytes).map(|at| at + 1)
}

pub fn count_lines(bytes: &[u8]) -> u64 {
    let lone = |&at: &usize| bytes.get(at + 1) != Some(&b'\n');
    let returns = memchr::memchr_iter(b'\r', bytes).filter(lone).count();
    (returns + memchr::memchr_iter(b'\n', bytes).count()) as u64
}

/// Says what was assumed about a text.
#[derive(Clone)]
pub struct Voice {
    pub name: String,
    pub progress: Arc<Progress>,
}

impl Voice {
    pub fn warn(&self, line: u64, message: impl Display) {
        (self.progress).warn(format_args!("{}: line {line}: {message}", self.name));
    }
}

pub struct Input<'a> {
    source: Box<dyn Read + Send + 'a>,
    buffer: Vec<u8>,
    /// The unread bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    ended: bool,
    /// The number of the line at `start`.
    pub line: u64,
    pub voice: Voice,
}

impl<'a> Input<'a> {
    pub fn new(source: Box<dyn Read + Send + 'a>, voice: Voice) -> Self {
        Self {
            source,
            buffer: vec![0; WINDOW],
            start: 0,
            end: 0,
            ended: false,
            line: 1,
            voice,
        }
    }

    /// What has been read and not consumed, but for a CR whose LF may be yet to come.
    pub fn rest(&self) -> &[u8] {
        let rest = &self.buffer[self.start..self.end];
        (rest.strip_suffix(b"\r").filter(|_| !self.ended)).unwrap_or(rest)
    }

    pub fn consume(&mut self, len: usize) {
        self.line += count_lines(&self.rest()[..len]);
        self.start += len;
    }

    /// Makes [`Input::rest`] longer, or returns false. It gives the last line a line end.
    pub fn read_more(&mut self) -> Result<bool> {
        if self.ended {
            return Ok(false);
        }
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if self.end == self.buffer.len() {
            ensure!(
                self.end < MAX_ROW,
                "line {}: the row is longer than 256 MiB: look for a quote that is never closed",
                self.line
            );
            self.buffer.resize(2 * self.end, 0);
        }
        // All of the buffer, so that a long row is not scanned again for each piece of it.
        while self.end < self.buffer.len() && !self.ended {
            let count = match self.source.read(&mut self.buffer[self.end..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                count => count?,
            };
            self.end += count;
            self.ended = count == 0;
        }
        if self.ended && !matches!(self.rest().last(), None | Some(b'\n' | b'\r')) {
            self.buffer[self.end] = b'\n';
            self.end += 1;
        }
        Ok(true)
    }

    /// Consumes lines while `skip` holds. The next is then the start of [`Input::rest`], whole.
    pub fn skip_lines(&mut self, mut skip: impl FnMut(&[u8]) -> bool) -> Result<()> {
        loop {
            let rest = self.rest();
            match line_len(rest) {
                Some(len) if skip(&rest[..len]) => self.consume(len),
                // A JSON array may be one line without end.
                None if rest.len() > WINDOW / 2 && !skip(rest) => return Ok(()),
                None if self.read_more()? => {}
                _ => return Ok(()),
            }
        }
    }

    /// Exchanges `buffer` for one that starts with whole rows, and returns their length.
    fn take(&mut self, cut: &Cut<'_>, buffer: &mut Vec<u8>) -> Result<usize> {
        let len = loop {
            self.read_more()?;
            if self.ended {
                self.buffer.copy_within(self.start..self.end, 0);
                (self.start, self.end) = (0, self.end - self.start);
                break self.end;
            } else if let Some(len) = cut(self.rest()) {
                break len;
            }
        };
        let (left, lines) = (self.end - len, count_lines(&self.buffer[..len]));
        buffer.resize(WINDOW.max(left.next_power_of_two()), 0);
        buffer[..left].copy_from_slice(&self.buffer[len..self.end]);
        std::mem::swap(buffer, &mut self.buffer);
        (self.end, self.line) = (left, self.line + lines);
        self.voice.progress.advance(len, lines).map(|()| len)
    }
}

/// Gives the length of the whole rows with which some bytes start, unless there are none.
pub type Cut<'a> = dyn Fn(&[u8]) -> Option<usize> + Sync + 'a;

/// Whole rows.
pub struct Chunk<'a> {
    pub bytes: &'a [u8],
    pub line: u64,
    pub first: bool,
    pub last: bool,
}

impl Chunk<'_> {
    /// The first line that is not UTF-8.
    pub fn foreign_line(&self) -> Option<u64> {
        let valid = simdutf8::compat::from_utf8(self.bytes).err()?.valid_up_to();
        Some(self.line + count_lines(&self.bytes[..valid]))
    }
}

/// Gives all the chunks of `input` to `read`, on a thread for each sink, with a state for each.
/// Returns the states and the number of lines, or the error that comes first in the text.
pub fn read_chunks<'p, S: Send>(
    mut input: Input<'_>,
    cut: &Cut<'_>,
    sinks: &mut [Sink<'p>],
    begin: impl Fn(&mut Sink<'p>) -> Result<S> + Sync,
    read: impl Fn(&mut S, &mut Sink<'p>, &Chunk<'_>) -> Result<()> + Sync,
) -> Result<(Vec<S>, u64)> {
    input.skip_lines(|_| false)?;
    let workers = if input.ended { 1 } else { sinks.len() };
    // With the number of chunks so far, until there are no more to take.
    let shared = Mutex::new((input, Some(0u64)));
    let work = |sink: &mut Sink<'p>, number: &mut u64| {
        let (mut state, mut buffer) = (begin(sink)?, Vec::new());
        loop {
            let mut guard = shared.lock().unwrap();
            let (input, next) = &mut *guard;
            let Some(taken) = next.take() else {
                return Ok(state);
            };
            *number = taken;
            let (line, len) = (input.line, input.take(cut, &mut buffer)?);
            let (first, last) = (taken == 0, input.ended);
            *next = (!last).then_some(taken + 1);
            drop(guard);
            read(
                &mut state,
                sink,
                &Chunk {
                    bytes: &buffer[..len],
                    line,
                    first,
                    last,
                },
            )?;
        }
    };
    let mut results = threads::each(&mut sinks[..workers], |sink| {
        let mut number = 0;
        let result: Result<S> = work(sink, &mut number);
        shared.lock().unwrap().1 = None;
        (number, result)
    });
    results.sort_by_key(|result| result.0);
    let states = results.into_iter().map(|it| it.1).collect::<Result<_>>()?;
    Ok((states, shared.into_inner().unwrap().0.line - 1))
}
