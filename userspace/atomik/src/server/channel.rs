//! One channel's requests, in and out.

use super::{calls, host::shortage, lent, Cost, Lease, Session};
use crate::{
    backend::socket::{
        plain::{bytes, bytes_mut, Plain},
        wire::{self, Header, GONE},
    },
    uapi::*,
};
use nix::{errno::Errno, Result};
use std::{
    io::{self, BufReader, Read},
    os::{fd::BorrowedFd, unix::net::UnixStream},
    slice,
    sync::Arc,
};

/// Up to this many bytes of work need no lease; the channel's own covers them.
const SMALL: usize = 8 << 10;

/// Its methods fail with [`GONE`] if the channel is of no more use.
pub(super) struct Channel<'a> {
    pub(super) session: &'a Session,
    pub(super) stream: &'a Arc<UnixStream>,
    reader: BufReader<&'a UnixStream>,
    /// What has not been read of the present request's array.
    unread: usize,
    /// For the memory of the present request and its reply.
    leases: Vec<Lease>,
}

impl Channel<'_> {
    fn read<T: Plain>(&mut self) -> Result<T> {
        let mut value = T::default();
        let read = self
            .reader
            .read_exact(bytes_mut(slice::from_mut(&mut value)));
        read.map(|()| value).map_err(|_| GONE)
    }

    /// Sleeps until a request comes, and returns its number.
    pub(super) fn next(&mut self) -> Result<u32> {
        self.leases.clear();
        let [number, len] = self.read::<Header>()?;
        self.unread = len as usize;
        Ok(number)
    }

    pub(super) fn argument<A: Plain>(&mut self) -> Result<A> {
        self.read()
    }

    /// Asks for this much memory, until the next request.
    pub(super) fn afford(&mut self, bytes: usize) -> Result<()> {
        if bytes > SMALL {
            let cost = Cost {
                bytes,
                ..Cost::default()
            };
            self.leases.push(self.session.reserve(cost)?);
        }
        Ok(())
    }

    /// Room for `count` elements, of which the call will make `copies` in all.
    pub(super) fn room<T: Plain>(&mut self, count: u32, copies: usize) -> Result<Vec<T>> {
        let (count, mut room) = (count as usize, Vec::new());
        self.afford(count.saturating_mul(copies * size_of::<T>()))?;
        room.try_reserve_exact(count).map_err(|_| Errno::ENOMEM)?;
        room.resize(count, T::default());
        Ok(room)
    }

    pub(super) fn has_array(&self) -> bool {
        self.unread > 0
    }

    /// The request's array, which must have `count` elements.
    pub(super) fn array<T: Plain>(&mut self, count: u32, copies: usize) -> Result<Vec<T>> {
        if (count as usize).checked_mul(size_of::<T>()) != Some(self.unread) {
            return Err(Errno::EINVAL);
        }
        let mut array = self.room(count, copies)?;
        self.unread = 0;
        let read = self.reader.read_exact(bytes_mut(&mut array));
        read.map(|()| array).map_err(|_| GONE)
    }

    /// Passes over what the call has not read, so that a refused request costs no more than itself.
    pub(super) fn skip(&mut self) -> Result<()> {
        let len = std::mem::take(&mut self.unread) as u64;
        if len > 0 && io::copy(&mut (&mut self.reader).take(len), &mut io::sink()).ok() != Some(len)
        {
            return Err(GONE);
        }
        Ok(())
    }

    pub(super) fn reply<A: Plain>(
        &mut self,
        args: &A,
        outcome: Result<&[u8]>,
        fd: Option<BorrowedFd<'_>>,
    ) -> Result<()> {
        self.skip()?;
        reply(self.stream, args, outcome, fd)
    }

    /// Reads a call's argument, and replies with what `call` makes of it.
    pub(super) fn answer<A: Plain, T: Plain>(
        &mut self,
        call: impl FnOnce(&mut Self, &mut A) -> Result<Vec<T>>,
    ) -> Result<()> {
        let mut args = self.argument()?;
        let outcome = call(self, &mut args);
        self.reply(&args, outcome.as_deref().map(bytes).map_err(|&e| e), None)
    }

    /// As [`Channel::answer`], for a reply with no array.
    pub(super) fn confirm<A: Plain>(
        &mut self,
        call: impl FnOnce(&mut Self, &mut A) -> Result<()>,
    ) -> Result<()> {
        self.answer(|channel, args| call(channel, args).map(|()| Vec::<u8>::new()))
    }

    /// Refuses a call that is not known, so that a later client can ask whether it is.
    pub(super) fn refuse(&mut self, number: u32) -> Result<()> {
        let mut args = vec![0; wire::argument_size(number)];
        self.reader.read_exact(&mut args).map_err(|_| GONE)?;
        self.skip()?;
        let header: Header = [Errno::ENOTTY as u32, 0];
        wire::send_parts(
            self.stream,
            &mut [bytes(&header), &args].map(io::IoSlice::new),
            None,
        )
    }
}

pub(super) fn reply<A: Plain>(
    stream: &UnixStream,
    args: &A,
    outcome: Result<&[u8]>,
    fd: Option<BorrowedFd<'_>>,
) -> Result<()> {
    match outcome {
        Ok(array) => wire::send(stream, 0, args, array, fd),
        Err(GONE) => Err(GONE),
        Err(errno) => wire::send(stream, shortage(errno) as u32, args, &[], None),
    }
}

/// Returns when the channel closes, or its lane or watch does.
pub(super) fn serve(session: &Session, stream: &Arc<UnixStream>) {
    let channel = &mut Channel {
        session,
        stream,
        reader: BufReader::with_capacity(1024, stream),
        unread: 0,
        leases: Vec::new(),
    };
    let mut waiting = None;
    while let Ok(number) = channel.next() {
        // Whatever comes next ends a wait, whose reply then goes first.
        drop(waiting.take());
        let served = match number {
            ATOMIK_IOC_WAIT => calls::wait(channel).map(|begun| waiting = begun),
            wire::CANCEL => channel.skip(),
            ATOMIK_IOC_OPEN_LANE => lent::lane(channel),
            ATOMIK_IOC_OPEN_VIEW => lent::view(channel),
            ATOMIK_IOC_OPEN_WATCH => lent::watch(channel),
            _ => calls::answer(channel, number),
        };
        if served.is_err() {
            break;
        }
    }
}
