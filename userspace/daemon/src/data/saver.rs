//! Bringing each table's file up to date.

use super::{
    folder::Folder,
    is_unsent,
    journal::{End, Update},
};
use crate::{lock, store::Store};
use anyhow::{bail, Result};
use atomik::{Access, Atomik, Epoch, Error, Table, TableInfo};
use std::collections::{BTreeMap, HashMap, HashSet};

/// A file is written anew once its changes outweigh both its snapshot and this many bytes.
const MIN_HISTORY: u64 = 64 << 10;

/// A file that can be added to.
#[derive(Clone, Copy)]
struct Saved {
    instance: u64,
    epoch: Epoch,
    end: End,
    /// Its length when it was new.
    base: u64,
}

pub struct Saver {
    folder: Folder,
    /// The tables that may have a file.
    files: HashMap<String, Option<Saved>>,
}

impl Saver {
    pub fn new(folder: Folder, names: Vec<String>) -> Self {
        let files = names.into_iter().map(|name| (name, None)).collect();
        Self { folder, files }
    }

    /// Returns what went wrong, by table.
    pub fn save_all(&mut self, store: &Store) -> Result<BTreeMap<String, String>> {
        let atomik = store.handle()?;
        let (mut tables, mut failed) = (atomik.list()?, Vec::<(&TableInfo, _)>::new());
        // A restored table's old file has its unsent deltas, until their own table has a file.
        tables.sort_by_key(|table| !is_unsent(&table.name));
        for table in &tables {
            let saved = match failed.iter().any(|(other, _)| other.holds_unsent_of(table)) {
                true => Err(anyhow::anyhow!("its unsent deltas could not be saved")),
                false => self.save(store, &atomik, table),
            };
            failed.extend(saved.err().map(|error| (table, error)));
        }
        let failed = failed
            .into_iter()
            .map(|(table, error)| (table.name.clone(), error));
        let mut failed: Vec<_> = failed.collect();
        let present: HashSet<_> = tables.iter().map(|table| &table.name).collect();
        self.files.retain(|name, saved| {
            if present.contains(name) {
                return true;
            }
            *saved = None;
            let error = self.folder.remove(name).err();
            error
                .map(|error| failed.push((name.clone(), error.into())))
                .is_some()
        });
        let explain = |(name, error): (String, anyhow::Error)| {
            let path = self.folder.file(&name);
            (
                name,
                format!("cannot write {path:?}: {error:#}; see that its folder is there, can be written and has room"),
            )
        };
        Ok(failed.into_iter().map(explain).collect())
    }

    fn save(&mut self, store: &Store, atomik: &Atomik, listed: &TableInfo) -> Result<()> {
        let name = &listed.name;
        let table = match atomik.open_table(name, Access::ReadOnly) {
            // The next round removes its file.
            Err(Error::NotFound(_)) => return Ok(()),
            table => table?,
        };
        let info = table.info()?;
        // After a failure there is no telling what the disk has, so the file is written anew.
        let old = self.files.insert(name.clone(), None).flatten();
        let old = old.filter(|old| {
            old.instance == info.instance && old.end.len - old.base <= old.base.max(MIN_HISTORY)
        });
        let added = old
            .map(|old| self.add_to(store, &table, &info, old))
            .transpose()?;
        let saved = match added.flatten() {
            Some(saved) => saved,
            None => self.write_anew(store, &table, &info)?,
        };
        self.files.insert(name.clone(), Some(saved));
        Ok(())
    }

    /// Returns `None` if so much has changed that a snapshot is cheaper.
    fn add_to(
        &self,
        store: &Store,
        table: &Table,
        info: &TableInfo,
        old: Saved,
    ) -> Result<Option<Saved>> {
        let memory = store.memory_of(info);
        let mut memory = lock(&memory);
        let changes = match table.halves_since(old.epoch, (info.contexts / 4).max(4096)) {
            Err(Error::Resync) => return Ok(None),
            Err(Error::Os(error)) if error.kind() == std::io::ErrorKind::InvalidInput => {
                bail!(Error::OldModule)
            }
            changes => changes?,
        };
        let notes = memory.take_notes(false);
        drop(memory);
        if changes.is_empty() && notes.is_empty() {
            return Ok(Some(old));
        }
        let epoch = changes.epoch();
        let changes = changes.iter().map(|c| (c.addr, c.context)).collect();
        let end = self.folder.append(
            &info.name,
            old.end,
            &Update {
                epoch,
                changes,
                notes,
            },
        )?;
        Ok(Some(Saved { epoch, end, ..old }))
    }

    fn write_anew(&self, store: &Store, table: &Table, info: &TableInfo) -> Result<Saved> {
        let memory = store.memory_of(info);
        let mut memory = lock(&memory);
        let (snapshot, notes) = (table.snapshot()?, memory.take_notes(true));
        drop(memory);
        let end = self.folder.replace(&info.name, &snapshot, notes)?;
        Ok(Saved {
            instance: info.instance,
            epoch: snapshot.epoch(),
            end,
            base: end.len,
        })
    }
}
