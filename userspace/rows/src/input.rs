//! A window on the input that grows to hold its longest row.

use super::{progress::Progress, split};
use anyhow::{ensure, Result};
use encoding_rs::Encoding;
use std::io::{ErrorKind, Read};

const WINDOW: usize = 128 << 10;
const MAX_ROW: usize = 256 << 20;

pub struct Input {
    source: Box<dyn Read + Send>,
    buffer: Vec<u8>,
    /// The unread bytes are `buffer[start..end]`.
    start: usize,
    end: usize,
    ended: bool,
    /// The number of the line at `start`.
    pub line: u64,
    /// Whether all so far was UTF-8.
    utf8: bool,
    pub progress: Progress,
}

impl Input {
    pub fn new(source: Box<dyn Read + Send>, progress: Progress) -> Self {
        Self {
            source,
            buffer: vec![0; WINDOW],
            start: 0,
            end: 0,
            ended: false,
            line: 1,
            utf8: true,
            progress,
        }
    }

    #[inline]
    pub fn rest(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    #[inline]
    pub fn consume(&mut self, extent: split::Extent) {
        self.start += extent.bytes;
        self.line += extent.lines;
    }

    /// Makes [`Input::rest`] longer, or returns false. It adds a line feed to the end of the input.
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
        // All of the buffer, so that a long row is not parsed again for each piece of it.
        while self.end < self.buffer.len() && !self.ended {
            let count = match self.source.read(&mut self.buffer[self.end..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                count => count?,
            };
            if count == 0 {
                (self.buffer[self.end], self.ended) = (b'\n', true);
            }
            self.end += count.max(1);
            self.progress.advance(count, self.line - 1);
        }
        self.check_encoding();
        Ok(true)
    }

    fn check_encoding(&mut self) {
        let (valid, rest) = (self.rest()).split_at(Encoding::utf8_valid_up_to(self.rest()));
        // The window may end within a character.
        if self.utf8 && rest.len() > if self.ended { 0 } else { 3 } {
            let line = self.line + valid.iter().filter(|&&byte| byte == b'\n').count() as u64;
            self.utf8 = false;
            self.progress.warn(
                line,
                "this is not UTF-8, so it matches only text in the same encoding. To compare it \
                 with UTF-8, convert it, as in `iconv -f WINDOWS-1252 -t UTF-8`",
            );
        }
    }

    /// The extent of the next line, which is then the start of [`Input::rest`].
    pub fn next_line(&mut self) -> Result<Option<split::Extent>> {
        loop {
            let line = split::line(self.rest());
            if line.is_some() || !self.read_more()? {
                return Ok(line);
            }
        }
    }

    pub fn skip_blank_lines(&mut self) -> Result<()> {
        self.skip_lines(|line| line.trim_ascii().is_empty())
    }

    pub fn skip_lines(&mut self, mut skip: impl FnMut(&[u8]) -> bool) -> Result<()> {
        while let Some(line) = self.next_line()? {
            if !skip(&self.rest()[..line.bytes]) {
                break;
            }
            self.consume(line);
        }
        Ok(())
    }
}
