//! Messages from the daemon's outbox, lost, repeated and reordered on their way to its ledger.

#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/replication/check.rs"]
mod check;
#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/replication/ledger.rs"]
mod ledger;
#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/replication/message.rs"]
mod message;
#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/replication/outbox.rs"]
mod outbox;
#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/replication/part.rs"]
mod part;
#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/replication/steps.rs"]
mod steps;

use crate::{line, Transcript};
use anyhow::{ensure, Result};
use atomik::{Atomik, NewTable};
use fastrand::Rng;
use ledger::Ledger;
use message::{Kind, Message};
use outbox::Outbox;

const SIZE: usize = 6;
/// The receiving node, which has no deltas of its own.
const RECEIVER: u64 = 9;

/// One origin's messages, of which the last is whole. Its deltas are XORed into `all`.
fn publish(origin: u64, random: &mut Rng, all: &mut [u64]) -> Result<Vec<Message>> {
    let table = Atomik::in_process().create("t", &NewTable::new(SIZE as u32).replicated(true))?;
    let (mut outbox, mut messages) = (Outbox::new(origin, SIZE as u32), Vec::new());
    for left in (0..30).rev() {
        for _ in 0..random.u8(1..4) {
            let (addr, delta) = (random.usize(..SIZE), random.u64(1..4) << (20 * origin));
            table.accum(addr as u32, delta)?;
            all[addr] ^= delta;
        }
        outbox.collect(&table)?;
        if left == 0 || random.u8(..8) == 0 {
            outbox.demand(0);
        }
        for message in outbox.messages() {
            // Else the acknowledgement was lost.
            if random.u8(..3) > 0 {
                outbox.sent(&message);
            }
            messages.push(message);
        }
    }
    Ok(messages)
}

pub fn run(random: &mut Rng, transcript: &mut Transcript) -> Result<()> {
    let (mut all, mut network) = ([0; SIZE], Vec::new());
    for origin in 1..=3 {
        let messages = publish(origin, random, &mut all)?;
        for (place, message) in messages.iter().enumerate() {
            let last = place + 1 == messages.len();
            for _ in 0..random.u8(last.into()..3) {
                network.push((place + random.usize(..6), message.clone()));
            }
        }
    }
    network.sort_by_key(|&(arrival, _)| arrival);

    let mut ledger = Ledger::new(SIZE as u32);
    let sums = |ledger: &Ledger| -> [u64; SIZE] {
        std::array::from_fn(|addr| ledger.sum_without(addr as u32, RECEIVER))
    };
    transcript.note("new", [SIZE as u64], line("ok", []));
    for (_, message) in &network {
        ledger.merge(message);
        let whole = message.kind != Kind::Changes;
        let header = [message.origin, message.epoch, whole.into(), message.base];
        let entries = message.entries.iter().flat_map(|e| [e.0.into(), e.1]);
        let latest = ledger.latest(0, message.origin);
        let reply = line("ok", [latest].into_iter().chain(sums(&ledger)));
        transcript.note("message", header.into_iter().chain(entries), reply);
    }
    ensure!(sums(&ledger) == all, "the node lacks the XOR of all deltas");
    Ok(())
}
