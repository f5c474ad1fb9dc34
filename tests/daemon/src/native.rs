//! A client of the library's own protocol that sends whatever it is told to.

use crate::daemon::Daemon;
use atomik_testkit::uapi::*;
use nix::sys::socket::{recvmsg, ControlMessageOwned, MsgFlags};
use std::{
    io::{self, IoSliceMut, Read, Write},
    os::{
        fd::{AsRawFd, FromRawFd, OwnedFd},
        unix::net::UnixStream,
    },
    time::Duration,
};

pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_ne_bytes()).collect()
}

pub fn argument_size(number: u32) -> usize {
    (number >> 16) as usize & 0x3FFF
}

/// Fills `bytes`, and returns the descriptor that came with them.
#[allow(unsafe_code)]
fn receive(mut stream: &UnixStream, bytes: &mut [u8]) -> io::Result<Option<OwnedFd>> {
    let (mut room, mut parts) = (nix::cmsg_space!(i32), [IoSliceMut::new(bytes)]);
    let flags = MsgFlags::MSG_CMSG_CLOEXEC;
    let message = recvmsg::<()>(stream.as_raw_fd(), &mut parts, Some(&mut room), flags)?;
    let fd = message.cmsgs()?.find_map(|control| match control {
        // SAFETY: The descriptor is new, and nothing else owns it.
        ControlMessageOwned::ScmRights(fds) => Some(unsafe { OwnedFd::from_raw_fd(fds[0]) }),
        _ => None,
    });
    let len = message.bytes;
    stream.read_exact(&mut bytes[len..]).map(|()| fd)
}

pub struct Session(pub UnixStream);

pub struct Channel(pub UnixStream);

pub struct Reply {
    pub errno: i32,
    pub args: Vec<u8>,
    pub fd: Option<OwnedFd>,
}

impl Session {
    pub fn begin(daemon: &Daemon) -> Self {
        let mut client = daemon.client();
        client.ok("NATIVE 1");
        Self(client.stream)
    }

    pub fn channel(&self) -> Channel {
        (&self.0).write_all(&[0]).unwrap();
        let stream = UnixStream::from(receive(&self.0, &mut [0]).unwrap().unwrap());
        stream
            .set_read_timeout(Some(Duration::from_secs(120)))
            .unwrap();
        Channel(stream)
    }
}

impl Channel {
    /// `args` is cut or padded to the call's size.
    pub fn send(&self, number: u32, args: &[u8], array: &[u8]) -> io::Result<()> {
        let mut request = [&words(&[number, array.len() as u32]), args].concat();
        request.resize(8 + argument_size(number), 0);
        (&self.0).write_all(&[&request, array].concat())
    }

    pub fn call(&self, number: u32, args: &[u8], array: &[u8]) -> io::Result<Reply> {
        self.send(number, args, array)?;
        self.reply(number)
    }

    pub fn reply(&self, number: u32) -> io::Result<Reply> {
        let mut header = vec![0; 8 + argument_size(number)];
        let fd = receive(&self.0, &mut header)?;
        let word = |at: usize| u32::from_ne_bytes(header[at..at + 4].try_into().unwrap());
        (&self.0).read_exact(&mut vec![0; word(4) as usize])?;
        let (errno, args) = (word(0) as i32, header[8..].into());
        Ok(Reply { errno, args, fd })
    }

    /// Opens a named table for writing, and returns its id.
    pub fn open(&self, name: &str) -> u32 {
        let mut args = name.as_bytes().to_vec();
        args.resize(64, 0);
        args.extend(words(&[ATOMIK_NAMED_WRITE]));
        let reply = self.call(ATOMIK_IOC_OPEN_NAMED, &args, &[]).unwrap();
        assert_eq!(reply.errno, 0);
        u32::from_ne_bytes(reply.args[84..88].try_into().unwrap())
    }
}
