//! How each table's replication is doing, for the log, the metrics and LIST.

use crate::log;
use atomik::TableInfo;
use std::{
    cell::RefCell,
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, SystemTime},
};

const STARTING: &str = "catching up";

#[derive(Clone, Default)]
pub struct Status {
    /// Why it is not in step.
    pub problem: Option<String>,
    /// How many contexts are unsent, and since when.
    pub drift: usize,
    unsent_since: Option<SystemTime>,
    /// How late the last change from another node came.
    delay: Duration,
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

/// By the table's instance. `None` unless the daemon replicates.
#[derive(Clone)]
pub struct Board(Option<Arc<Mutex<HashMap<u64, Status>>>>);

impl Board {
    pub fn new(replicating: bool) -> Self {
        Self(replicating.then(Arc::default))
    }

    fn lock(&self) -> Option<MutexGuard<'_, HashMap<u64, Status>>> {
        let statuses = self.0.as_ref()?;
        Some(statuses.lock().unwrap_or_else(PoisonError::into_inner))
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

    pub(super) fn forget_all_but(&self, tables: &[TableInfo]) {
        if let Some(mut all) = self.lock() {
            all.retain(|&instance, _| tables.iter().any(|table| table.instance == instance));
        }
    }

    pub(super) fn reporter(&self, table: &TableInfo) -> Reporter {
        Reporter {
            board: self.clone(),
            table: table.clone(),
            problems: RefCell::new([Some(STARTING.into()), None]),
        }
    }
}

/// The two halves of replication, which fail apart.
#[derive(Clone, Copy)]
pub enum Side {
    Receiving,
    Sending,
}

/// One table's pen.
pub struct Reporter {
    board: Board,
    table: TableInfo,
    /// By [`Side`].
    problems: RefCell<[Option<String>; 2]>,
}

impl Reporter {
    fn update(&self, change: impl FnOnce(&mut Status)) {
        if let Some(mut all) = self.board.lock() {
            change(all.entry(self.table.instance).or_insert_with(|| Status {
                problem: Some(STARTING.into()),
                ..Status::default()
            }));
        }
    }

    pub fn say(&self, message: impl std::fmt::Display) {
        log::say(format_args!("table {:?}: {message:#}", self.table.name));
    }

    /// Sets or clears a side's problem, and logs what that changes.
    pub fn problem(&self, side: Side, error: Option<&anyhow::Error>) {
        let mut problems = self.problems.borrow_mut();
        let overall = |problems: &[Option<String>; 2]| problems.iter().flatten().next().cloned();
        let before = overall(&problems);
        problems[side as usize] = error.map(|error| format!("{error:#}"));
        let problem = overall(&problems);
        if problem != before {
            self.say(problem.as_deref().unwrap_or("in step"));
            self.update(|status| status.problem = problem);
        }
    }

    pub fn backlog(&self, (drift, since): (usize, Option<SystemTime>)) {
        self.update(|status| (status.drift, status.unsent_since) = (drift, since));
    }

    /// Notes the arrival of a change that its origin saw at `time`.
    pub fn arrived(&self, time: SystemTime) {
        self.update(|status| status.delay = age(time));
    }
}
