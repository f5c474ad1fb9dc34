//! The tables as all clients share them.

use super::reply::Replies;
use crate::{replication::Board, store::Store};
use atomik::{Access, Error, Result, Table, TableInfo};
use std::{cell::RefCell, collections::HashMap, sync::Arc};

pub struct Tables {
    pub store: Arc<Store>,
    board: Board,
    open: RefCell<HashMap<String, Arc<Table>>>,
}

impl Tables {
    pub fn new(store: Arc<Store>, board: Board) -> Self {
        Self {
            store,
            board,
            open: RefCell::default(),
        }
    }

    /// The table that has this name now, open for as much as the daemon may do with it.
    pub fn get(&self, name: &str) -> Result<Arc<Table>> {
        let mut open = self.open.borrow_mut();
        if let Some(table) = open.get(name) {
            if !table.info()?.removed {
                return Ok(table.clone());
            }
            open.remove(name);
        }
        let atomik = self.store.handle()?;
        let table = Arc::new(match atomik.open_table(name, Access::ReadWrite) {
            Err(Error::Denied(_)) => atomik.open_table(name, Access::ReadOnly)?,
            table => table?,
        });
        open.insert(name.into(), table.clone());
        Ok(table)
    }

    /// Called now and then, so that no table stays open that is idle or has been removed.
    pub fn close_all(&self) {
        self.open.borrow_mut().clear();
    }

    /// An array for each table, of the names and values of its fields.
    pub fn list(&self, replies: &mut Replies) -> Result<()> {
        let all = self.store.handle()?.list()?;
        let shown = |other: &&TableInfo| !all.iter().any(|table| other.holds_unsent_of(table));
        let tables: Vec<_> = all.iter().filter(shown).collect();
        replies.array(tables.len());
        for table in tables {
            let fields = [
                ("name", table.name.clone()),
                ("contexts", table.contexts.to_string()),
                ("mode", format!("{:04o}", table.mode)),
                ("uid", table.uid.to_string()),
                ("gid", table.gid.to_string()),
                ("replicated", u8::from(table.replicated).to_string()),
                ("instance", format!("{:#018x}", table.instance)),
                ("handles", table.handles.to_string()),
                ("memory_bytes", table.memory_bytes.to_string()),
                (
                    "problem",
                    self.board.status(table).problem.unwrap_or_default(),
                ),
            ];
            replies.array(2 * fields.len());
            for (field, value) in fields {
                replies.text(field);
                replies.text(value);
            }
        }
        Ok(())
    }
}
