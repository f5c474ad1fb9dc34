//! Writes with ids, repeated and out of order, to the daemon's memory of them while it overflows.

#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/ids/memory.rs"]
mod memory;

use crate::{budget::Budget, line, Transcript};
use anyhow::Result;
use fastrand::Rng;
use memory::{Fate, Memory, Verdict};

type Sender = [u64; 2];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id {
    sender: Sender,
    seq: u64,
}

/// Each write has so many results that the memory has room for only a few.
const RESULTS: usize = 160_000;
const WEIGHT: u64 = 1 + RESULTS as u64 / 32;
const WRITES: u64 = 100_000 / WEIGHT;
const SENDERS: u64 = 50_000 / WEIGHT;

pub fn run(random: &mut Rng, transcript: &mut Transcript) -> Result<()> {
    let mut memory = Memory::new(&Budget::new(u64::MAX, 1024).account(None));
    let (results, mut sent) = (vec![0; RESULTS], Vec::new());
    transcript.note("new", [0], line("ok", []));
    for clock in 0..400 {
        let senders = if random.bool() { 2 } else { 2 * SENDERS };
        sent.push((random.u64(..senders), clock + random.u64(..20)));
        let again = random.usize(..sent.len().min(80));
        let (sender, seq) = sent[sent.len() - 1 - if random.bool() { again } else { 0 }];
        let id = Id {
            sender: [sender, 0],
            seq,
        };
        let verdict = match memory.judge(id) {
            Verdict::Known(_) => "known",
            Verdict::TooOld(_) => "old",
            Verdict::New => {
                memory.record(id, Fate::Applied, 0, &results);
                "new"
            }
        };
        transcript.note("write", [sender, seq, WRITES, SENDERS], verdict.into());
    }
    Ok(())
}
