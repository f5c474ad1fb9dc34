//! The parts of the daemon that its jobs share, and what takes more than one of them to answer.

use crate::{data::Keeper, replication::Board, store::Store};
use atomik::{server::Held, Error, TableInfo};
use std::{sync::Arc, time::Instant};

#[derive(Clone)]
pub struct Node {
    pub store: Arc<Store>,
    pub board: Board,
    pub keeper: Option<Arc<Keeper>>,
}

impl Node {
    /// Has the library's calls on a strong table wait for NATS.
    pub fn with_order(&self, mut held: Held) -> atomik::Result<Held> {
        held.strong = self
            .board
            .barrier(&held.info()?)
            .map(|barrier| Arc::new(barrier) as _);
        Ok(held)
    }

    /// As [`Board::catch_up`]. It first gives the table a file, since NATS will keep its writes
    /// and the file must keep their ids.
    pub fn catch_up(&self, table: &TableInfo, start: Instant) -> Result<Option<String>, String> {
        if let Some(keeper) = self.keeper.as_ref().filter(|_| table.replicated) {
            // The log and LIST tell of a failure.
            let _ = keeper.sync(Some(&table.name));
        }
        self.board.catch_up(table, start)
    }

    /// The tables that this daemon replicates.
    pub fn replicas(&self) -> atomik::Result<Vec<TableInfo>> {
        let mut tables = self.store.handle()?.list()?;
        tables.retain(|table| table.replicated && self.board.convergence.is_some());
        Ok(tables)
    }

    /// Why the table is not being kept on disk, or is not in step.
    pub fn problem(&self, table: &TableInfo) -> Option<String> {
        let disk = self
            .keeper
            .as_ref()
            .and_then(|keeper| keeper.problem(&table.name));
        disk.or_else(|| self.board.status(table).problem)
    }

    /// Blocks until all earlier writes to that table, or to any, are on disk and in NATS.
    pub fn sync(&self, name: Option<&str>) -> atomik::Result<()> {
        let mut tables = self.store.handle()?.list()?;
        if let Some(name) = name {
            tables.retain(|table| table.name == name);
            if tables.is_empty() {
                return Err(Error::NotFound(name.into()));
            }
        }
        let disk = self
            .keeper
            .as_ref()
            .map_or(Ok(()), |keeper| keeper.sync(name));
        let nats = self.board.sync(&self.store, tables);
        disk.and(nats).map_err(Error::NotSynced)
    }
}
