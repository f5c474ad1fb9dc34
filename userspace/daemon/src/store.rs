//! Where the daemon's tables are: in the module, or in this process.

use anyhow::{ensure, Context, Result};
use atomik::{Access, Atomik, Counts, NewTable};
use std::{
    fs,
    sync::{Mutex, MutexGuard, PoisonError},
};
use tokio::sync::Notify;

/// The in-process backend has no quota, but a socket's clients need one.
const MAX_TABLES: usize = 1024;
const MAX_CONTEXTS: u64 = 1 << 24;

/// Operations on all tables, past ones included.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub loads: u64,
    pub accums: u64,
    pub reads: u64,
    pub swaps: u64,
    /// Checks of a memory fingerprint that found a change.
    pub changes: u64,
}

impl Totals {
    fn add(&mut self, counts: Counts) {
        self.loads += counts.loads;
        self.accums += counts.accums;
        self.reads += counts.reads;
        self.swaps += counts.swaps;
    }

    fn of_module() -> Result<Self> {
        let read = |name| -> Result<u64> {
            let path = format!("/sys/class/atomik/atomik0/{name}");
            let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
            Ok(text.trim().parse()?)
        };
        // In this order, a check between the two reads is never taken for a change.
        let (checks, unchanged) = (read("fp_checks_total")?, read("fp_checks_unchanged")?);
        Ok(Self {
            loads: read("ops_load")?,
            accums: read("ops_accum")?,
            reads: read("ops_read")?,
            swaps: read("ops_swap")?,
            changes: checks.saturating_sub(unchanged),
        })
    }
}

pub struct Store {
    in_process: Option<Atomik>,
    /// The operations on in-process tables that have been removed.
    past: Mutex<Totals>,
    /// Rung when the daemon itself creates a table.
    pub created: Notify,
}

impl Store {
    pub fn new(in_process: bool) -> Result<Self> {
        let store = Self {
            in_process: in_process.then(Atomik::in_process),
            past: Mutex::default(),
            created: Notify::new(),
        };
        match store.handle() {
            Err(error @ atomik::Error::NoModule) => {
                anyhow::bail!("{error}; or give --in-process to do without it")
            }
            handle => handle.map(|_| store).map_err(Into::into),
        }
    }

    /// Opens the device anew each time. So the limit of 256 tables a descriptor never binds, and
    /// an idle daemon does not keep the module loaded.
    pub fn handle(&self) -> atomik::Result<Atomik> {
        self.in_process.clone().map_or_else(Atomik::open, Ok)
    }

    fn past(&self) -> MutexGuard<'_, Totals> {
        self.past.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// `contexts` is the size of `new`.
    pub fn create(&self, name: &str, contexts: u32, new: &NewTable<'_>) -> Result<()> {
        let atomik = self.handle()?;
        if self.in_process.is_some() {
            let tables = atomik.list()?;
            let used: u64 = tables.iter().map(|table| u64::from(table.contexts)).sum();
            // A size that no table can have is the library's to refuse.
            let wanted = u64::from(contexts).min(1 << 20);
            ensure!(
                tables.len() < MAX_TABLES && used + wanted <= MAX_CONTEXTS,
                "an in-process daemon holds {MAX_TABLES} tables, of {MAX_CONTEXTS} contexts in \
                 all: remove one"
            );
        }
        atomik.create(name, new)?;
        self.created.notify_one();
        Ok(())
    }

    pub fn remove(&self, name: &str) -> atomik::Result<()> {
        let Some(atomik) = &self.in_process else {
            return self.handle()?.remove(name);
        };
        let mut past = self.past();
        let table = atomik.open_table(name, Access::ReadOnly)?;
        atomik.remove(name)?;
        past.add(table.info()?.counts);
        Ok(())
    }

    pub fn totals(&self) -> Result<Totals> {
        let Some(atomik) = &self.in_process else {
            return Totals::of_module();
        };
        let past = self.past();
        let mut totals = *past;
        for table in atomik.list()? {
            totals.add(table.counts);
        }
        Ok(totals)
    }
}
