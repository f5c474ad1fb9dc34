//! How each table's replication is doing, for the log, the metrics and LIST.

use super::{
    barrier::{Barrier, PATIENCE},
    call::{OutOfReach, Refused},
};
use crate::{lock, log, options::Convergence, store::Store};
use atomik::TableInfo;
use std::{
    cell::RefCell,
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
    thread,
    time::{Duration, Instant, SystemTime},
};
use tokio::sync::watch;

const STARTING: &str = "catching up";

#[derive(Clone, Default)]
pub struct Status {
    /// Why it is not in step.
    pub problem: Option<String>,
    /// Whether that is a misfit of the table and NATS, or NATS's being out of reach.
    refused: bool,
    out_of_reach: bool,
    /// In how many contexts, about, the farthest other node differs.
    pub distance: u64,
    /// When a check last agreed with the table in step, or else when the table was found.
    pub agreed: Option<Instant>,
    /// How many parts this node has published again because NATS had lost them.
    pub repairs: u64,
    /// How many contexts are unsent, and since when.
    pub drift: usize,
    unsent_since: Option<SystemTime>,
    /// How late the last change from another node came.
    delay: Duration,
    /// How many SYNCs have been asked for, and how many of them are done.
    asked: watch::Sender<u64>,
    synced: u64,
    barrier: Option<Barrier>,
}

fn age(time: SystemTime) -> Duration {
    time.elapsed().unwrap_or_default()
}

impl Status {
    pub fn lag(&self) -> Duration {
        self.unsent_since
            .map_or(Duration::ZERO, age)
            .max(self.delay)
    }
}

#[derive(Clone)]
pub struct Board {
    /// By the table's instance.
    statuses: Arc<Mutex<HashMap<u64, Status>>>,
    /// `None` unless the daemon replicates.
    pub convergence: Option<Convergence>,
}

impl Board {
    pub fn new(convergence: Option<Convergence>) -> Self {
        Self {
            statuses: Arc::default(),
            convergence,
        }
    }

    fn lock(&self) -> Option<MutexGuard<'_, HashMap<u64, Status>>> {
        self.convergence.map(|_| lock(&self.statuses))
    }

    /// `None` unless the table is strong.
    pub fn barrier(&self, table: &TableInfo) -> Option<Barrier> {
        let strong = table.replicated && self.convergence == Some(Convergence::Strong);
        let barrier = |status: &mut Status| status.barrier.get_or_insert_default().clone();
        strong.then(|| self.update(table, barrier))?
    }

    pub fn status(&self, table: &TableInfo) -> Status {
        let stuck = |problem: &str| Status {
            problem: Some(problem.into()),
            ..Status::default()
        };
        match self.lock() {
            _ if !table.replicated => Status::default(),
            Some(all) => all.get(&table.instance).cloned().unwrap_or(stuck(STARTING)),
            None => stuck("this atomikd has no --nats"),
        }
    }

    fn update<R>(&self, table: &TableInfo, change: impl FnOnce(&mut Status) -> R) -> Option<R> {
        let mut all = self.lock()?;
        Some(change(all.entry(table.instance).or_insert_with(|| {
            Status {
                problem: Some(STARTING.into()),
                agreed: Some(Instant::now()),
                ..Status::default()
            }
        })))
    }

    /// Blocks until a table that is new since `start` has caught up, and else says why it has not.
    /// Fails if it never will.
    pub fn catch_up(&self, table: &TableInfo, start: Instant) -> Result<Option<String>, String> {
        while self.convergence.is_some() {
            let status = self.status(table);
            let Some(problem) = status.problem else {
                break;
            };
            if status.refused {
                let name = &table.name;
                return Err(format!(
                    "table {name:?} was created, but is not replicated: {problem}"
                ));
            }
            if status.out_of_reach || start.elapsed() > PATIENCE {
                return Ok(Some(problem));
            }
            thread::sleep(Duration::from_millis(2));
        }
        Ok(None)
    }

    /// Blocks until NATS has all earlier writes to these tables, and they have what NATS held.
    pub fn sync(&self, store: &Store, tables: Vec<TableInfo>) -> Result<(), String> {
        let ask = |status: &mut Status| {
            status.asked.send_modify(|asked| *asked += 1);
            *status.asked.borrow()
        };
        let replicated = tables.into_iter().filter(|table| table.replicated);
        let asked = replicated.filter_map(|table| Some((self.update(&table, ask)?, table)));
        let (asked, start): (Vec<_>, _) = (asked.collect(), Instant::now());
        // One of them may have been made on the module just now.
        store.created.notify_one();
        for (ticket, table) in asked {
            while self.status(&table).synced < ticket {
                if start.elapsed() > PATIENCE {
                    let why = self.status(&table).problem;
                    let why = why
                        .as_deref()
                        .unwrap_or("NATS is slow, or the table was removed");
                    return Err(format!(
                        "table {:?} did not get in step within 10 s: {why}",
                        table.name
                    ));
                }
                thread::sleep(Duration::from_millis(1));
            }
        }
        Ok(())
    }

    /// Lists the tables, and forgets all others. Nothing is noted of a new one meanwhile.
    pub(super) fn take_stock(&self, store: &Store) -> atomik::Result<Vec<TableInfo>> {
        let all = self.lock();
        let tables = store.handle()?.list()?;
        if let Some(mut all) = all {
            all.retain(|&instance, status| {
                let present = tables.iter().any(|table| table.instance == instance);
                if let Some(barrier) = status.barrier.as_ref().filter(|_| !present) {
                    barrier
                        .progress
                        .send_modify(|progress| progress.removed = true);
                }
                present
            });
        }
        Ok(tables)
    }

    pub(super) fn reporter(&self, table: &TableInfo) -> Reporter {
        Reporter {
            board: self.clone(),
            table: table.clone(),
            problems: RefCell::new([Some(STARTING.into()), None, None, None]),
        }
    }
}

/// The parts of replication, which fail apart.
#[derive(Clone, Copy)]
pub enum Side {
    Receiving,
    Sending,
    Checking,
    Agreeing,
}

/// One table's pen.
pub struct Reporter {
    board: Board,
    table: TableInfo,
    /// By [`Side`].
    problems: RefCell<[Option<String>; 4]>,
}

impl Reporter {
    fn update(&self, change: impl FnOnce(&mut Status)) {
        self.board.update(&self.table, change);
    }

    /// The number of the last SYNC that was asked for.
    pub fn asked(&self) -> Option<watch::Receiver<u64>> {
        self.board
            .update(&self.table, |status| status.asked.subscribe())
    }

    pub fn barrier(&self) -> Option<Barrier> {
        self.board.barrier(&self.table)
    }

    pub fn synced(&self, ticket: u64) {
        self.update(|status| status.synced = ticket);
    }

    pub fn say(&self, message: impl std::fmt::Display) {
        log::say(format_args!("table {:?}: {message:#}", self.table.name));
    }

    /// Sets or clears a side's problem, and logs what that changes.
    pub fn problem(&self, side: Side, error: Option<&anyhow::Error>) {
        let mut problems = self.problems.borrow_mut();
        let overall = |problems: &[Option<String>; 4]| problems.iter().flatten().next().cloned();
        let before = overall(&problems);
        problems[side as usize] = error.map(|error| format!("{error:#}"));
        let problem = overall(&problems);
        if problem != before {
            self.say(problem.as_deref().unwrap_or("in step"));
            self.update(|status| {
                status.problem = problem;
                status.refused = error.is_some_and(|error| error.is::<Refused>());
                status.out_of_reach = error.is_some_and(|error| error.is::<OutOfReach>());
                if let Some(barrier) = &status.barrier {
                    barrier.progress.send_modify(|progress| {
                        progress.hopeless = status.out_of_reach || status.refused
                    });
                }
            });
        }
    }

    pub fn distance(&self, contexts: u64) {
        self.update(|status| status.distance = contexts.min(self.table.contexts.into()));
    }

    pub fn agreed(&self) {
        self.update(|status| {
            if status.problem.is_none() {
                status.agreed = Some(Instant::now());
            }
        });
    }

    pub fn repaired(&self) {
        self.update(|status| status.repairs += 1);
    }

    pub fn backlog(&self, (drift, since): (usize, Option<SystemTime>)) {
        self.update(|status| (status.drift, status.unsent_since) = (drift, since));
    }

    /// Notes the arrival of a change that its origin saw at `time`.
    pub fn arrived(&self, time: SystemTime) {
        self.update(|status| status.delay = age(time));
    }
}
