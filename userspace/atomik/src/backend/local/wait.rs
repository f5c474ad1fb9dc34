//! Waiting in the in-process backend. It sleeps on an eventfd, so that signals and `poll` work
//! as they do with the device.

use super::{
    lock,
    table::{Opening, USER},
    Engine,
};
use crate::{
    backend::{self, poll::readable},
    engine::{Condition, Event, Signal, Ticket, Wait},
};
use nix::{
    errno::Errno,
    sys::{
        eventfd::{EfdFlags, EventFd},
        socket::{
            send, shutdown, socketpair, AddressFamily, MsgFlags, Shutdown, SockFlag, SockType,
        },
    },
    Result,
};
use std::{
    os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd},
    sync::{Arc, Mutex},
};

pub(crate) struct Bell {
    event: Mutex<Option<Event>>,
    ringer: Ringer,
}

enum Ringer {
    /// Invariant: it is readable exactly while there is an event.
    Own(EventFd),
    /// A socket to another process, which reads a byte for each event. With an eventfd, that
    /// process could fill the counter and make a write block.
    Lent(OwnedFd),
}

impl Bell {
    fn with(ringer: Ringer) -> Arc<Self> {
        let event = Mutex::new(None);
        Arc::new(Self { event, ringer })
    }

    pub(super) fn new() -> Result<Arc<Self>> {
        let fd = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Self::with(Ringer::Own(fd)))
    }

    /// Also returns the other process's end.
    pub(super) fn to_lend() -> Result<(Arc<Self>, OwnedFd)> {
        let (family, flags) = (AddressFamily::Unix, SockFlag::SOCK_CLOEXEC);
        let (ours, theirs) = socketpair(family, SockType::Stream, None, flags)?;
        shutdown(ours.as_raw_fd(), Shutdown::Read)?;
        Ok((Self::with(Ringer::Lent(ours)), theirs))
    }

    fn fd(&self) -> BorrowedFd<'_> {
        match &self.ringer {
            Ringer::Own(fd) => fd.as_fd(),
            Ringer::Lent(fd) => fd.as_fd(),
        }
    }
}

// The eventfd's count stays tiny, so a write cannot fail, and a read only if it is 0 already. The
// socket is full only if its reader has not kept to the protocol.
impl Signal for Arc<Bell> {
    fn raise(&self, event: Event) {
        *lock(&self.event) = Some(event);
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        let _ = match &self.ringer {
            Ringer::Own(fd) => fd.write(1),
            Ringer::Lent(fd) => send(fd.as_raw_fd(), &[1], flags),
        };
    }

    fn clear(&self) {
        *lock(&self.event) = None;
        if let Ringer::Own(fd) = &self.ringer {
            let _ = fd.read();
        }
    }
}

pub(super) fn wait(
    engine: &Engine,
    addr: u32,
    condition: Condition,
    timeout_ns: u64,
) -> Result<u64> {
    if timeout_ns == 0 {
        return engine.look(addr, condition)?.ok_or(Errno::ETIMEDOUT);
    }
    let bell = Bell::new()?;
    let ticket = match engine.wait(addr, condition, USER, &bell)? {
        Wait::Met(state) => return Ok(state),
        Wait::Armed(ticket) => ticket,
    };
    let sleep = readable(bell.fd(), timeout_ns);
    if sleep.is_err() {
        engine.cancel(ticket);
    }
    // A wake-up that came just before the cancellation still counts.
    match *lock(&bell.event) {
        Some(Event::Met(state)) => Ok(state),
        Some(_) => Err(Errno::EIDRM),
        None => sleep.and(Err(Errno::ETIMEDOUT)),
    }
}

pub(super) struct Watch {
    opening: Arc<Opening>,
    ticket: Ticket,
    bell: Arc<Bell>,
}

impl Watch {
    pub(super) fn new(
        opening: Arc<Opening>,
        first: u32,
        count: u32,
        bell: Arc<Bell>,
    ) -> Result<Self> {
        let engine = opening.engine();
        let ticket = engine.watch(engine.span(first, count)?, USER, &bell)?;
        Ok(Self {
            opening,
            ticket,
            bell,
        })
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.fd()
    }
}

impl backend::Watch for Watch {
    fn take(&self) -> Result<bool> {
        Ok(self.opening.engine().rearm(self.ticket)?)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.opening.engine().cancel(self.ticket);
    }
}
