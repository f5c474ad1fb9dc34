//! The replies that wait for a client.
//!
//! Apart from HELLO's and those of subscriptions, each is the same in versions 2 and 3 of the protocol.

use bytes::BytesMut;
use redis_protocol::resp2::{encode::encode_borrowed, types::BorrowedFrame as Frame};
use std::fmt::{Display, Write};

#[derive(Default)]
pub struct Replies {
    pub bytes: BytesMut,
    /// Whether the client has asked for version 3.
    pub resp3: bool,
}

impl Replies {
    fn push(&mut self, frame: &Frame<'_>) {
        let start = self.bytes.len();
        self.bytes.resize(start + frame.encode_len(false), 0);
        encode_borrowed(&mut self.bytes[start..], frame, false).expect("it has room");
    }

    pub fn status(&mut self, word: &str) {
        self.push(&Frame::SimpleString(word.as_bytes()));
    }

    pub fn error(&mut self, code: &str, message: impl Display) {
        let line = format!("{code} {message:#}").replace(char::is_control, " ");
        self.push(&Frame::Error(&line));
    }

    pub fn text(&mut self, text: impl AsRef<[u8]>) {
        self.push(&Frame::BulkString(text.as_ref()));
    }

    pub fn text_or_null(&mut self, text: Option<&str>) {
        match text {
            Some(text) => self.text(text),
            None if self.resp3 => self.bytes.extend(b"_\r\n"),
            None => self.push(&Frame::Null),
        }
    }

    pub fn integer(&mut self, number: u32) {
        self.push(&Frame::Integer(number.into()));
    }

    /// As text, since the protocol's integers are signed and many clients round them to 53 bits.
    pub fn value(&mut self, value: u64) {
        self.text(format!("{value:#018x}"));
    }

    /// The value if there is one, and else OK.
    pub fn outcome(&mut self, value: Option<u64>) {
        match value {
            Some(value) => self.value(value),
            None => self.status("OK"),
        }
    }

    /// For a new replicated table, with the reason if it has not caught up.
    pub fn created(&mut self, problem: Option<String>) {
        match problem.map(|problem| problem.replace(char::is_control, " ")) {
            Some(problem) => self.status(&format!("OK but not in step: {problem}")),
            None => self.status("OK"),
        }
    }

    /// Makes one array of the next `len` replies.
    pub fn array(&mut self, len: usize) {
        let _ = write!(self.bytes, "*{len}\r\n");
    }

    /// Makes one message of a subscription out of the next `len` replies.
    pub fn push_message(&mut self, len: usize) {
        let _ = write!(
            self.bytes,
            "{}{len}\r\n",
            if self.resp3 { '>' } else { '*' }
        );
    }

    /// Makes one map of the next `len` pairs of replies. Version 3 only.
    pub fn map(&mut self, len: usize) {
        let _ = write!(self.bytes, "%{len}\r\n");
    }
}
