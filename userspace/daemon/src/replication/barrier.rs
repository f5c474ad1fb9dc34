//! Where the clients of a strong table wait for its session. Each takes a ticket, and one round of
//! the session serves all tickets that were taken before it began.

use crate::lock;
use atomik::{
    server::{self, Held, Strong},
    Error, Table,
};
use std::{
    future::Future,
    pin::pin,
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Arc, Mutex,
    },
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
    time::{Duration, Instant},
};
use tokio::sync::watch;

/// How long a call waits for NATS.
pub const PATIENCE: Duration = Duration::from_secs(10);

type Deltas = Vec<(u32, u64)>;

/// Why a call has failed. Many may share one.
#[derive(Clone, Copy)]
pub enum Failure {
    Unreachable,
    Unconfirmed,
    Removed,
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unreachable => Self::Unreachable,
            Failure::Unconfirmed => Self::Unconfirmed,
            Failure::Removed => Self::Removed,
        }
    }
}

/// The last of each kind. A read takes one of both.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Tickets {
    pub writes: u64,
    pub reads: u64,
}

#[derive(Default)]
pub struct Progress {
    pub served: Tickets,
    pub mirror: Option<Arc<Held>>,
    /// NATS is known to be out of reach, or not to fit the table.
    pub hopeless: bool,
    /// A call has run out of time, and none has been served since.
    pub stalled: bool,
    pub removed: bool,
}

#[derive(Clone, Default)]
pub struct Barrier {
    pub(super) taken: watch::Sender<Tickets>,
    pub(super) progress: watch::Sender<Progress>,
    /// The writes that have not been collected. Whoever holds this sees the table with just these.
    pub(super) writes: Arc<Mutex<Vec<Deltas>>>,
}

impl Barrier {
    fn take(&self, read: bool) -> Tickets {
        let mut tickets = Tickets::default();
        self.taken.send_modify(|taken| {
            taken.writes += 1;
            taken.reads += u64::from(read);
            tickets = *taken;
        });
        tickets
    }

    async fn until<T>(&self, outcome: impl Fn(&Progress) -> Option<T>) -> T {
        let mut progress = self.progress.subscribe();
        loop {
            if let Some(outcome) = outcome(&progress.borrow_and_update()) {
                return outcome;
            }
            // This holds the sender, so it cannot fail.
            let _ = progress.changed().await;
        }
    }

    /// For a call whose time is up. The next ones then fail at once, until the session moves again.
    pub fn stall(&self, failure: Failure) -> Failure {
        self.progress
            .send_modify(|progress| progress.stalled = true);
        failure
    }

    /// See [`Strong`] for these three. They have no deadline of their own.
    pub async fn read(&self) -> Result<Arc<Held>, Failure> {
        loop {
            let ticket = self.take(true).reads;
            let outcome = self.until(|progress| match progress {
                Progress { removed: true, .. } => Some(Err(Failure::Removed)),
                Progress { served, mirror, .. } if served.reads >= ticket => {
                    Some(Ok(mirror.clone()))
                }
                _ => (progress.hopeless || progress.stalled).then_some(Err(Failure::Unreachable)),
            });
            if let Some(mirror) = outcome.await? {
                return Ok(mirror);
            }
        }
    }

    pub async fn before_write(&self) -> Result<(), Failure> {
        let is_ready = |progress: &Progress| {
            progress.mirror.is_some() && !progress.hopeless && !progress.stalled
        };
        if !is_ready(&self.progress.borrow()) {
            self.read().await?;
        }
        Ok(())
    }

    pub async fn after_write(&self) -> Result<(), Failure> {
        let ticket = self.take(false).writes;
        let outcome = self.until(|progress| match progress.served.writes >= ticket {
            true => Some(Ok(())),
            false => progress.removed.then_some(Err(Failure::Unconfirmed)),
        });
        outcome.await
    }
}

struct Sleeper(Thread);

impl Wake for Sleeper {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

/// For a thread that has no runtime. The call fails with `late` when its time is up.
fn sleep_on<T>(
    barrier: &Barrier,
    call: impl Future<Output = Result<T, Failure>>,
    late: Failure,
    given_up: &AtomicBool,
) -> atomik::Result<T> {
    let (waker, start) = (
        Waker::from(Arc::new(Sleeper(thread::current()))),
        Instant::now(),
    );
    let mut call = pin!(call);
    while !given_up.load(SeqCst) {
        if let Poll::Ready(outcome) = call.as_mut().poll(&mut Context::from_waker(&waker)) {
            return Ok(outcome?);
        }
        thread::park_timeout(
            PATIENCE
                .checked_sub(start.elapsed())
                .ok_or_else(|| barrier.stall(late))?,
        );
    }
    Err(Error::Interrupted)
}

impl Strong for Barrier {
    fn caught_up(&self, given_up: &AtomicBool) -> atomik::Result<Arc<Held>> {
        sleep_on(self, self.read(), Failure::Unreachable, given_up)
    }

    fn ready(&self) -> atomik::Result<()> {
        sleep_on(
            self,
            self.before_write(),
            Failure::Unreachable,
            &AtomicBool::new(false),
        )
    }

    fn write(&self, table: &Table, deltas: Deltas) -> atomik::Result<()> {
        let mut writes = lock(&self.writes);
        server::step(table, &deltas).map(|()| writes.push(deltas))
    }

    fn waiters(&self) -> u32 {
        let mirror = self.progress.borrow().mirror.clone();
        mirror
            .and_then(|mirror| mirror.info().ok())
            .map_or(0, |info| info.waiters)
    }

    fn stored(&self) -> atomik::Result<()> {
        sleep_on(
            self,
            self.after_write(),
            Failure::Unconfirmed,
            &AtomicBool::new(false),
        )
    }
}
