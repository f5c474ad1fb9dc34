//! A socket that carries one call at a time.

use super::{
    plain::{bytes_mut, Plain},
    wire::{self, Header, GONE},
};
use nix::{errno::Errno, Result};
use std::{
    io::IoSliceMut,
    os::{fd::OwnedFd, unix::net::UnixStream},
    slice,
};

/// No reply's array is longer.
const MAX_ARRAY: usize = 1 << 28;

pub(super) struct Channel(pub(super) UnixStream);

impl Channel {
    pub(super) fn send<A: Plain>(&self, number: u32, args: &A, array: &[u8]) -> Result<()> {
        debug_assert_eq!(wire::argument_size(number), size_of::<A>());
        wire::send(&self.0, number, args, array, None)
    }

    /// Takes a reply up to its array, and what has come of that into `room`. Returns the array's
    /// length, and how much of it that was.
    fn begin<A: Plain>(
        &self,
        args: &mut A,
        room: &mut [u8],
        fd: Option<&mut Option<OwnedFd>>,
    ) -> Result<(usize, usize)> {
        let (mut header, fixed) = (Header::default(), size_of::<Header>() + size_of::<A>());
        let parts = [
            bytes_mut(&mut header),
            bytes_mut(slice::from_mut(args)),
            room,
        ];
        let received = wire::receive(&self.0, &mut parts.map(IoSliceMut::new), fixed, fd)?;
        match header {
            [0, len] => Ok((len as usize, received - fixed)),
            [errno, 0] => Err(Errno::from_raw(errno as i32)),
            _ => Err(GONE),
        }
    }

    fn fill(&self, room: &mut [u8]) -> Result<()> {
        let len = room.len();
        wire::receive(&self.0, &mut [IoSliceMut::new(room)], len, None).map(drop)
    }

    /// Takes a reply whose array fills `out`.
    pub(super) fn receive<A: Plain>(&self, args: &mut A, out: &mut [u8]) -> Result<()> {
        match self.begin(args, out, None)? {
            (len, early) if len == out.len() => self.fill(&mut out[early..]),
            _ => Err(GONE),
        }
    }

    /// Makes a call whose reply has no array.
    pub(super) fn call<A: Plain>(&self, number: u32, args: &mut A, array: &[u8]) -> Result<()> {
        self.send(number, args, array)?;
        self.receive(args, &mut [])
    }

    /// Makes a call whose reply has an array of any length.
    pub(super) fn fetch<A: Plain, T: Plain>(&self, number: u32, args: &mut A) -> Result<Vec<T>> {
        self.send(number, args, &[])?;
        let (len, _) = self.begin(args, &mut [], None)?;
        if len > MAX_ARRAY || len % size_of::<T>() != 0 {
            return Err(GONE);
        }
        let mut array = vec![T::default(); len / size_of::<T>()];
        self.fill(bytes_mut(&mut array)).map(|()| array)
    }

    /// Makes a call whose reply brings a descriptor.
    pub(super) fn open<A: Plain>(&self, number: u32, args: &mut A) -> Result<OwnedFd> {
        let mut fd = None;
        self.send(number, args, &[])?;
        self.begin(args, &mut [], Some(&mut fd))?;
        // The kernel drops one for which this process has no room.
        fd.ok_or(Errno::EMFILE)
    }
}
