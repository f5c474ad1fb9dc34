// SPDX-License-Identifier: GPL-2.0

//! WAIT, and the descriptors of OPEN_WATCH.

use super::{handle::Handle, require, OpenFile};
use crate::{
    engine::{Condition, Event, Signal, Ticket, Wait},
    sys::{self, errno, user, user::InOut, Caller, FileOps, Poller, Sleep, WaitQueue},
    uapi::*,
};
use kernel::{
    bindings::{POLLERR, POLLHUP, POLLIN, POLLRDNORM},
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc,
    },
};

const QUIET: u32 = 0;
const RAISED: u32 = 1;
const REMOVED: u32 = 2;

/// Where a waiter sleeps, and learns why it woke without taking the table's lock.
#[pin_data]
pub(super) struct Sleeper {
    status: Atomic<u32>,
    /// For WAIT, once `status` is `RAISED`: the state that met the condition.
    state: Atomic<u64>,
    #[pin]
    queue: WaitQueue,
}

impl Sleeper {
    fn new() -> Result<Arc<Self>> {
        let sleeper = pin_init!(Self {
            status: Atomic::new(QUIET),
            state: Atomic::new(0),
            queue <- WaitQueue::new(),
        });
        Arc::pin_init(sleeper, sys::CHARGED)
    }

    fn sleep(&self, timeout_ns: u64) -> Sleep {
        let woken = || self.status.load(Relaxed) != QUIET;
        self.queue.sleep_until(timeout_ns, woken)
    }
}

impl Signal for Arc<Sleeper> {
    fn raise(&self, event: Event) {
        if let Event::Met(state) = event {
            self.state.store(state, Relaxed);
        }
        let removed = event == Event::Removed;
        self.status
            .store(if removed { REMOVED } else { RAISED }, Release);
        self.queue.wake_all();
    }

    fn clear(&self) {
        self.status.store(QUIET, Relaxed);
    }
}

impl OpenFile {
    pub(super) fn wait(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_wait_args>::read_writable(argument)?;
        require(args.flags & !ATOMIK_WAIT_DIFFERS == 0 && args._pad == 0)?;
        let condition = Condition {
            value: args.value,
            mask: args.mask,
            differs: args.flags != 0,
        };
        let handle = self.tables.get(args.table_id)?;
        let (table, sleeper) = (handle.engine(false)?, Sleeper::new()?);
        let ticket = match table.wait(args.addr, condition, Caller::payer().0, &sleeper)? {
            Wait::Armed(ticket) => ticket,
            Wait::Met(state) => {
                args.state = state;
                return args.reply();
            }
        };
        let sleep = sleeper.sleep(args.timeout_ns);
        if !matches!(sleep, Sleep::Done) {
            table.cancel(ticket);
        }
        // A wake-up that came just before the cancellation still counts.
        match (sleeper.status.load(Acquire), sleep) {
            (RAISED, _) => {
                args.state = sleeper.state.load(Relaxed);
                args.reply()
            }
            (REMOVED, _) => Err(errno::eidrm()),
            (_, Sleep::Interrupted { left_ns }) => {
                // As `ppoll`: EINTR after a handler, and else a restart with the time left.
                args.timeout_ns = left_ns;
                args.reply().and(Err(ERESTARTNOHAND))
            }
            _ => Err(ETIMEDOUT),
        }
    }

    pub(super) fn open_watch(&self, argument: u64) -> Result<isize> {
        let args: atomik_range_args = user::read(argument)?;
        require(args.flags & !ATOMIK_RANGE_NONBLOCK == 0)?;
        let handle = self.tables.get(args.table_id)?;
        let (table, sleeper) = (handle.engine(false)?, Sleeper::new()?);
        let span = table.span(args.first, args.count)?;
        let watch = Watch {
            ticket: table.watch(span, Caller::payer().0, &sleeper)?,
            handle,
            sleeper,
        };
        sys::new_descriptor(c"[atomik-watch]", watch, args.flags != 0)
    }
}

/// Readable once its range has changed; reading it starts the next wait.
struct Watch {
    handle: Arc<Handle>,
    ticket: Ticket,
    sleeper: Arc<Sleeper>,
}

#[vtable]
impl FileOps for Watch {
    fn read(&self, address: u64, len: usize, nonblocking: bool) -> Result<usize> {
        require(len >= size_of::<u64>())?;
        loop {
            match self.sleeper.sleep(if nonblocking { 0 } else { u64::MAX }) {
                Sleep::Done => {}
                Sleep::TimedOut => return Err(EAGAIN),
                Sleep::Interrupted { .. } => return Err(ERESTARTSYS),
            }
            // The copy comes first, so that a fault does not use up the event.
            user::write(address, &1u64)?;
            if self.handle.table.engine.rearm(self.ticket)? {
                return Ok(size_of::<u64>());
            }
        }
    }

    fn poll<'a>(&'a self, poller: Poller<'a>) -> u32 {
        poller.wait_on(&self.sleeper.queue);
        match self.sleeper.status.load(Acquire) {
            QUIET => 0,
            RAISED => POLLIN | POLLRDNORM,
            _ => POLLIN | POLLRDNORM | POLLERR | POLLHUP,
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.handle.table.engine.cancel(self.ticket);
    }
}
