//! Concurrent histories, put to a linearizability checker (Wing, Gong and Lowe's algorithm).

use atomik_module_tests::{
    calls::{self, Id, Lane},
    model,
};
use atomik_testkit::{
    process::pin,
    raw::{creation, op, Device},
    uapi::*,
};
use fastrand::Rng;
use nix::errno::Errno;
use std::{
    sync::{
        atomic::{AtomicUsize, Ordering::SeqCst},
        Barrier,
    },
    thread,
};
use todc_utils::{
    linearizability::{
        history::{Action, History},
        WGLChecker,
    },
    specifications::Specification,
};

const THREADS: usize = 4;
const CALLS: usize = 60;
const CONTEXTS: u32 = 3;

/// Each thread makes `CALLS` calls with the caller that `prepare` gives it. Returns whether that
/// history is linearizable, and how many of its calls began during another.
fn record<S: Specification<Operation: Send>, F: FnMut(&mut Rng) -> S::Operation>(
    seed: usize,
    prepare: impl Fn(usize) -> F + Sync,
) -> (bool, usize) {
    let (clock, barrier) = (AtomicUsize::new(0), Barrier::new(THREADS));
    let run = |thread| {
        pin(thread);
        let mut rng = Rng::with_seed((seed * THREADS + thread) as u64);
        let (mut call, mut events) = (prepare(thread), Vec::with_capacity(2 * CALLS));
        barrier.wait();
        for _ in 0..CALLS {
            let start = clock.fetch_add(1, SeqCst);
            let operation = call(&mut rng);
            let end = clock.fetch_add(1, SeqCst);
            events.push((start, (thread, Action::Call(operation.clone()))));
            events.push((end, (thread, Action::Response(operation))));
        }
        events
    };
    let mut events: Vec<_> = thread::scope(|scope| {
        let threads: [_; THREADS] = std::array::from_fn(|n| scope.spawn(move || run(n)));
        threads
            .into_iter()
            .flat_map(|t| t.join().unwrap())
            .collect()
    });
    events.sort_by_key(|&(time, _)| time);
    let (mut running, mut overlaps) = (0, 0);
    for (_, (_, action)) in &events {
        let begins = matches!(action, Action::Call(_));
        overlaps += usize::from(begins && running > 0);
        running += if begins { 1 } else { -1 };
    }
    let history = History::from_actions(events.into_iter().map(|(_, event)| event).collect());
    (WGLChecker::<S>::is_linearizable(history), overlaps)
}

/// Goes on until enough calls have overlapped, however the machine schedules them.
fn always_linearizable(overlaps_wanted: usize, round: impl Fn(usize) -> (bool, usize)) {
    let (mut rounds, mut overlaps) = (0, 0);
    while overlaps < overlaps_wanted {
        let (linearizable, more) = round(rounds);
        assert!(linearizable, "history {rounds} is not linearizable");
        (rounds, overlaps) = (rounds + 1, overlaps + more);
        assert!(rounds < 5000, "the threads never ran at once");
    }
    let calls = rounds * THREADS * CALLS;
    println!("{rounds} histories, {calls} calls, {overlaps} begun during another");
}

/// A finished call on a table.
#[derive(Clone, Debug)]
enum Use {
    /// A batch or a single operation: what was asked, and what came back.
    Ops(
        Vec<atomik_batch_op>,
        Result<Vec<atomik_batch_op>, model::Cancelled>,
    ),
    Snapshot(bool, Vec<atomik_context>),
    Restore(Vec<atomik_context>),
    Changes(Vec<atomik_change>),
    /// For the context's lowest bit to be set: the state that ended it, or `None` on a timeout.
    Wait(u32, Option<u64>),
}

impl Specification for Use {
    type State = [(u64, u64); CONTEXTS as usize];
    type Operation = Self;

    fn init() -> Self::State {
        Default::default()
    }

    fn apply(operation: &Self, state: &Self::State) -> (bool, Self::State) {
        let mut table = state.map(|(reference, accumulator)| atomik_context {
            reference,
            accumulator,
        });
        let state = |addr: u32| model::state(&table[addr as usize]);
        let fits = match operation {
            Self::Ops(ops, outcome) => model::run(&mut table, ops) == *outcome,
            Self::Snapshot(swap, contexts) => {
                let fits = *contexts == table;
                if *swap {
                    model::swap_all(&mut table);
                }
                fits
            }
            Self::Restore(contexts) => {
                table.copy_from_slice(contexts);
                true
            }
            Self::Changes(changes) => (0..CONTEXTS).all(|addr| {
                let change = changes.iter().find(|change| change.addr == addr);
                change.map_or(state(addr) == 0, |c| c.context == table[addr as usize])
            }),
            Self::Wait(addr, met) => *met == Some(state(*addr)).filter(|state| state & 1 == 1),
        };
        (fits, table.map(|c| (c.reference, c.accumulator)))
    }
}

fn use_table(id: Id, lane: Option<&Lane>, rng: &mut Rng) -> Use {
    let (device, addr, value) = (id.0, rng.u32(..CONTEXTS), rng.u64(1..));
    let single = |opcode, result| {
        let (asked, answer) = (op(opcode, addr, value), op(opcode, addr, result));
        Use::Ops(vec![asked], Ok(vec![answer]))
    };
    let batch = |ops: Vec<_>| {
        let mut done = ops.clone();
        let cancelled = id.transact(&mut done).unwrap();
        Use::Ops(ops, cancelled.map_or(Ok(done), Err))
    };
    let on_all = |opcode| (0..CONTEXTS).map(|at| op(opcode, at, value)).collect();
    match (rng.u32(..24), lane) {
        (0..=3, Some(lane)) => {
            lane.accum(addr, value);
            Ok(single(ATOMIK_OP_ACCUM, value))
        }
        (0..=6, _) => (device.accum(id.1, addr, value)).map(|()| single(ATOMIK_OP_ACCUM, value)),
        (7..=9, _) => (device.read(id.1, addr)).map(|state| single(ATOMIK_OP_READ, state)),
        (10, _) => (device.load(id.1, addr, value)).map(|()| single(ATOMIK_OP_LOAD, value)),
        (11, _) => (device.swap(id.1, addr, 0)).map(|old| single(ATOMIK_OP_SWAP, old)),
        (12, _) => (device.swap(id.1, addr, value)).map(|old| single(ATOMIK_OP_EXCHANGE, old)),
        (13..=15, _) => Ok(batch(on_all(ATOMIK_OP_ACCUM))),
        (16 | 17, _) => Ok(batch(on_all(ATOMIK_OP_READ))),
        (18 | 19, _) => {
            let mut any = |_| {
                op(
                    rng.u32(..=ATOMIK_OP_EXPECT),
                    rng.u32(..CONTEXTS),
                    rng.u64(..4),
                )
            };
            Ok(batch([0; 4].map(&mut any).into()))
        }
        (20, _) => {
            let swap = rng.bool();
            (id.snapshot(CONTEXTS, swap.into())).map(|contexts| Use::Snapshot(swap, contexts))
        }
        (21, _) => {
            let contexts = vec![model::clean(value); CONTEXTS as usize];
            id.restore(&contexts).map(|()| Use::Restore(contexts))
        }
        (22, _) => id.changes(CONTEXTS).map(Use::Changes),
        _ => match id.wait(addr, 1, 1, 100_000) {
            Err(Errno::ETIMEDOUT) => Ok(Use::Wait(addr, None)),
            met => met.map(|state| Use::Wait(addr, Some(state))),
        },
    }
    .unwrap()
}

fn table_history(seed: usize, lanes: usize) -> (bool, usize) {
    let device = Device::open();
    let id = Id(&device, device.create(CONTEXTS).unwrap());
    record::<Use, _>(seed, |thread| {
        let lane = (thread < lanes).then(|| id.lane(0, CONTEXTS).unwrap());
        move |rng: &mut Rng| use_table(id, lane.as_ref(), rng)
    })
}

#[test]
fn calls_on_a_table() {
    always_linearizable(6000, |seed| table_history(seed, 0));
}

#[test]
fn calls_on_a_table_with_lanes() {
    always_linearizable(2000, |seed| table_history(seed, 2));
}

#[test]
fn the_checker_rejects_a_batch_made_of_single_calls() {
    let torn = |seed| {
        let device = &Device::open();
        let id = device.create(CONTEXTS).unwrap();
        let exchange = move |rng: &mut Rng| {
            let value = rng.u64(1..);
            let ops = [0, 1].map(|addr| op(ATOMIK_OP_EXCHANGE, addr, value));
            let done = ops.map(|asked| atomik_batch_op {
                value: device.swap(id, asked.addr, value).unwrap(),
                ..asked
            });
            Use::Ops(ops.into(), Ok(done.into()))
        };
        record::<Use, _>(seed, |_| exchange)
    };
    assert!((0..5000).any(|seed| !torn(seed).0));
}

/// A finished call on one name and one file's ids. A table is known by its size.
#[derive(Clone, Debug)]
enum Naming {
    CreatePrivate(u32, nix::Result<u32>),
    /// With these `ATOMIK_NAMED_*` flags.
    Open(u32, u32, nix::Result<u32>),
    Remove(nix::Result<()>),
    Destroy(u32, nix::Result<()>),
    Stat(u32, nix::Result<u32>),
    List(Option<u32>),
}

impl Specification for Naming {
    /// The table that has the name, and then each id's.
    type State = Vec<Option<u32>>;
    type Operation = Self;

    fn init() -> Self::State {
        vec![None; THREADS * CALLS + 1]
    }

    fn apply(operation: &Self, state: &Self::State) -> (bool, Self::State) {
        let mut next = state.clone();
        let free = (1..).find(|&id| state[id].is_none()).unwrap();
        let gone = |table: Option<u32>| table.map(drop).ok_or(Errno::ENOENT);
        let fits = match *operation {
            Self::CreatePrivate(size, result) => {
                next[free] = Some(size);
                result == Ok(free as u32)
            }
            Self::Open(0, _, result) if state[0].is_none() => result == Err(Errno::ENOENT),
            Self::Open(flags, _, result)
                if flags & ATOMIK_NAMED_EXCLUSIVE != 0 && state[0].is_some() =>
            {
                result == Err(Errno::EEXIST)
            }
            Self::Open(_, size, result) => {
                next[free] = Some(*next[0].get_or_insert(size));
                result == Ok(free as u32)
            }
            Self::Remove(result) => result == gone(next[0].take()),
            Self::Destroy(id, result) => result == gone(next[id as usize].take()),
            Self::Stat(id, result) => result == state[id as usize].ok_or(Errno::ENOENT),
            Self::List(size) => size == state[0],
        };
        (fits, next)
    }
}

#[test]
fn calls_on_names_and_ids() {
    const NAME: &str = "-linearizable";
    always_linearizable(2000, |seed| {
        let device = &Device::open();
        let call = move |rng: &mut Rng| {
            let (id, size) = (rng.u32(1..=4), rng.u32(1..100));
            match rng.u32(..12) {
                0 => Naming::CreatePrivate(size, device.create(size)),
                1 => Naming::Open(0, 0, device.open_existing(NAME, false)),
                2 | 3 => {
                    let mut args = creation(NAME, size, 0o600);
                    args.flags ^= u32::from(rng.bool()) * ATOMIK_NAMED_EXCLUSIVE;
                    Naming::Open(args.flags, size, device.open_named(args))
                }
                4 | 5 => Naming::Remove(device.remove(NAME)),
                6..=9 => Naming::Destroy(id, device.destroy(id)),
                10 => Naming::Stat(id, device.stat(id).map(|info| info.num_contexts)),
                _ => {
                    // The name sorts first, so one call finds it.
                    let first = calls::next(device, [0; 64]);
                    let ours = first.filter(|info| calls::text(&info.name) == NAME);
                    Naming::List(ours.map(|info| info.num_contexts))
                }
            }
        };
        let verdict = record::<Naming, _>(seed, |_| call);
        let _ = device.remove(NAME);
        verdict
    });
}
