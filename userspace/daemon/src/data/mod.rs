//! `--data`: every named table on disk. `docs/durability.md` has the promises.
//!
//! Writers are never in this path. A thread asks each table what has changed, which the engine
//! answers from one instant, and adds that to the table's file.

mod folder;
mod journal;
mod restore;
mod saver;

use crate::{lock, log, store::Store};
use anyhow::{anyhow, Context, Result};
use folder::Folder;
use saver::Saver;
use std::{
    collections::BTreeMap,
    path::Path,
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::{Duration, Instant},
};
use tokio::{sync::Notify, time};
use tokio_util::sync::CancellationToken;

/// How long a SYNC waits for the disk.
const PATIENCE: Duration = Duration::from_secs(120);

/// Whether the table may hold the unsent deltas of another.
fn is_unsent(name: &str) -> bool {
    name.starts_with("unsent-")
}

struct Progress {
    /// How many rounds have begun, and ended.
    begun: u64,
    ended: u64,
    /// What went wrong in the last round: with all tables, or with some.
    problems: Result<BTreeMap<String, String>, String>,
    /// When the last round began in which nothing did.
    good: Instant,
}

impl Progress {
    /// With that table, or with any.
    fn problem(&self, name: Option<&str>) -> Option<String> {
        match (&self.problems, name) {
            (Err(problem), _) => Some(problem.clone()),
            (Ok(problems), Some(name)) => problems.get(name).cloned(),
            (Ok(problems), None) => problems.values().next().cloned(),
        }
    }
}

pub struct Keeper {
    saver: Mutex<Saver>,
    progress: Mutex<Progress>,
    round_ended: Condvar,
    asked: Notify,
}

impl Keeper {
    /// Takes the folder, and brings its tables back.
    pub fn open(path: &Path, store: &Store) -> Result<Self> {
        let folder =
            Folder::open(path).with_context(|| format!("cannot keep tables in {path:?}"))?;
        let names =
            restore::all(&folder, store).with_context(|| format!("cannot start from {path:?}"))?;
        log::say(format_args!(
            "keeping tables in {path:?}, which has {}",
            names.len()
        ));
        let keeper = Self {
            saver: Mutex::new(Saver::new(folder, names)),
            progress: Mutex::new(Progress {
                begun: 0,
                ended: 0,
                problems: Ok(BTreeMap::new()),
                good: Instant::now(),
            }),
            round_ended: Condvar::new(),
            asked: Notify::new(),
        };
        keeper.round(store);
        Ok(keeper)
    }

    fn round(&self, store: &Store) {
        lock(&self.progress).begun += 1;
        let (start, mut problems) = (Instant::now(), Ok(BTreeMap::new()));
        if let Some(intents) = store.ids.intents.get() {
            intents.around(|| {
                problems = lock(&self.saver).save_all(store);
                problems.as_ref().is_ok_and(BTreeMap::is_empty)
            });
        }
        store.forget_ids_of_removed_tables();
        let mut progress = lock(&self.progress);
        let before = progress.problem(None);
        progress.problems = problems.map_err(|error| format!("cannot save the tables: {error:#}"));
        let problem = progress.problem(None);
        if problem.is_none() {
            progress.good = start;
        }
        progress.ended += 1;
        drop(progress);
        self.round_ended.notify_all();
        if problem != before {
            log::say(problem.as_deref().unwrap_or("every table is on disk again"));
        }
    }

    /// Blocks until a whole round has passed. Callers at one time share it.
    pub fn sync(&self, name: Option<&str>) -> Result<(), String> {
        let progress = lock(&self.progress);
        let round = progress.begun + 1;
        self.asked.notify_one();
        let waited = self
            .round_ended
            .wait_timeout_while(progress, PATIENCE, |now| now.ended < round);
        let (progress, wait) = waited.unwrap_or_else(PoisonError::into_inner);
        if wait.timed_out() {
            return Err("the disk has not answered for two minutes: see the kernel's log".into());
        }
        progress.problem(name).map_or(Ok(()), Err)
    }

    pub fn problem(&self, table: &str) -> Option<String> {
        lock(&self.progress).problem(Some(table))
    }

    /// How much a crash now could lose.
    pub fn age(&self) -> Duration {
        lock(&self.progress).good.elapsed()
    }

    /// Rounds begin twice in each `interval`, which leaves each the other half to reach the disk.
    pub async fn run(
        self: Arc<Self>,
        store: Arc<Store>,
        interval: Duration,
        stop: CancellationToken,
    ) -> Result<()> {
        let mut begun = time::Instant::now();
        loop {
            let due = time::timeout_at(begun + interval / 2, self.asked.notified());
            let last = stop.run_until_cancelled(due).await.is_none();
            begun = time::Instant::now();
            self.round(&store);
            if last {
                let problem = lock(&self.progress).problem(None);
                return problem.map_or(Ok(()), |why| {
                    Err(anyhow!("the last writes are not on disk: {why}"))
                });
            }
        }
    }
}
