//! Splitting a client's bytes into requests.
//!
//! The protocol lets a request nest without end and announce any length, and `redis_protocol`
//! would follow it. So that crate is given one word at a time, within these limits.

use redis_protocol::resp2::{decode::decode_range, types::RangeFrame};

/// More than any command has.
const MAX_WORDS: usize = 16;
/// In bytes; also of an inline request.
const MAX_WORD: usize = 512;
/// Of a line such as `$512`, with its end.
const MAX_HEADER: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// More bytes may complete the request.
    Incomplete,
    /// None will, and there is no telling where the next request starts.
    Refused(&'static str),
}

const MALFORMED: Stop = Stop::Refused("a request must be an array of bulk strings");
const TOO_MANY: Stop = Stop::Refused("a request has at most 16 words: for a batch, use MULTI");
const TOO_LONG: Stop = Stop::Refused("a word, or an inline request, has at most 512 bytes");

#[derive(Default)]
pub struct Request<'a> {
    words: [&'a [u8]; MAX_WORDS],
    count: usize,
}

/// The length that a header announces, and the bytes after the header.
fn announced(bytes: &[u8], limit: usize, excess: Stop) -> Result<(usize, &[u8]), Stop> {
    let mut length = 0;
    for (index, &byte) in bytes.iter().enumerate().skip(1) {
        match (byte, bytes.get(index + 1)) {
            (b'0'..=b'9', _) if index < MAX_HEADER - 2 => {
                length = length * 10 + usize::from(byte - b'0');
            }
            (b'\r', Some(b'\n')) if index > 1 => return Ok((length, &bytes[index + 2..])),
            (b'\r', None) => break,
            _ => return Err(MALFORMED),
        }
        if length > limit {
            return Err(excess);
        }
    }
    Err(Stop::Incomplete)
}

impl<'a> Request<'a> {
    pub fn words(&self) -> &[&'a [u8]] {
        &self.words[..self.count]
    }

    /// Reads the first request in `bytes`, and returns the rest.
    pub fn read(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], Stop> {
        self.count = 0;
        if bytes.first() != Some(&b'*') {
            return self.read_inline(bytes);
        }
        let (count, mut rest) = announced(bytes, MAX_WORDS, TOO_MANY)?;
        for word in &mut self.words[..count] {
            if rest.first().is_some_and(|&kind| kind != b'$') {
                return Err(MALFORMED);
            }
            announced(rest, MAX_WORD, TOO_LONG)?;
            (*word, rest) = match decode_range(rest) {
                Ok(None) => return Err(Stop::Incomplete),
                Ok(Some((RangeFrame::BulkString((start, end)), used)))
                    if rest[end..used] == *b"\r\n" =>
                {
                    (&rest[start..end], &rest[used..])
                }
                _ => return Err(MALFORMED),
            };
        }
        self.count = count;
        Ok(rest)
    }

    /// A line of words, as typed into `nc`.
    fn read_inline(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], Stop> {
        let start = &bytes[..bytes.len().min(MAX_WORD + 1)];
        let end = start.iter().position(|&byte| byte == b'\n');
        let line = &start[..end.unwrap_or(start.len())];
        let text = |byte: &u8| !byte.is_ascii_control() || byte.is_ascii_whitespace();
        if !line.iter().all(text) {
            return Err(MALFORMED);
        }
        if line.len() > MAX_WORD {
            return Err(TOO_LONG);
        }
        let end = end.ok_or(Stop::Incomplete)?;
        for word in line.split(u8::is_ascii_whitespace) {
            if !word.is_empty() {
                *self.words.get_mut(self.count).ok_or(TOO_MANY)? = word;
                self.count += 1;
            }
        }
        Ok(&bytes[end + 1..])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stop(bytes: &[u8]) -> Option<Stop> {
        Request::default().read(bytes).err()
    }

    #[test]
    fn a_request_is_incomplete_until_its_last_byte() {
        for whole in ["*2\r\n$4\r\nECHO\r\n$2\r\nhi\r\n", " ECHO \t hi\r\n"] {
            for len in 0..whole.len() {
                assert_eq!(stop(&whole.as_bytes()[..len]), Some(Stop::Incomplete));
            }
            let (bytes, mut request) = (format!("{whole}next"), Request::default());
            assert_eq!(request.read(bytes.as_bytes()), Ok(&b"next"[..]));
            assert_eq!(request.words(), [&b"ECHO"[..], b"hi"]);
        }
    }

    #[test]
    fn limits_hold_to_the_byte_and_need_no_more_input() {
        let word = |len| format!("*1\r\n${len}\r\n{}\r\n", "x".repeat(len));
        assert_eq!(stop(word(512).as_bytes()), None);
        assert_eq!(stop(b"*1\r\n$513"), Some(TOO_LONG));
        let words = format!("*16\r\n{}", "$0\r\n\r\n".repeat(16));
        assert_eq!(stop(words.as_bytes()), None);
        assert_eq!(stop(b"*17"), Some(TOO_MANY));
        assert_eq!(stop(("x ".repeat(17) + "\n").as_bytes()), Some(TOO_MANY));
        assert_eq!(stop(("x".repeat(512) + "\n").as_bytes()), None);
        assert_eq!(stop("x".repeat(513).as_bytes()), Some(TOO_LONG));
    }

    #[test]
    fn only_arrays_of_bulk_strings_pass() {
        for bytes in [
            "*1\r\n*",
            "*1\r\n:1\r\n",
            "*-1\r\n",
            "*\r\n",
            "*1\n",
            "*0000000",
            "*1\r\n$-1\r\n",
            "*1\r\n$1\r\nabcd",
            "\x16\x03\x01",
        ] {
            assert_eq!(stop(bytes.as_bytes()), Some(MALFORMED), "{bytes:?}");
        }
    }
}
