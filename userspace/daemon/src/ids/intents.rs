//! The ids of writes that are newer than their tables' files.
//!
//! A table on the module outlives a killed daemon, and a replicated one lives on in NATS. Either may
//! then hold a write that its file lacks. So each id is noted here before its write is applied, and
//! the next daemon refuses to judge it. Two files take turns, so that one can be emptied.

use super::{Fact, Id, Memory, Note};
use crate::{lock, log};
use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    sync::Mutex,
};
use twox_hash::XxHash3_64;

/// The table's name hashed, the sender, the `seq`, and a checksum.
const ENTRY: usize = 40;
/// Reached only while tables cannot be saved, or with a very long `--sync-interval`.
const MAX_LEN: u64 = 64 << 20;

#[derive(Default)]
struct State {
    current: usize,
    lens: [u64; 2],
    unsynced: [bool; 2],
}

pub struct Intents {
    files: [File; 2],
    state: Mutex<State>,
}

/// What an earlier daemon has left.
#[derive(Default)]
pub struct Left(HashMap<u64, Vec<Id>>);

impl Left {
    fn take(&mut self, table: &str) -> Vec<Id> {
        self.0
            .remove(&XxHash3_64::oneshot(table.as_bytes()))
            .unwrap_or_default()
    }

    /// Has `memory` refuse to judge the table's ids, unless it knows them.
    pub fn give(&mut self, table: &str, memory: &mut Memory) {
        for id in self.take(table) {
            memory.replay(Note::bare(Fact::Unknown, id.sender, id.seq));
        }
    }
}

fn encode(table: u64, id: &Id) -> Vec<u8> {
    let body = [table, id.sender[0], id.sender[1], id.seq]
        .map(u64::to_le_bytes)
        .concat();
    [&body[..], &XxHash3_64::oneshot(&body).to_le_bytes()].concat()
}

impl Intents {
    pub fn open(folder: &Path) -> io::Result<(Self, Left)> {
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(0o600);
        let open = |turn| options.open(folder.join(format!("intents-v1.{turn}")));
        let (files, mut state, mut left) =
            ([open(0)?, open(1)?], State::default(), Left(HashMap::new()));
        for (file, len) in files.iter().zip(&mut state.lens) {
            let mut bytes = Vec::new();
            file.take(2 * MAX_LEN).read_to_end(&mut bytes)?;
            *len = bytes.len().next_multiple_of(ENTRY) as u64;
            // One that a power cut has torn was never flushed, so its write went nowhere.
            for entry in bytes.chunks_exact(ENTRY) {
                let word = |n: usize| u64::from_le_bytes(std::array::from_fn(|i| entry[8 * n + i]));
                let id = Id {
                    sender: [word(1), word(2)],
                    seq: word(3),
                };
                if encode(word(0), &id) == entry {
                    left.0.entry(word(0)).or_default().push(id);
                }
            }
        }
        Ok((
            Self {
                files,
                state: Mutex::new(state),
            },
            left,
        ))
    }

    /// This outlasts the daemon. To outlast the machine it takes [`Intents::flush`].
    pub fn note(&self, table: &str, ids: &[Id]) -> io::Result<()> {
        let table = XxHash3_64::oneshot(table.as_bytes());
        let bytes: Vec<_> = ids.iter().flat_map(|id| encode(table, id)).collect();
        let State {
            current,
            lens,
            unsynced,
        } = &mut *lock(&self.state);
        if lens[*current] >= MAX_LEN {
            return Err(io::Error::other(
                "too many ids wait for their tables to be saved: send SYNC",
            ));
        }
        self.files[*current].write_all_at(&bytes, lens[*current])?;
        lens[*current] += bytes.len() as u64;
        unsynced[*current] = true;
        Ok(())
    }

    /// To be called before writes leave this machine.
    pub fn flush(&self) {
        let unsynced = std::mem::take(&mut lock(&self.state).unsynced);
        for (file, _) in self.files.iter().zip(unsynced).filter(|pair| pair.1) {
            if let Err(error) = file.sync_data() {
                log::say(format_args!(
                    "cannot write the ids of writes to the disk: {error}"
                ));
            }
        }
    }

    /// Runs `save`, which says whether it has saved every table, and then drops what that covers.
    pub fn around(&self, save: impl FnOnce() -> bool) {
        let (older, len) = {
            let mut state = lock(&self.state);
            if state.lens[1 - state.current] == 0 {
                state.current = 1 - state.current;
            }
            (1 - state.current, state.lens[1 - state.current])
        };
        if save() && len > 0 && self.files[older].set_len(0).is_ok() {
            lock(&self.state).lens[older] = 0;
        }
    }
}
