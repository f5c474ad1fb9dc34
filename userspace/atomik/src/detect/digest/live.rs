//! Changing a digest in a table, a row at a time.

use super::{
    cell::{Entry, Sign},
    layout::Layout,
    ledger::Ledger,
    Row,
};
use crate::{Batch, Result, Table};
use std::process;

/// One writer's handle on a digest in a table. Any number of threads and processes may each have
/// one. A child of `fork` may go on using its parent's.
///
/// Each change is one atomic batch. For the first 28 handles that are open on a table at once, that
/// batch is ACCUM-only, and so scales with the CPUs. Further ones read first and add a guard, which
/// is slower and as exact.
///
/// ```
/// use atomik::{Atomik, Digest, LiveDigest, NewTable, Row};
///
/// let atomik = Atomik::in_process();
/// let empty = Digest::default();
/// let table = atomik.open_or_create("parts", &NewTable::new(empty.contexts()))?;
/// let mut live = LiveDigest::new(table)?;
/// live.insert(&Row::new("7").field("size", "M8"))?;
/// assert_eq!(empty.compare(&live.table().digest()?)?[0].to_string(), "added 7");
/// # Ok::<(), atomik::Error>(())
/// ```
#[derive(Debug)]
pub struct LiveDigest {
    table: Table,
    layout: Layout,
    /// The ledger that the process `pid` claimed, if there was one to claim.
    own: Option<Ledger>,
    pid: u32,
    batch: Batch,
}

impl LiveDigest {
    /// Opens the digest in `table`. A table of [`Digest::contexts`](crate::Digest::contexts) zeros
    /// becomes an empty digest.
    ///
    /// ```
    /// let ordinary = atomik::Atomik::in_process().table(65_536)?;
    /// ordinary.load(9, 1)?;
    /// assert!(matches!(atomik::LiveDigest::new(ordinary), Err(atomik::Error::NotADigest)));
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn new(table: Table) -> Result<Self> {
        let mut this = Self {
            layout: Layout::prepare(&table)?,
            table,
            own: None,
            pid: 0,
            batch: Batch::new(),
        };
        this.claim().map(|()| this)
    }

    /// The table, from which [`Table::digest`] reads the digest.
    ///
    /// ```
    /// # let live = atomik::LiveDigest::new(atomik::Atomik::in_process().table(65_536)?)?;
    /// assert_eq!(live.table().digest()?, atomik::Digest::default());
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn table(&self) -> &Table {
        &self.table
    }

    /// Adds a row.
    ///
    /// ```
    /// # let mut live = atomik::LiveDigest::new(atomik::Atomik::in_process().table(65_536)?)?;
    /// live.insert(&atomik::Row::new("7").field("size", "M8"))?;
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn insert(&mut self, row: &Row) -> Result<()> {
        self.apply(&[(Entry::new(row), Sign::Plus)])
    }

    /// Takes out a row, given as it was inserted, by this writer or another.
    ///
    /// ```
    /// # let mut live = atomik::LiveDigest::new(atomik::Atomik::in_process().table(65_536)?)?;
    /// let row = atomik::Row::new("7").field("size", "M8");
    /// live.insert(&row)?;
    /// live.remove(&row)?;
    /// assert_eq!(live.table().digest()?, atomik::Digest::default());
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn remove(&mut self, row: &Row) -> Result<()> {
        self.apply(&[(Entry::new(row), Sign::Minus)])
    }

    /// Removes `old` and inserts `new`, at one instant.
    ///
    /// ```
    /// # let mut live = atomik::LiveDigest::new(atomik::Atomik::in_process().table(65_536)?)?;
    /// let row = atomik::Row::new("7");
    /// live.insert(&row.field("size", "M8"))?;
    /// live.replace(&row.field("size", "M8"), &row.field("size", "M10"))?;
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn replace(&mut self, old: &Row, new: &Row) -> Result<()> {
        self.apply(&[
            (Entry::new(old), Sign::Minus),
            (Entry::new(new), Sign::Plus),
        ])
    }

    /// Claims a ledger, once in each process.
    fn claim(&mut self) -> Result<()> {
        let pid = process::id();
        if self.pid != pid {
            self.own = Ledger::claim(&self.table, self.layout.ledgers().skip(1))?;
            self.pid = pid;
        }
        Ok(())
    }

    fn apply(&mut self, changes: &[(Entry, Sign)]) -> Result<()> {
        self.claim()?;
        let Some(ledger) = &mut self.own else {
            return self.apply_shared(changes);
        };
        self.batch.clear();
        describe(changes, self.layout, ledger, &mut self.batch);
        self.table.apply(&self.batch).map(drop).inspect_err(|_| {
            for (entry, sign) in changes {
                let places = entry.places(self.layout.cells);
                ledger.post(&places, sign.opposite(), &mut self.batch);
            }
        })
    }

    fn apply_shared(&self, changes: &[(Entry, Sign)]) -> Result<()> {
        loop {
            let mut ledger = Ledger::read(&self.table, self.layout.shared_ledger())?;
            let mut batch = ledger.take_turn();
            describe(changes, self.layout, &mut ledger, &mut batch);
            if self.table.try_apply(&batch)? {
                return Ok(());
            }
        }
    }
}

/// Posts `changes` to `ledger`, and adds all their ACCUMs to `batch`.
fn describe(changes: &[(Entry, Sign)], layout: Layout, ledger: &mut Ledger, batch: &mut Batch) {
    for (entry, sign) in changes {
        let places = entry.places(layout.cells);
        for place in places {
            let words = (layout.cell(place) as u32..).zip(entry.words);
            for (addr, word) in words.filter(|&(_, word)| word != 0) {
                batch.accum(addr, word);
            }
        }
        ledger.post(&places, *sign, batch);
    }
}

impl Drop for LiveDigest {
    fn drop(&mut self) {
        if let Some(ledger) = self.own.as_ref().filter(|_| self.pid == process::id()) {
            // If this fails, the ledger is free again when the process has ended.
            let _ = ledger.release(&self.table);
        }
    }
}
