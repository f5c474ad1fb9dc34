//! The tables as all clients share them.

use super::{reply::Replies, Client};
use crate::{budget::Resource, rights::Rights};
use atomik::{server::Held, Access, Atomik, Error, Result, TableInfo};
use std::{cell::RefCell, collections::HashMap, sync::Arc};

/// Below the 256 that a descriptor of the device holds.
const MAX_OPEN: usize = 128;
/// More than LIST says of a table.
const LISTED_BYTES: usize = 1024;

/// A table, as one client may use it.
pub struct Open {
    pub table: Arc<Held>,
    pub info: TableInfo,
    pub writable: bool,
}

#[derive(Default)]
pub struct Tables {
    /// What they were opened through.
    atomik: RefCell<Option<Atomik>>,
    /// Each is open for as much as the daemon may do with it, and says whether that is writing.
    open: RefCell<HashMap<String, (Arc<Held>, bool)>>,
}

impl Tables {
    /// The table that has this name now.
    pub fn get(&self, client: &Client, name: &str) -> Result<Open> {
        let kept = self.open.borrow().get(name).cloned();
        let kept = kept.map(|(table, writable)| {
            Ok::<_, Error>(Open {
                info: table.info()?,
                table,
                writable,
            })
        });
        let mut open = match kept.transpose()? {
            Some(open) if !open.info.removed => open,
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
        let open = |access| {
            store
                .open(atomik, &Rights::Daemon, name, access)
                .map(Arc::new)
        };
        let (table, writable) = match open(Access::ReadWrite) {
            Err(Error::Denied(_)) => (open(Access::ReadOnly)?, false),
            table => (table?, true),
        };
        self.open
            .borrow_mut()
            .insert(name.into(), (table.clone(), writable));
        Ok(Open {
            info: table.info()?,
            table,
            writable,
        })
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
