//! Applying a write with an id at most once. `docs/retries.md` has the promises.

mod intents;
mod memory;

pub use intents::{Intents, Left};
pub use memory::{Fact, Memory, Note};

use crate::{lock, store::Store};
use anyhow::{bail, Context, Result};
use atomik::{Action, Error, TableInfo};
use memory::{Fate, Verdict};
use std::{
    collections::{HashMap, HashSet},
    fmt,
    hash::{BuildHasher, RandomState},
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc, LazyLock, Mutex, OnceLock,
    },
    time::{Duration, Instant},
};
use twox_hash::{XxHash3_128, XxHash3_64};

/// A hash of a client's word.
pub type Sender = [u64; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    pub sender: Sender,
    pub seq: u64,
}

/// How a word from NEWCLIENT starts, and how one from this run of this daemon does.
const ISSUED: &str = "atomikd-issued-";
static ISSUED_HERE: LazyLock<String> = LazyLock::new(|| {
    format!(
        "{ISSUED}{:016x}-",
        RandomState::new().hash_one(std::process::id())
    )
});

/// A word that no other client has, and whose writes no other daemon takes for new.
pub fn new_word() -> String {
    static COUNT: AtomicU64 = AtomicU64::new(1);
    format!("{}{}", *ISSUED_HERE, COUNT.fetch_add(1, Relaxed))
}

/// An id as a client has sent it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Claim {
    id: Id,
    /// Its word is another daemon's, so that one may have applied the write.
    foreign: bool,
}

impl Claim {
    /// Two users who pick one word are two senders.
    pub fn new(user: Option<u32>, word: &[u8], seq: u64) -> Self {
        let hash = XxHash3_128::oneshot_with_seed(user.map_or(u64::MAX, u64::from), word);
        let sender = [hash as u64, (hash >> 64) as u64];
        let foreign =
            word.starts_with(ISSUED.as_bytes()) && !word.starts_with(ISSUED_HERE.as_bytes());
        Self {
            id: Id { sender, seq },
            foreign,
        }
    }
}

/// An error with a code of its own in the Redis protocol.
#[derive(Debug)]
pub struct Refusal {
    pub code: &'static str,
    message: String,
}

impl Refusal {
    pub fn new(code: &'static str, message: impl Into<String>) -> Self {
        Self {
            code,
            message: message.into(),
        }
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Refusal {}

fn refusal<T>(code: &'static str, message: String) -> Result<T> {
    Err(Refusal::new(code, message).into())
}

/// A replicated table that is removed and created again has its old value, so it needs its old ids.
const AFTERLIFE: Duration = Duration::from_secs(3600);

#[derive(PartialEq, Eq, Hash)]
enum Key {
    Instance(u64),
    Replicated(String),
}

impl Key {
    fn of(table: &TableInfo) -> Self {
        match table.replicated {
            true => Self::Replicated(table.name.clone()),
            false => Self::Instance(table.instance),
        }
    }
}

struct Entry {
    memory: Arc<Mutex<Memory>>,
    /// When its table was last known to be there.
    seen: Instant,
}

/// Each table's memory of ids.
#[derive(Default)]
pub struct Registry {
    tables: Mutex<HashMap<Key, Entry>>,
    /// With `--data`.
    pub intents: OnceLock<Intents>,
    /// Of replicated tables that were too young to have a file, and may be created again.
    pub orphans: Mutex<Left>,
}

/// Tells a write from another that has been given the same id. It is stored, so it must not change.
fn check(steps: &[(u32, Action)]) -> u64 {
    steps.iter().fold(0, |hash, &(addr, action)| {
        let (code, value) = match action {
            Action::Load(state) => (0, state),
            Action::Accum(delta) => (1, delta),
            Action::Read => (2, 0),
            Action::Swap => (3, 0),
            Action::Accumulator => (4, 0),
            Action::Exchange(state) => (5, state),
            Action::Expect(state) => (6, state),
            _ => (u32::MAX, 0),
        };
        let packed = (u128::from(value) << 64) | (u128::from(code) << 32) | u128::from(addr);
        XxHash3_64::oneshot_with_seed(hash, &packed.to_le_bytes())
    })
}

/// What to say of a write that has come before. `results` is how many it has.
fn repeat(verdict: Verdict<'_>, seq: u64, check: u64, results: usize) -> Result<Vec<u64>> {
    let unknown = |why: String| {
        let what = "so it was not applied now, and may or may not have been before";
        refusal(
            "UNKNOWN",
            format!("seq {seq} {why}, {what}: send SYNC, and then read the table"),
        )
    };
    let write = match verdict {
        Verdict::Known(write) => write,
        Verdict::TooOld(floor) => {
            return unknown(format!(
                "is too old to judge (new writes need one above {floor})"
            ));
        }
        Verdict::New => bail!(
            "seq {seq} is new, and other ids in this batch are not, so nothing was applied: send a \
             batch again just as it was"
        ),
    };
    match write.fate {
        Fate::Unknown => unknown("came just before atomikd was cut short".into()),
        _ if write.check != check => bail!(
            "seq {seq} was used for another write, so this one was not applied: give each write a \
             higher seq, and each process a client name of its own"
        ),
        Fate::Cancelled => refusal(
            "UNEXPECTED",
            format!(
                "seq {seq} has come before, and an EXPECT did not hold then, so it was never \
                 applied: read the table, and retry with a new seq"
            ),
        ),
        Fate::Applied if write.results.len() == results => Ok(write.results.to_vec()),
        Fate::Applied => refusal(
            "APPLIED",
            format!("seq {seq} was applied before atomikd restarted, and its results are gone"),
        ),
    }
}

impl Store {
    /// Whoever holds its lock sees the table with exactly the writes that it remembers.
    pub fn memory_of(&self, table: &TableInfo) -> Arc<Mutex<Memory>> {
        let new = || {
            let mut memory = Memory::new(&self.account(Some(table.uid)));
            if table.replicated {
                lock(&self.ids.orphans).give(&table.name, &mut memory);
            }
            Entry {
                memory: Arc::new(Mutex::new(memory)),
                seen: Instant::now(),
            }
        };
        let mut tables = lock(&self.ids.tables);
        tables
            .entry(Key::of(table))
            .or_insert_with(new)
            .memory
            .clone()
    }

    pub fn forget_ids_of_removed_tables(&self) {
        let mut tables = lock(&self.ids.tables);
        if tables.is_empty() {
            return;
        }
        if let Ok(present) = self.handle().and_then(|atomik| atomik.list()) {
            let present: HashSet<_> = present.iter().map(Key::of).collect();
            tables.retain(|key, entry| {
                if present.contains(key) {
                    entry.seen = Instant::now();
                    return true;
                }
                let lives_on =
                    matches!(key, Key::Replicated(_)) && entry.seen.elapsed() < AFTERLIFE;
                lives_on && !lock(&entry.memory).is_empty()
            });
        }
    }

    /// Calls `apply`, which applies `steps`, unless they have come with these ids before.
    pub fn apply_once(
        &self,
        info: &TableInfo,
        claims: &[Claim],
        steps: &[(u32, Action)],
        apply: impl FnOnce() -> atomik::Result<Vec<u64>>,
    ) -> Result<Vec<u64>> {
        let ids = &Vec::from_iter(claims.iter().map(|claim| claim.id));
        let (memory, check) = (self.memory_of(info), check(steps));
        let mut memory = lock(&memory);
        let results = steps.iter().filter(|step| step.1.has_result()).count();
        if ids
            .iter()
            .any(|&id| !matches!(memory.judge(id), Verdict::New))
        {
            // The first id has the results.
            for &id in &ids[1..] {
                repeat(memory.judge(id), id.seq, check, 0)?;
            }
            return repeat(memory.judge(ids[0]), ids[0].seq, check, results);
        }
        // Such a table can have a write that neither this daemon nor its file knows of.
        let outlasts = info.replicated || !self.is_in_process();
        if outlasts && claims.iter().any(|claim| claim.foreign) {
            let what = "the client word is from another daemon, or from before a restart, so this \
                        write was not applied now, and may or may not have been there: get a word \
                        with NEWCLIENT, send SYNC, and then read the table";
            return refusal("UNKNOWN", what.into());
        }
        memory.make_room(ids.len(), results)?;
        if let Some(intents) = self.ids.intents.get().filter(|_| outlasts) {
            let noted = intents.note(&info.name, ids);
            noted.context("cannot note the id on disk, so nothing was applied")?;
        }
        let outcome = apply();
        let (fate, mut results) = match &outcome {
            Ok(results) => (Fate::Applied, &results[..]),
            Err(Error::Unexpected { .. }) => (Fate::Cancelled, &[][..]),
            Err(_) => return Ok(outcome?),
        };
        for &id in ids {
            memory.record(id, fate, check, std::mem::take(&mut results));
        }
        Ok(outcome?)
    }
}
