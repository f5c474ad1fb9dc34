//! The tables as a bank's clients share them.

use super::{reply::Replies, Client};
use crate::{budget::Resource, ids::Claim, replication::Barrier, rights::Rights};
use atomik::{
    server::{self, Held, Strong},
    Access, Action, Atomik, Batch, Error, Result, TableInfo,
};
use std::{cell::RefCell, collections::HashMap, sync::Arc};

/// Below the 256 that a descriptor of the device holds.
const MAX_OPEN: usize = 128;
/// More than LIST says of a table.
const LISTED_BYTES: usize = 1024;

/// A table, as one client may use it.
#[derive(Clone)]
pub struct Open {
    pub table: Arc<Held>,
    pub info: TableInfo,
    pub writable: bool,
    /// Under strong convergence.
    pub barrier: Option<Barrier>,
    shard: usize,
}

pub fn batch(steps: &[(u32, Action)]) -> Batch {
    let mut batch = Batch::new();
    for &(addr, action) in steps {
        batch.add(addr, action);
    }
    batch
}

impl Open {
    /// Applies `steps` at one instant, and returns the results of those that have one.
    pub fn apply(
        &self,
        client: &Client,
        steps: &[(u32, Action)],
        ids: &[Claim],
    ) -> anyhow::Result<Vec<u64>> {
        let writes = steps.iter().any(|step| step.1.writes());
        anyhow::ensure!(
            self.writable || !writes,
            Error::Denied(self.info.name.clone())
        );
        server::use_shard(self.shard);
        let accum = |&(addr, action): &(u32, Action)| match action {
            Action::Accum(delta) => Some((addr, delta)),
            _ => None,
        };
        let apply = || match (steps, &self.barrier) {
            (&[(addr, Action::Accum(delta))], None) => {
                self.table.accum(addr, delta).map(|()| Vec::new())
            }
            (_, Some(barrier)) if writes => {
                let deltas = steps
                    .iter()
                    .map(accum)
                    .collect::<Option<_>>()
                    .ok_or(Error::Replication)?;
                barrier.write(&self.table, deltas).map(|()| Vec::new())
            }
            _ => self.table.apply(&batch(steps)),
        };
        if ids.is_empty() || !writes {
            return Ok(apply()?);
        }
        client.node.store.apply_once(&self.info, ids, steps, apply)
    }
}

pub struct Tables {
    bank: usize,
    /// What they were opened through.
    atomik: RefCell<Option<Atomik>>,
    /// Each is open for as much as the daemon may do with it.
    open: RefCell<HashMap<String, Open>>,
}

impl Tables {
    pub fn new(bank: usize) -> Self {
        Self {
            bank,
            atomik: RefCell::default(),
            open: RefCell::default(),
        }
    }

    /// The table that has this name now.
    pub fn get(&self, client: &Client, name: &str) -> Result<Open> {
        let kept = self.open.borrow().get(name).cloned();
        let mut open = match kept {
            Some(open) if !server::is_removed(&open.table)? => open,
            Some(_) => {
                self.close_all();
                self.open(client, name)?
            }
            None => self.open(client, name)?,
        };
        if !client.rights.may(&open.info, Access::ReadOnly) {
            return Err(Error::Denied(name.into()));
        }
        open.writable &= client.rights.may(&open.info, Access::ReadWrite);
        Ok(open)
    }

    fn open(&self, client: &Client, name: &str) -> Result<Open> {
        if self.open.borrow().len() >= MAX_OPEN {
            self.close_all();
        }
        let (store, mut atomik) = (&client.node.store, self.atomik.borrow_mut());
        let atomik = match &mut *atomik {
            Some(atomik) => atomik,
            none => none.insert(store.handle()?),
        };
        let open = |access| store.open(atomik, &Rights::Daemon, name, access);
        let (table, writable) = match open(Access::ReadWrite) {
            Err(Error::Denied(_)) => (open(Access::ReadOnly)?, false),
            table => (table?, true),
        };
        let info = table.info()?;
        let open = Open {
            table: Arc::new(client.node.with_order(table)?),
            barrier: client.node.board.barrier(&info),
            shard: store.shard(&info, self.bank),
            info,
            writable,
        };
        self.open.borrow_mut().insert(name.into(), open.clone());
        Ok(open)
    }

    /// Called now and then, so that no table stays open that is idle or has been removed.
    pub fn close_all(&self) {
        self.open.borrow_mut().clear();
        self.atomik.take();
    }

    /// An array for each table, of the names and values of its fields.
    pub fn list(client: &Client, replies: &mut Replies) -> Result<()> {
        let all = client.node.store.handle()?.list()?;
        client
            .account
            .charge(&[(Resource::Work, all.len() * LISTED_BYTES)])?;
        let shown = |other: &&TableInfo| !all.iter().any(|table| other.holds_unsent_of(table));
        let tables: Vec<_> = all.iter().filter(shown).collect();
        replies.array(tables.len());
        for table in tables {
            let (handles, memory_bytes) = match client.rights.may(table, Access::ReadOnly) {
                true => (table.handles, table.memory_bytes),
                false => (0, 0),
            };
            let fields = [
                ("name", table.name.clone()),
                ("contexts", table.contexts.to_string()),
                ("mode", format!("{:04o}", table.mode)),
                ("uid", table.uid.to_string()),
                ("gid", table.gid.to_string()),
                ("replicated", u8::from(table.replicated).to_string()),
                ("instance", format!("{:#018x}", table.instance)),
                ("handles", handles.to_string()),
                ("memory_bytes", memory_bytes.to_string()),
                ("problem", client.node.problem(table).unwrap_or_default()),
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
