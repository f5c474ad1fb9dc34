//! Concurrent histories of the library's calls, put to a linearizability checker.

use atomik::{Access, Action, Atomik, Batch, Error, NewTable, Table, Until};
use atomik_testkit::{
    memory::Pages,
    process::{pin, Child},
    unique_name,
};
use nix::sys::mman::MapFlags;
use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    thread,
    time::Duration,
};
use todc_utils::{
    linearizability::{
        history::{self, History},
        WGLChecker,
    },
    specifications::Specification,
};

const CALLERS: usize = 4;
const CALLS: usize = 50;
const CONTEXTS: u32 = 3;
/// A call's start, its end, and its results.
const RECORD: usize = 8;

type Contexts = [(u64, u64); CONTEXTS as usize];

#[derive(Clone, Debug)]
enum Call {
    Lane(u32, u64),
    Accum(u32, u64),
    View(u32),
    /// Its results; or the index of the guard that failed and what that met, and then `!0`.
    Batch(Vec<(u32, Action)>),
    /// With a swap or not; each reference and accumulator.
    Snapshot(bool),
    /// Until the lowest bit is set; the state, or 0 after a timeout.
    Wait(u32),
}

impl Call {
    fn random(random: &mut fastrand::Rng) -> Self {
        let (addr, value) = (random.u32(..CONTEXTS), random.u64(1..));
        let on_all = |action| Self::Batch((0..CONTEXTS).map(|addr| (addr, action)).collect());
        match random.u8(..26) {
            0..=5 => Self::Lane(addr, value),
            6..=8 => Self::Accum(addr, value),
            9..=11 => Self::Batch(vec![(addr, Action::Read)]),
            12 | 13 => on_all(Action::Accum(value)),
            14 | 15 => on_all(Action::Read),
            16 => Self::Batch(vec![(addr, Action::Exchange(0)), (0, Action::Swap)]),
            17 => Self::Batch(vec![(0, Action::Accum(1)), (addr, Action::Expect(0))]),
            18 => Self::Snapshot(random.bool()),
            19 => Self::Wait(addr),
            _ => Self::View(addr),
        }
    }

    /// If `torn`, a batch is made one operation at a time.
    fn make(
        &self,
        table: &Table,
        (lane, view): &(atomik::Lane, atomik::View),
        torn: bool,
    ) -> Vec<u64> {
        let apply = |steps: &[(u32, Action)]| {
            let mut batch = Batch::new();
            steps
                .iter()
                .for_each(|&(addr, action)| _ = batch.add(addr, action));
            match table.apply(&batch) {
                Err(Error::Unexpected { index, found, .. }) => vec![index as u64, found, !0],
                results => results.unwrap(),
            }
        };
        match *self {
            Self::Lane(addr, delta) => lane.accum(addr, delta).map(|()| vec![]).unwrap(),
            Self::Accum(addr, delta) => table.accum(addr, delta).map(|()| vec![]).unwrap(),
            Self::View(addr) => vec![view.read(addr).unwrap()],
            Self::Batch(ref steps) if torn && steps.len() == CONTEXTS as usize => steps
                .chunks(1)
                .inspect(|_| thread::yield_now())
                .flat_map(apply)
                .collect(),
            Self::Batch(ref steps) => apply(steps),
            Self::Snapshot(swap) => {
                let snapshot = if swap {
                    table.checkpoint()
                } else {
                    table.snapshot()
                }
                .unwrap();
                snapshot
                    .iter()
                    .flat_map(|c| [c.reference, c.accumulator])
                    .collect()
            }
            Self::Wait(addr) => {
                let timeout = Some(Duration::from_micros(100));
                match table.wait(addr, Until::equals(1).masked(1), timeout) {
                    Err(Error::TimedOut) => vec![0],
                    state => vec![state.unwrap()],
                }
            }
        }
    }

    /// What it does when it comes alone. This shares no code with the engine.
    fn model(&self, table: &mut Contexts) -> Vec<u64> {
        let (before, mut results) = (*table, Vec::new());
        match *self {
            Self::Lane(addr, delta) | Self::Accum(addr, delta) => table[addr as usize].1 ^= delta,
            Self::View(addr) => results.push(table[addr as usize].0 ^ table[addr as usize].1),
            Self::Batch(ref steps) => {
                for (index, &(addr, action)) in (0..).zip(steps) {
                    let context = &mut table[addr as usize];
                    let state = context.0 ^ context.1;
                    results.extend(action.has_result().then_some(state));
                    match action {
                        Action::Accum(delta) => context.1 ^= delta,
                        Action::Exchange(new) => *context = (new, 0),
                        Action::Swap => *context = (state, 0),
                        Action::Expect(wanted) if wanted != state => {
                            *table = before;
                            return vec![index, state, !0];
                        }
                        _ => {}
                    }
                }
            }
            Self::Snapshot(swap) => {
                results.extend(before.iter().flat_map(|&(one, other)| [one, other]));
                if swap {
                    *table = before.map(|(one, other)| (one ^ other, 0));
                }
            }
            Self::Wait(addr) => {
                let state = table[addr as usize].0 ^ table[addr as usize].1;
                results.push(state * (state & 1));
            }
        }
        results
    }
}

/// A call, and its results padded with zeros.
#[derive(Clone, Debug)]
struct Finished(Call, Vec<u64>);

impl Specification for Finished {
    type State = Contexts;
    type Operation = Self;

    fn init() -> Contexts {
        Contexts::default()
    }

    fn apply(Self(call, results): &Self, state: &Contexts) -> (bool, Contexts) {
        let mut next = *state;
        let mut expected = call.model(&mut next);
        expected.resize(results.len(), 0);
        (expected == *results, next)
    }
}

#[derive(Clone, Copy)]
pub enum Callers {
    #[allow(dead_code, reason = "only tables inside one process need threads")]
    Threads,
    /// The test program must have no other thread meanwhile.
    Processes,
}

/// Returns whether one history is linearizable, and how many of its calls began during another.
fn record(
    backend: &(dyn Fn() -> Atomik + Sync),
    callers: Callers,
    seed: u64,
    torn: bool,
) -> (bool, usize) {
    let (atomik, name, random) = (
        backend(),
        unique_name(),
        &mut fastrand::Rng::with_seed(seed),
    );
    atomik.create(&name, &NewTable::new(CONTEXTS)).unwrap();
    let calls: Vec<_> = (0..CALLERS * CALLS).map(|_| Call::random(random)).collect();
    let pages = Pages::new(4, MapFlags::MAP_SHARED);
    let [clock, ready, records @ ..] = pages.words() else {
        unreachable!()
    };
    let records: Vec<&[AtomicU64]> = records.chunks(RECORD).collect();
    let run = |caller: usize| {
        pin(caller);
        let table = backend().open_table(&name, Access::ReadWrite).unwrap();
        let shared = (table.lane(..).unwrap(), table.view(..).unwrap());
        ready.fetch_add(1, SeqCst);
        while ready.load(SeqCst) < CALLERS as u64 {
            thread::yield_now();
        }
        for (call, record) in calls.iter().zip(&records).skip(caller * CALLS).take(CALLS) {
            let start = clock.fetch_add(1, SeqCst);
            let results = call.make(&table, &shared, torn);
            let words = [start, clock.fetch_add(1, SeqCst)]
                .into_iter()
                .chain(results);
            record
                .iter()
                .zip(words)
                .for_each(|(to, word)| to.store(word, SeqCst));
        }
    };
    match callers {
        Callers::Threads => thread::scope(|scope| {
            (0..CALLERS).for_each(|caller| _ = scope.spawn(move || run(caller)));
        }),
        Callers::Processes => {
            let children: Vec<_> = (0..CALLERS).map(|n| Child::fork(|| run(n))).collect();
            children.into_iter().for_each(Child::join);
        }
    }
    atomik.remove(&name).unwrap();

    let mut events = Vec::new();
    for (index, (call, record)) in calls.into_iter().zip(records).enumerate() {
        let words: Vec<_> = record.iter().map(|word| word.load(SeqCst)).collect();
        let (caller, finished) = (index / CALLS, Finished(call, words[2..].into()));
        events.push((words[0], (caller, history::Action::Call(finished.clone()))));
        events.push((words[1], (caller, history::Action::Response(finished))));
    }
    events.sort_by_key(|&(time, _)| time);
    let (mut running, mut overlaps) = (0, 0);
    for (_, (_, action)) in &events {
        let begins = matches!(action, history::Action::Call(_));
        overlaps += usize::from(begins && running > 0);
        running += if begins { 1 } else { -1 };
    }
    let history = History::from_actions(events.into_iter().map(|(_, event)| event).collect());
    (WGLChecker::<Finished>::is_linearizable(history), overlaps)
}

/// Goes on until that many calls have overlapped, and then shows that the checker can say no.
pub fn check(backend: impl Fn() -> Atomik + Sync, callers: Callers, overlaps_wanted: usize) {
    let (mut seed, mut overlaps) = (0, 0);
    while overlaps < overlaps_wanted {
        let (linearizable, more) = record(&backend, callers, seed, false);
        assert!(linearizable, "history {seed} is not linearizable");
        (seed, overlaps) = (seed + 1, overlaps + more);
        assert!(seed < 5000, "the callers never ran at once");
    }
    assert!((0..5000).any(|seed| !record(&backend, callers, seed, true).0));
}
