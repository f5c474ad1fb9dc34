//! The parts of the daemon that its jobs share, and what takes more than one of them to answer.

use crate::{data::Keeper, replication::Board, store::Store};
use atomik::{Error, TableInfo};
use std::sync::Arc;

#[derive(Clone)]
pub struct Node {
    pub store: Arc<Store>,
    pub board: Board,
    pub keeper: Option<Arc<Keeper>>,
}

impl Node {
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
