//! Bringing the folder's tables back when the daemon starts.

use super::{folder::Folder, is_unsent, journal};
use crate::{
    ids::{Intents, Memory},
    lock, log,
    store::Store,
};
use anyhow::{Context, Result};
use atomik::{Access, Atomik, Error, Snapshot, Table};
use std::fs::{self, File};

/// Returns the names of the tables that have files.
pub fn all(folder: &Folder, store: &Store) -> Result<Vec<String>> {
    let (intents, mut left) = Intents::open(&folder.path)?;
    let _ = store.ids.intents.set(intents);
    folder.flush()?;
    let mut names = folder.tables()?;
    names.sort_by_key(|name| !is_unsent(name));
    let mut rewound = Vec::new();
    for name in &names {
        let path = folder.file(name);
        let restored = one(folder, store, name).with_context(|| {
            format!("cannot bring back {path:?} (put a good copy there, or move it away to do without that table)")
        })?;
        rewound.extend(restored.then_some(name));
    }
    // This takes in the module's tables that are too young to have a file.
    for table in store.handle()?.list()? {
        if table.replicated || !rewound.contains(&&table.name) {
            left.give(&table.name, &mut lock(&store.memory_of(&table)));
        }
    }
    *lock(&store.ids.orphans) = left;
    store.take_stock()?;
    Ok(names)
}

fn find(atomik: &Atomik, name: &str) -> Result<Option<Table>> {
    match atomik.open_table(name, Access::ReadOnly) {
        Err(Error::NotFound(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

fn same_states(one: &Snapshot, other: &Snapshot) -> bool {
    let state = atomik::Context::state;
    one.iter().map(state).eq(other.iter().map(state))
}

/// Returns whether the table was made from the file. One that the module has is never overwritten.
fn one(folder: &Folder, store: &Store, name: &str) -> Result<bool> {
    let (atomik, mut notes) = (store.handle()?, Vec::new());
    let saved = journal::read(File::open(folder.file(name))?, |note| notes.push(note))?;
    let mut memory = Memory::new(&store.account(Some(saved.permissions().1)));
    notes.into_iter().for_each(|note| memory.replay(note));
    let living = find(&atomik, name)?;
    match &living {
        None => atomik.restore(name, &saved, true)?,
        Some(table) if table.info()?.instance == saved.instance() => {}
        // As after a clean reboot, at which the module's own service has brought it back.
        Some(table) if same_states(&table.snapshot()?, &saved) => {}
        Some(_) => {
            let aside = folder.path.join(format!("{name}.displaced"));
            // Replacing a file would copy its owner, with a call that the service may not make.
            let _ = fs::remove_file(&aside);
            saved.save(&aside)?;
            memory.doubt_all();
            log::say(format_args!(
                "table {name:?} was made anew while atomikd was not running, and stays as it is; \
                 `atomik restore` can bring back what it held before from {aside:?}"
            ));
        }
    }
    if let Some(table) = find(&atomik, name)? {
        *lock(&store.memory_of(&table.info()?)) = memory;
    }
    Ok(living.is_none())
}
