//! Where a digest's parts are in a table: a header, the cells' words, [ledgers](super::ledger) and
//! [notes](super::notes).

use super::{
    cell::{COUNTS_PER_WORD, WORDS},
    file::FORMAT,
    is_size,
    ledger::COUNTS,
};
use crate::{Batch, Error, Result, Table};
use std::ops::Range;

const MAGIC: u32 = 0;
const VERSION: u32 = 1;
pub(super) const KEY_COLUMNS: u32 = 2;
const HEADER: usize = 8;
/// As many as fit beside the smallest digest.
const LEDGERS: usize = 29;

/// Seven for the cell's words, and one for all else.
pub(super) const CONTEXTS_PER_CELL: usize = 8;

#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) cells: usize,
}

impl Layout {
    /// That of a table that holds a digest.
    pub(super) fn of(table: &Table) -> Result<Self> {
        let layout = Self::for_size(table.len())?;
        if table.read(MAGIC)? != u64::from_le_bytes(*FORMAT.magic) {
            return Err(Error::NotADigest);
        }
        FORMAT.check_version(table.read(VERSION)?)?;
        Ok(layout)
    }

    /// As [`Layout::of`], for writing. A table that is all zeros first becomes an empty digest.
    pub(super) fn prepare(table: &Table) -> Result<Self> {
        Self::for_size(table.len())?;
        if table.info()?.replicated {
            return Err(Error::ReplicatedDigest);
        }
        if table.read(MAGIC)? == 0 && table.snapshot()?.iter().all(|it| it.state() == 0) {
            let mut batch = Batch::new();
            batch.expect(MAGIC, 0);
            batch.accum(MAGIC, u64::from_le_bytes(*FORMAT.magic));
            table.try_apply(batch.accum(VERSION, FORMAT.version.into()))?;
        }
        Self::of(table)
    }

    fn for_size(contexts: u32) -> Result<Self> {
        let cells = contexts as usize / CONTEXTS_PER_CELL;
        let fits = contexts.is_power_of_two() && is_size(cells);
        fits.then_some(Self { cells }).ok_or(Error::NotADigest)
    }

    /// The first address of a cell.
    pub(super) fn cell(self, index: usize) -> usize {
        HEADER + index * WORDS
    }

    pub(super) fn cell_words(self) -> Range<usize> {
        self.cell(0)..self.cell(self.cells)
    }

    fn ledger(self, index: usize) -> Range<usize> {
        let (first, len) = (self.cell(self.cells), COUNTS + self.cells / COUNTS_PER_WORD);
        first + index * len..first + (index + 1) * len
    }

    pub(super) fn shared_ledger(self) -> Range<usize> {
        self.ledger(0)
    }

    /// What the ledgers leave.
    pub(super) fn notes(self) -> Range<usize> {
        self.ledger(LEDGERS).start..self.cells * CONTEXTS_PER_CELL
    }

    /// The shared one first.
    pub(super) fn ledgers(self) -> impl Iterator<Item = Range<usize>> {
        (0..LEDGERS).map(move |index| self.ledger(index))
    }
}

impl Table {
    /// Whether the batch was applied; it is not if another writer came first and a guard failed.
    pub(super) fn try_apply(&self, batch: &Batch) -> Result<bool> {
        held(self.apply(batch).map(drop))
    }
}

/// Whether the guards of a batch that ended so held.
pub(super) fn held(result: Result<()>) -> Result<bool> {
    match result {
        Err(Error::Unexpected { .. }) => Ok(false),
        result => result.map(|()| true),
    }
}
