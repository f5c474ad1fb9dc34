//! The engine inside this process as a backend.
//!
//! A table records its owner, group and mode, but within one process they bind nobody, and there
//! is no quota.

mod lane;
mod table;
mod view;
mod wait;

pub(crate) use table::{Shortcut, Table};
pub(crate) use view::BoardFiles;
pub(super) use wait::Bell;

use super::{lock, native::Native, Handle};
use crate::{
    engine::{self, Context, Counts, Name},
    uapi::*,
};
use nix::{errno::Errno, unistd, Result};
use std::{
    collections::{BTreeMap, HashMap},
    sync::{
        atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
        Arc, Mutex, OnceLock, Weak,
    },
};

type Engine = engine::Table<Native>;

impl From<engine::Error> for Errno {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::Invalid => Self::EINVAL,
            engine::Error::NoMemory => Self::ENOMEM,
            engine::Error::Replication => Self::EOPNOTSUPP,
            engine::Error::Unexpected { .. } => Self::ECANCELED,
            engine::Error::Stale => Self::ESTALE,
            engine::Error::Removed => Self::EIDRM,
            engine::Error::TooMany => Self::EDQUOT,
            engine::Error::Killed => Self::EINTR,
        }
    }
}

/// A table, however many times it is open.
struct Shared {
    engine: Engine,
    /// How it was created, if it has a name.
    label: Option<atomik_open_named_args>,
    handles: AtomicU32,
    home: OnceLock<view::Home>,
    census: Arc<Mutex<Census>>,
}

impl Shared {
    fn stat(&self) -> atomik_table_info {
        let mut info = self.engine.usage();
        info.handles = self.handles.load(Relaxed);
        if let Some(label) = &self.label {
            (info.name, info.mode, info.uid, info.gid) =
                (label.name, label.mode, label.uid, label.gid);
        }
        info
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let mut census = lock(&self.census);
        census.live.remove(&self.engine.instance());
        census.ended.add(&self.engine.usage().counts);
    }
}

/// What it takes to count all operations with no shared counter.
#[derive(Default)]
struct Census {
    live: HashMap<u64, Weak<Shared>>,
    ended: Counts,
}

#[derive(Default)]
pub(crate) struct Store {
    named: Mutex<BTreeMap<Name, Arc<Shared>>>,
    census: Arc<Mutex<Census>>,
    pub(crate) fp_checks: AtomicU64,
    pub(crate) fp_bytes_saved: AtomicU64,
}

impl Store {
    /// The operations on all its tables, past ones included.
    pub(crate) fn counts(&self) -> Counts {
        loop {
            let census = lock(&self.census);
            let live: Vec<_> = census.live.values().map(Weak::upgrade).collect();
            let mut counts = census.ended;
            drop(census);
            // A table that is being dropped is in neither sum yet.
            if let Some(live) = live.into_iter().collect::<Option<Vec<_>>>() {
                live.iter()
                    .for_each(|shared| counts.add(&shared.engine.usage().counts));
                return counts;
            }
            std::thread::yield_now();
        }
    }

    fn adopt(&self, engine: Engine, label: Option<atomik_open_named_args>) -> Arc<Shared> {
        let census = self.census.clone();
        let shared = Arc::new(Shared {
            engine,
            label,
            handles: AtomicU32::new(0),
            home: OnceLock::new(),
            census,
        });
        let live = &mut lock(&self.census).live;
        live.insert(shared.engine.instance(), Arc::downgrade(&shared));
        shared
    }
}

impl super::Store for Store {
    fn create_private(self: Arc<Self>, contexts: u32) -> Result<Handle> {
        let engine = Engine::new(contexts, false, |_| Ok::<_, Errno>(()))?;
        Ok(Handle::Local(Table::new(self.adopt(engine, None), true)))
    }

    fn open_named(
        self: Arc<Self>,
        mut args: atomik_open_named_args,
        contents: Option<&[Context]>,
    ) -> Result<Handle> {
        let has = move |flag| args.flags & flag != 0;
        let name = Name::new(args.name).ok_or(Errno::EINVAL)?;
        let mut named = lock(&self.named);
        let shared = match named.get(&name) {
            Some(_) if has(ATOMIK_NAMED_EXCLUSIVE) => return Err(Errno::EEXIST),
            Some(shared) => shared.clone(),
            None if !has(ATOMIK_NAMED_CREATE) => return Err(Errno::ENOENT),
            None => {
                let engine = Engine::new(args.num_contexts, has(ATOMIK_NAMED_REPLICATED), |new| {
                    contents.inspect(|contents| new.copy_from_slice(contents));
                    Ok::<_, Errno>(())
                })?;
                if args.uid == ATOMIK_ID_CALLER {
                    args.uid = unistd::geteuid().as_raw();
                }
                if args.gid == ATOMIK_ID_CALLER {
                    args.gid = unistd::getegid().as_raw();
                }
                named
                    .entry(name)
                    .or_insert(self.adopt(engine, Some(args)))
                    .clone()
            }
        };
        Ok(Handle::Local(Table::new(shared, has(ATOMIK_NAMED_WRITE))))
    }

    fn remove(&self, name: Name, instance: u64) -> Result<()> {
        let mut named = lock(&self.named);
        let engine = &named.get(&name).ok_or(Errno::ENOENT)?.engine;
        if instance != 0 && instance != engine.instance() {
            return Err(Errno::ENOENT);
        }
        engine.remove();
        named.remove(&name);
        Ok(())
    }

    fn list(&self) -> Result<Vec<atomik_table_info>> {
        Ok(lock(&self.named)
            .values()
            .map(|shared| shared.stat())
            .collect())
    }

    fn info(&self) -> Result<(atomik_info, Option<atomik_features>)> {
        let counts = self.counts();
        let ops = [counts.loads, counts.accums, counts.reads, counts.swaps];
        let info = atomik_info {
            version: ATOMIK_VERSION,
            ops_total: ops.into_iter().fold(0, u64::wrapping_add),
            fp_checks: self.fp_checks.load(Relaxed),
            fp_bytes_saved: self.fp_bytes_saved.load(Relaxed),
            ..Default::default()
        };
        Ok((info, None))
    }
}
