// SPDX-License-Identifier: GPL-2.0

//! WAIT, and the descriptors of OPEN_WATCH.

use super::{
    handle::{Engine, Handle},
    require, OpenFile,
};
use crate::{
    engine::{self, Condition, Event, Signal, Span, Ticket, Wait},
    sys::{self, errno, user, user::InOut, Caller, FileOps, Poller, Sleep, WaitQueue},
    uapi::*,
};
use kernel::{
    bindings::{POLLERR, POLLHUP, POLLIN, POLLRDNORM},
    prelude::*,
    seq_file::SeqFile,
    sync::{
        aref::ARef,
        atomic::{Acquire, Atomic, Relaxed, Release},
        Arc,
    },
    task::Task,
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
    abandoned: Atomic<u32>,
    #[pin]
    queue: WaitQueue,
}

impl Sleeper {
    fn new() -> Result<Arc<Self>> {
        let sleeper = pin_init!(Self {
            status: Atomic::new(QUIET),
            state: Atomic::new(0),
            abandoned: Atomic::new(0),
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

    fn is_abandoned(&self) -> bool {
        self.abandoned.load(Relaxed) != 0
    }
}

/// A waiter that the engine knows of, until this is dropped.
pub(super) struct Armed {
    pub(super) handle: Arc<Handle>,
    pub(super) ticket: Ticket,
    sleeper: Arc<Sleeper>,
    lasting: bool,
}

impl Armed {
    /// For a watch or a view, which `enlist` makes.
    pub(super) fn lasting(
        handle: Arc<Handle>,
        enlist: impl FnOnce(&Engine, &Arc<Sleeper>) -> engine::Result<Ticket>,
    ) -> Result<Self> {
        let sleeper = Sleeper::new()?;
        Ok(Self {
            ticket: enlist(handle.engine(false)?, &sleeper)?,
            handle,
            sleeper,
            lasting: true,
        })
    }
}

impl Drop for Armed {
    fn drop(&mut self) {
        // The engine drops a WAIT as it wakes it.
        if self.lasting || self.sleeper.status.load(Relaxed) == QUIET {
            self.sleeper.abandoned.store(1, Relaxed);
            self.handle.table.engine.cancel(self.ticket);
        }
    }
}

/// A WAIT that has left the kernel, for its thread to be stopped or frozen or to run task work.
pub(super) struct Waiting {
    thread: ARef<Task>,
    /// What the restarted call will pass. Its `state` is a random number.
    args: atomik_wait_args,
    armed: Armed,
}

impl OpenFile {
    pub(super) fn wait(&self, argument: u64) -> Result {
        // An interrupted WAIT ends here unless this call is its restart and does not fail.
        let caller = Task::current_raw();
        let parked = self.parked.take(|it| it.thread.as_ptr() == caller).next();
        let mut args = InOut::<atomik_wait_args>::read_writable(argument)?;
        require(args.flags & !ATOMIK_WAIT_DIFFERS == 0 && args._pad == 0)?;
        args.state = match parked.filter(|parked| parked.args == *args) {
            Some(parked) => self.sleep(&mut args, parked.armed)?,
            None => self.begin(&mut args)?,
        };
        args.reply()
    }

    pub(super) fn drop_orphaned_waits(&self) {
        drop(self.parked.take(|parked| sys::is_exiting(&parked.thread)));
    }

    fn begin(&self, args: &mut InOut<atomik_wait_args>) -> Result<u64> {
        let condition = Condition {
            value: args.value,
            mask: args.mask,
            differs: args.flags != 0,
        };
        let handle = self.tables.get(args.table_id)?;
        let table = handle.engine(false)?;
        if args.timeout_ns == 0 {
            return table.look(args.addr, condition)?.ok_or(ETIMEDOUT);
        }
        let sleeper = Sleeper::new()?;
        let ticket = match table.wait(args.addr, condition, Caller::payer().0, &sleeper)? {
            Wait::Armed(ticket) => ticket,
            Wait::Met(state) => return Ok(state),
        };
        let armed = Armed {
            handle,
            ticket,
            sleeper,
            lasting: false,
        };
        self.sleep(args, armed)
    }

    fn sleep(&self, args: &mut InOut<atomik_wait_args>, armed: Armed) -> Result<u64> {
        let (sleeper, mut error) = (armed.sleeper.clone(), ETIMEDOUT);
        if let Sleep::Interrupted { left_ns } = sleeper.sleep(args.timeout_ns) {
            (args.timeout_ns, args.state) = (left_ns, sys::get_random_u64());
            error = args.reply().err().unwrap_or(EINTR);
            if error == EINTR && !Caller::fatal_signal_pending() && !Caller::handler_pending() {
                // As `ppoll`, this gives EINTR if a handler runs after all, and else a restart.
                self.drop_orphaned_waits();
                let thread = ARef::from(&**current!());
                let args = **args;
                self.parked.push(Waiting {
                    thread,
                    args,
                    armed,
                })?;
                return Err(ERESTARTNOHAND);
            }
        }
        drop(armed);
        // A wake-up that came just before the cancellation still counts.
        match sleeper.status.load(Acquire) {
            RAISED => Ok(sleeper.state.load(Relaxed)),
            REMOVED => Err(errno::eidrm()),
            _ => Err(error),
        }
    }

    pub(super) fn open_watch(&self, argument: u64) -> Result<isize> {
        let args: atomik_range_args = user::read(argument)?;
        require(args.flags & !ATOMIK_RANGE_NONBLOCK == 0)?;
        let handle = self.tables.get(args.table_id)?;
        let span = handle.engine(false)?.span(args.first, args.count)?;
        let armed = Armed::lasting(handle, |table, sleeper| {
            table.watch(span, Caller::payer().0, sleeper)
        })?;
        sys::new_descriptor(c"[atomik-watch]", Watch(armed, span), args.flags != 0)
    }
}

/// Readable once its range has changed; reading it starts the next wait.
struct Watch(Armed, Span);

#[vtable]
impl FileOps for Watch {
    fn read(&self, address: u64, len: usize, nonblocking: bool) -> Result<usize> {
        require(len >= size_of::<u64>())?;
        loop {
            match self.0.sleeper.sleep(if nonblocking { 0 } else { u64::MAX }) {
                Sleep::Done => {}
                Sleep::TimedOut => return Err(EAGAIN),
                Sleep::Interrupted { .. } => return Err(ERESTARTSYS),
            }
            // The copy comes first, so that a fault does not use up the event.
            user::write(address, &1u64)?;
            if self.0.handle.table.engine.rearm(self.0.ticket)? {
                return Ok(size_of::<u64>());
            }
        }
    }

    fn poll<'a>(&'a self, poller: Poller<'a>) -> u32 {
        poller.wait_on(&self.0.sleeper.queue);
        match self.0.sleeper.status.load(Acquire) {
            QUIET => 0,
            RAISED => POLLIN | POLLRDNORM,
            _ => POLLIN | POLLRDNORM | POLLERR | POLLHUP,
        }
    }

    fn show_fdinfo(&self, out: &SeqFile) {
        self.0.handle.describe(out, Some(self.1));
    }
}
