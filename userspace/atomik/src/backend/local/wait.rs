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
    sys::eventfd::{EfdFlags, EventFd},
    Result,
};
use std::{
    os::fd::{AsFd, BorrowedFd},
    sync::{Arc, Mutex},
};

/// Invariant: `fd` is readable exactly while `event` is `Some`.
pub(crate) struct Bell {
    event: Mutex<Option<Event>>,
    fd: EventFd,
}

impl Bell {
    fn new() -> Result<Arc<Self>> {
        let fd = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        Ok(Arc::new(Self {
            event: Mutex::new(None),
            fd,
        }))
    }
}

// The eventfd's count stays tiny, so a write cannot fail, and a read only if it is 0 already.
impl Signal for Arc<Bell> {
    fn raise(&self, event: Event) {
        *lock(&self.event) = Some(event);
        let _ = self.fd.write(1);
    }

    fn clear(&self) {
        *lock(&self.event) = None;
        let _ = self.fd.read();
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
    let sleep = readable(bell.fd.as_fd(), timeout_ns);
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
    pub(super) fn new(opening: Arc<Opening>, first: u32, count: u32) -> Result<Self> {
        let (engine, bell) = (opening.engine(), Bell::new()?);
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
        self.bell.fd.as_fd()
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
