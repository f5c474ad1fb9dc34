//! The client of `atomikd`'s socket, which `ATOMIK_SOCKET` names.

use anyhow::{anyhow, bail, Context, Result};
use redis_protocol::resp2::{decode::decode, encode::encode, types::Resp2Frame};
use std::{
    env, fmt,
    io::{Read, Write},
    os::unix::net::UnixStream,
    path::PathBuf,
};

pub use redis_protocol::resp2::types::OwnedFrame as Reply;

/// An error that the daemon has replied with.
#[derive(Debug)]
pub struct Refusal {
    pub code: String,
    pub message: String,
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

pub fn path() -> Option<PathBuf> {
    let path = env::var_os("ATOMIK_SOCKET")?;
    (!path.is_empty()).then(|| path.into())
}

pub fn strange() -> anyhow::Error {
    anyhow!("the reply makes no sense: check that ATOMIK_SOCKET is the socket of an atomikd")
}

/// The value in a reply, if it has one.
pub fn value(reply: &Reply) -> Result<Option<u64>> {
    match reply {
        Reply::SimpleString(_) => Ok(None),
        Reply::BulkString(_) => {
            let value = reply.as_str().map(crate::parse::value);
            value.and_then(Result::ok).map(Some).ok_or_else(strange)
        }
        _ => Err(strange()),
    }
}

pub struct Socket {
    stream: UnixStream,
    input: Vec<u8>,
}

impl Socket {
    /// `None` if `ATOMIK_SOCKET` is not set.
    pub fn connect() -> Result<Option<Self>> {
        let Some(path) = path() else { return Ok(None) };
        let stream = UnixStream::connect(&path).with_context(|| {
            format!(
                "cannot connect to ATOMIK_SOCKET, {path:?}; check that atomikd runs and that you \
                 may write to its socket, or unset it to use /dev/atomik"
            )
        })?;
        let input = Vec::new();
        Ok(Some(Self { stream, input }))
    }

    pub fn call(&mut self, words: Vec<String>) -> Result<Reply> {
        self.pipeline(&[words])
    }

    /// Sends all the requests. Returns the last reply, or the first [`Refusal`].
    pub fn pipeline(&mut self, requests: &[Vec<String>]) -> Result<Reply> {
        let mut output = Vec::new();
        for words in requests {
            let words = words.iter().map(|word| word.clone().into_bytes());
            let frame = Reply::Array(words.map(Reply::BulkString).collect());
            let start = output.len();
            output.resize(start + frame.encode_len(false), 0);
            encode(&mut output[start..], &frame, false)?;
        }
        // If the daemon has hung up, it may first have said why.
        let _ = self.stream.write_all(&output);
        let mut replies = requests.iter().map(|_| self.reply());
        replies.try_fold(Reply::Null, |_, reply| reply)
    }

    fn reply(&mut self) -> Result<Reply> {
        let mut chunk = [0; 1 << 14];
        loop {
            if let Some((reply, len)) = decode(&self.input).map_err(|_| strange())? {
                self.input.drain(..len);
                let Reply::Error(line) = reply else {
                    return Ok(reply);
                };
                let (code, message) = line.split_once(' ').ok_or_else(strange)?;
                let (code, message) = (code.into(), message.into());
                bail!(Refusal { code, message });
            }
            match self.stream.read(&mut chunk) {
                Ok(len @ 1..) => self.input.extend(&chunk[..len]),
                _ => bail!(
                    "atomikd closed the connection before it replied: read the table to see \
                     whether the command took effect"
                ),
            }
        }
    }
}
