//! A wait on a client's behalf. Only [`Table::wait`](crate::Table::wait) sees a state that lasts an
//! instant, and it blocks; so each wait has a thread, which a signal interrupts if it is given up.

use super::{Cost, Held, Lease};
use crate::{Error, Result, Until};
use nix::sys::{pthread::pthread_kill, signal::Signal};
use std::{
    os::unix::thread::JoinHandleExt,
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Arc,
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

/// The daemon must give this signal a handler, or it would interrupt nothing.
pub const INTERRUPT: Signal = Signal::SIGURG;

const STACK: usize = 96 << 10;

#[derive(Default)]
struct Flags {
    given_up: AtomicBool,
    awake: AtomicBool,
}

/// Dropping it ends the wait with [`Error::Interrupted`], unless it has ended.
pub struct Waiting {
    flags: Arc<Flags>,
    thread: Option<JoinHandle<()>>,
}

impl Waiting {
    pub const COST: Cost = Cost {
        bytes: STACK + (24 << 10),
        descriptors: 1,
        waiters: 1,
    };

    /// `lease` is for [`Waiting::COST`]. Unless this fails, `report` is called exactly once.
    pub fn start(
        table: Arc<Held>,
        (addr, until, timeout): (u32, Until, Option<Duration>),
        lease: Lease,
        report: impl FnOnce(Result<u64>) + Send + 'static,
    ) -> Result<Self> {
        let (flags, start) = (Arc::<Flags>::default(), Instant::now());
        let seen = flags.clone();
        let wait = move || {
            let look = |table: &Held, timeout: Option<Duration>| loop {
                let left = timeout.map(|all| all.saturating_sub(start.elapsed()));
                match table.wait(addr, until, left) {
                    Err(Error::Interrupted) if !seen.given_up.load(SeqCst) => {}
                    outcome => break outcome,
                }
            };
            let look_in_order = |timeout| match &table.strong {
                None => look(&table, timeout),
                Some(strong) => match look(&*strong.caught_up(&seen.given_up)?, timeout) {
                    Err(Error::Removed) => Err(Error::from_errno(table.explain_removal())),
                    outcome => outcome,
                },
            };
            let (strong, once) = (table.strong.is_some(), Some(Duration::ZERO));
            let outcome = match look_in_order(timeout) {
                // A node that is cut off must not say that nothing has happened.
                Err(Error::TimedOut) if strong && timeout != once => look_in_order(once),
                outcome => outcome,
            };
            seen.awake.store(true, SeqCst);
            drop((table, lease));
            report(outcome);
        };
        let thread = thread::Builder::new().name("wait".into()).stack_size(STACK);
        let thread = Some(thread.spawn(wait).map_err(|_| Error::Busy)?);
        Ok(Self { flags, thread })
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        let Some(thread) = self.thread.take() else {
            return;
        };
        self.flags.given_up.store(true, SeqCst);
        thread.thread().unpark();
        // A signal that comes just before the thread sleeps is lost, hence the loop.
        while !self.flags.awake.load(SeqCst) && !thread.is_finished() {
            let _ = pthread_kill(thread.as_pthread_t(), INTERRUPT);
            thread::sleep(Duration::from_micros(50));
        }
        let _ = thread.join();
    }
}
