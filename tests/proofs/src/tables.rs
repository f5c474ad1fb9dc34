//! Operations on a table of the engine, by each way that the library offers.

use crate::{line, Transcript};
use anyhow::Result;
use atomik::{Action, Atomik, Batch, Error, NewTable, RollbackChain, Snapshot};
use fastrand::Rng;

const SIZE: u32 = 12;

// The places of the actions in `Oracle.lean`'s list.
const LOAD: u64 = 0;
const ACCUM: u64 = 1;
const READ: u64 = 2;
const SWAP: u64 = 3;
const ACCUMULATOR: u64 = 4;
const EXCHANGE: u64 = 5;
const EXPECT: u64 = 6;
const SET_REFERENCE: u64 = 7;

/// Small values let guards hold and deltas cancel.
fn value(random: &mut Rng) -> u64 {
    match random.u8(..4) {
        0 => random.u64(..),
        _ => random.u64(..4),
    }
}

fn batch(ops: &[[u64; 3]]) -> Batch {
    let mut batch = Batch::new();
    for &[code, addr, value] in ops {
        let addr = addr as u32;
        match code {
            LOAD => batch.add(addr, Action::Load(value)),
            ACCUM => batch.add(addr, Action::Accum(value)),
            READ => batch.add(addr, Action::Read),
            SWAP => batch.add(addr, Action::Swap),
            ACCUMULATOR => batch.add(addr, Action::Accumulator),
            EXCHANGE => batch.add(addr, Action::Exchange(value)),
            EXPECT => batch.add(addr, Action::Expect(value)),
            _ => batch.set_reference(addr, value),
        };
    }
    batch
}

fn halves(snapshot: &Snapshot) -> String {
    let halves = snapshot.iter().map(|c| [c.reference, c.accumulator]);
    line("ok", halves.flatten())
}

pub fn run(random: &mut Rng, transcript: &mut Transcript) -> Result<()> {
    let replicated = random.u8(..4) == 0;
    let codes: &[u64] = match replicated {
        true => &[ACCUM, READ, ACCUMULATOR, EXPECT, SET_REFERENCE],
        false => &[LOAD, ACCUM, READ, SWAP, ACCUMULATOR, EXCHANGE, EXPECT],
    };
    let table = Atomik::in_process().create("t", &NewTable::new(SIZE).replicated(replicated))?;
    let lane = random.bool().then(|| table.lane(..)).transpose()?;
    let view = random.bool().then(|| table.view(..)).transpose()?;
    let mut chain = RollbackChain::new(&table);
    let ok = |results: &[u64]| line("ok", results.iter().copied());
    transcript.note("new", [SIZE.into()], ok(&[]));

    for _ in 0..400 {
        let (addr, delta) = (random.u32(..SIZE), value(random));
        let mut single = |code, results: &[u64]| {
            transcript.note("batch", [code, addr.into(), delta], ok(results));
        };
        match (random.u8(..20), &lane, &view) {
            (0..=1, Some(lane), _) => lane.accum(addr, delta).map(|()| single(ACCUM, &[]))?,
            (0..=4, ..) => table.accum(addr, delta).map(|()| single(ACCUM, &[]))?,
            (5..=6, _, Some(view)) => single(READ, &[view.read(addr)?]),
            (5..=7, ..) => single(READ, &[table.read(addr)?]),
            (8, ..) if !replicated => table.load(addr, delta).map(|()| single(LOAD, &[]))?,
            (9, ..) if !replicated => single(SWAP, &[table.swap(addr)?]),
            (10, ..) if !replicated && random.bool() => {
                transcript.note("checkpoint", [], halves(&table.checkpoint()?));
            }
            (10, ..) => transcript.note("snapshot", [], halves(&table.snapshot()?)),
            (11..=12, ..) => {
                chain.accum(addr, delta)?;
                transcript.note("step", [addr.into(), delta], ok(&[]));
            }
            (13, ..) => {
                let steps = random.usize(..=chain.len());
                chain.rollback(steps)?;
                transcript.note("rollback", [steps as u64], ok(&[]));
            }
            (14, ..) => {
                let source = random.u32(..SIZE);
                table.merge(addr, &table, source)?;
                transcript.note("merge", [addr.into(), source.into()], ok(&[]));
            }
            (kind, ..) => {
                let codes = if kind == 15 { &[ACCUM] } else { codes };
                let mut ops = Vec::new();
                for _ in 0..random.usize(1..=12) {
                    let (code, addr) = (codes[random.usize(..codes.len())], random.u32(..SIZE));
                    let holds = code == EXPECT && random.bool();
                    let value = holds.then(|| table.read(addr)).transpose()?;
                    let value = value.unwrap_or_else(|| self::value(random));
                    ops.push([code, addr.into(), value]);
                }
                let reply = match table.apply(&batch(&ops)) {
                    Err(Error::Unexpected { index, found, .. }) => {
                        line("unexpected", [index as u64, found])
                    }
                    results => ok(&results?),
                };
                transcript.note("batch", ops.concat(), reply);
            }
        }
    }
    transcript.note("snapshot", [], halves(&table.snapshot()?));
    Ok(())
}
