//! A client of the socket that shows replies as they are.

use redis_protocol::resp2::{
    decode::decode,
    types::{OwnedFrame, Resp2Frame},
};
use std::{
    io::{self, Read, Write},
    net::TcpStream,
    os::{fd::OwnedFd, unix::net::UnixStream},
    path::Path,
    time::Duration,
};

pub fn hex(value: u64) -> String {
    format!("{value:#018x}")
}

/// An error starts with `-`, and an array is its items with spaces between them.
fn show(frame: &OwnedFrame) -> String {
    match frame {
        OwnedFrame::Error(line) => format!("-{line}"),
        OwnedFrame::Integer(number) => number.to_string(),
        OwnedFrame::Array(items) => items.iter().map(show).collect::<Vec<_>>().join(" "),
        text => text.as_str().unwrap().into(),
    }
}

pub struct Client {
    pub stream: UnixStream,
    input: Vec<u8>,
}

impl Client {
    pub fn connect(path: &Path) -> Self {
        Self::new(UnixStream::connect(path).unwrap())
    }

    pub fn over_tcp(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self::new(OwnedFd::from(stream).into())
    }

    fn new(stream: UnixStream) -> Self {
        let limit = Some(Duration::from_secs(120));
        stream.set_read_timeout(limit).unwrap();
        let input = Vec::new();
        Self { stream, input }
    }

    /// Sends a request for each line.
    pub fn send(&mut self, lines: &str) -> io::Result<()> {
        let mut output = Vec::new();
        for line in lines.lines() {
            write!(output, "*{}\r\n", line.split(' ').count())?;
            for word in line.split(' ') {
                write!(output, "${}\r\n{word}\r\n", word.len())?;
            }
        }
        self.stream.write_all(&output)
    }

    /// `None` once the daemon has hung up.
    pub fn reply(&mut self) -> Option<String> {
        loop {
            if let Some((frame, len)) = decode(&self.input).unwrap() {
                self.input.drain(..len);
                return Some(show(&frame));
            }
            let mut chunk = [0; 4096];
            match self.stream.read(&mut chunk) {
                Ok(0) => return None,
                Err(error) if error.kind() == io::ErrorKind::ConnectionReset => return None,
                len => self.input.extend(&chunk[..len.unwrap()]),
            }
        }
    }

    /// Returns the reply to the last line.
    pub fn try_call(&mut self, lines: &str) -> Option<String> {
        self.send(lines).ok()?;
        lines.lines().try_fold(String::new(), |_, _| self.reply())
    }

    #[track_caller]
    pub fn call(&mut self, lines: &str) -> String {
        self.try_call(lines).expect("the daemon hung up")
    }

    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.call(line), "OK", "{line}");
    }

    /// The reply must be an error that starts with `start`.
    #[track_caller]
    pub fn refused(&mut self, lines: &str, start: &str) {
        let reply = self.call(lines);
        assert!(reply.starts_with(&format!("-{start}")), "{lines}: {reply}");
    }

    /// Makes one batch of the requests.
    #[track_caller]
    pub fn batch(&mut self, requests: impl Iterator<Item = String>) -> String {
        let requests: String = requests.map(|request| request + "\n").collect();
        let reply = self.call(&format!("MULTI\n{requests}EXEC"));
        assert!(!reply.starts_with('-'), "{reply}");
        reply
    }

    pub fn accum(&mut self, table: &str, deltas: &[(u32, u64)]) {
        let request = |(addr, delta): &_| format!("ACCUM {table} {addr} {delta}");
        for chunk in deltas.chunks(4096) {
            self.batch(chunk.iter().map(request));
        }
    }

    pub fn states(&mut self, table: &str, addresses: impl Iterator<Item = u32>) -> Vec<u64> {
        let reply = self.batch(addresses.map(|addr| format!("READ {table} {addr}")));
        let value = |text: &str| u64::from_str_radix(&text[2..], 16).unwrap();
        reply.split(' ').map(value).collect()
    }
}
