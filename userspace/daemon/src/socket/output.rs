//! The replies that a client has not taken yet.
//!
//! Many clients write a whole pipeline before they read, and send it again if the daemon stops
//! reading or hangs up. So replies pile up for as long as the budget allows. After that, requests
//! are still read, and refused; those replies are all alike, and only counted.

use crate::budget::{Account, Charge, Resource};
use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
};
use tokio::net::UnixStream;

/// The size of a piece. One is part of what a connection costs.
pub const PIECE: usize = 16 << 10;

const REFUSAL: &[u8] = b"-ERR out of memory for replies that you have not read, so this request \
    was not carried out: send shorter pipelines, or raise atomikd's --memory\r\n";

pub struct Output {
    pieces: VecDeque<Vec<u8>>,
    /// How much of the first piece has been sent.
    sent: usize,
    /// How many refusals follow the pieces.
    refusals: u64,
    /// From the first refusal until the client has taken every reply.
    pub refusing: bool,
    charge: Charge,
}

impl Output {
    pub fn new(account: &Account) -> Self {
        Self {
            pieces: VecDeque::new(),
            sent: 0,
            refusals: 0,
            refusing: false,
            charge: account.nothing(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.pieces.is_empty() && self.refusals == 0
    }

    pub fn backlog(&self) -> usize {
        self.pieces.len().saturating_sub(1) * PIECE
    }

    /// Whether there is memory for another turn's replies.
    pub fn has_room(&mut self) -> bool {
        self.pieces.is_empty()
            || self
                .charge
                .set(Resource::Backlog, self.backlog() + 2 * PIECE)
                .is_ok()
    }

    pub fn refuse(&mut self) {
        self.refusals += 1;
    }

    fn keep(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.pieces.back_mut() {
                Some(last) if last.len() < PIECE => {
                    let (now, later) = bytes.split_at(bytes.len().min(PIECE - last.len()));
                    last.extend(now);
                    bytes = later;
                }
                _ => self.pieces.push_back(Vec::with_capacity(PIECE)),
            }
        }
    }

    /// Sends what the socket takes at once, and keeps the rest.
    pub fn push(&mut self, stream: &UnixStream, bytes: &[u8]) -> io::Result<()> {
        let direct = self.is_empty() && !bytes.is_empty();
        let taken = if direct { write(stream, bytes)? } else { 0 };
        self.keep(&bytes[taken..]);
        self.charge.force(Resource::Backlog, self.backlog());
        Ok(())
    }

    /// Returns once the socket has taken some more. It must not be empty.
    pub async fn send_some(&mut self, stream: &UnixStream) -> io::Result<()> {
        if self.pieces.is_empty() {
            let count = self.refusals.min((PIECE / REFUSAL.len()) as u64);
            (0..count).for_each(|_| self.keep(REFUSAL));
            self.refusals -= count;
        }
        let Some(first) = self.pieces.front() else {
            return Ok(());
        };
        let before = self.sent;
        while self.sent == before {
            stream.writable().await?;
            self.sent += write(stream, &first[self.sent..])?;
        }
        if self.sent == first.len() {
            self.pieces.pop_front();
            self.sent = 0;
            self.charge.force(Resource::Backlog, self.backlog());
        }
        if self.is_empty() {
            self.refusing = false;
            self.pieces.shrink_to(4);
        }
        Ok(())
    }
}

fn write(stream: &UnixStream, bytes: &[u8]) -> io::Result<usize> {
    match stream.try_write(bytes) {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
        written => written,
    }
}
