//! The engine's own files, under loom. `make test-mutants` shows that these tests can fail.

#[allow(dead_code, unused_imports)]
#[path = "../../../../module/engine/mod.rs"]
mod engine;
mod loans;
mod neighbours;
mod platform;
#[path = "../../../../userspace/atomik/src/backend/protocol.rs"]
mod protocol;
#[path = "../../../../module/uapi/atomik.rs"]
mod uapi;
mod views;

use engine::{Condition, Context, Event, Op, Span, Ticket, Wait};
use loom::{
    sync::atomic::{self, fence, AtomicBool, Ordering::*},
    thread,
};
use platform::{Board, LaneMemory, Model, Signal, CPUS, CURRENT_CPU};
use std::{cell::Cell, rc::Rc};
use uapi::*;
use Via::*;

/// The way that an ACCUM takes.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Via {
    Shard(usize),
    /// A lane whose owner knows nothing of views.
    Lane(usize),
    /// One that does.
    Adaptive(usize),
}

/// Each ordered pair of ways that a causal chain of two writes can take.
const PAIRS: [[Via; 2]; 7] = [
    [Shard(0), Shard(1)],
    [Shard(1), Shard(0)],
    [Shard(0), Lane(0)],
    [Lane(0), Shard(0)],
    [Lane(0), Lane(0)],
    [Lane(0), Lane(1)],
    [Lane(1), Lane(0)],
];

/// Two contexts, a shard on each CPU, and the lanes that `ways` name.
struct World {
    table: engine::Table<Model>,
    lanes: Vec<(Ticket, Rc<LaneMemory>)>,
    board: Rc<Board>,
}

impl World {
    fn new(ways: &[Via]) -> Rc<Self> {
        let table = engine::Table::new(2, false, |_| Ok::<_, engine::Error>(())).unwrap();
        let mut world = Self {
            table,
            lanes: Vec::new(),
            board: Rc::default(),
        };
        for cpu in 0..CPUS {
            CURRENT_CPU.set(cpu);
            world.apply([Op::new(ATOMIK_OP_ACCUM, 0, 0)]);
        }
        let lanes = ways.iter().map(|way| match way {
            Shard(_) => 0,
            Lane(n) | Adaptive(n) => n + 1,
        });
        for lane in 0..lanes.max().unwrap_or(0) {
            let adaptive = ways.contains(&Adaptive(lane));
            let memory = Rc::new(LaneMemory::new(adaptive));
            // With an adaptive lane that has only the first context, the second has one lane word.
            let count = if ways == [Lane(1), Adaptive(0)] && adaptive {
                1
            } else {
                2
            };
            let span = world.table.span(0, count).unwrap();
            let ticket = world.table.open_lane(span, 0, memory.clone(), adaptive);
            world.lanes.push((ticket.unwrap(), memory));
        }
        Rc::new(world)
    }

    fn apply<const N: usize>(&self, mut ops: [Op; N]) -> [u64; N] {
        let plan = self.table.plan(&mut ops).unwrap();
        self.table.apply(&mut ops, &plan).unwrap();
        ops.map(|op| op.value)
    }

    fn accum(&self, way: Via, addr: u32, delta: u64) {
        match way {
            Shard(mut cpu) => {
                if !self.table.try_accum(&mut cpu, addr, delta) {
                    self.apply([Op::new(ATOMIK_OP_ACCUM, addr, delta)]);
                }
            }
            Lane(lane) | Adaptive(lane) => {
                let (ticket, memory) = &self.lanes[lane];
                let (header, cell) = (protocol::Header(&memory.header), self.board.cell(addr));
                let adaptive = way == Adaptive(lane);
                if adaptive && header.hot().contains(addr) {
                    let last = &memory.last[addr as usize];
                    let tries = 1 + u32::from(last.get().is_some());
                    if let Some(common) = cell.accum(delta, last.get(), tries) {
                        return last.set(Some(common));
                    }
                }
                let word = &memory.words[addr as usize];
                word.store(word.load(Relaxed) ^ delta, Release);
                fence(SeqCst);
                if Span::from_gate(memory.header[0].load(Relaxed)).contains(addr)
                    && (!adaptive || header.stops(Span::of(addr), || cell.is_hot()))
                {
                    self.table.sync_lane(*ticket, Span::of(addr)).unwrap();
                }
            }
        }
    }

    fn snapshot(&self, swap: bool) -> [Context; 2] {
        let mut contexts = [Context::ZERO; 2];
        self.table.snapshot(&mut contexts, swap).unwrap();
        contexts
    }

    fn spawn(self: &Rc<Self>, f: impl FnOnce(&Self) + 'static) -> thread::JoinHandle<()> {
        let world = self.clone();
        thread::spawn(move || f(&world))
    }
}

/// Explores `scenario` for each pair of ways.
fn for_each_pair(preemptions: Option<usize>, scenario: fn(&Rc<World>, [Via; 2])) {
    for ways in PAIRS {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound = preemptions;
        builder.check(move || scenario(&World::new(&ways), ways));
    }
}

#[test]
fn a_read_never_has_the_second_write_without_the_first() {
    for_each_pair(None, |world, ways| {
        let writer = world.spawn(move |world| {
            world.accum(ways[0], 0, 1);
            world.accum(ways[1], 0, 2);
        });
        assert_ne!(world.table.read(0), Ok(2), "impossible state by {ways:?}");
        writer.join().unwrap();
        assert_eq!(world.table.read(0), Ok(3));
    });
}

#[test]
fn nor_when_the_second_is_another_threads() {
    for_each_pair(Some(3), |world, ways| {
        let told = Rc::new(AtomicBool::new(false));
        let tell = told.clone();
        let first = world.spawn(move |world| {
            world.accum(ways[0], 0, 1);
            tell.store(true, Release);
        });
        let second = world.spawn(move |world| {
            if told.load(Acquire) {
                world.accum(ways[1], 0, 2);
            }
        });
        assert_ne!(world.table.read(0), Ok(2), "impossible state by {ways:?}");
        for writer in [first, second] {
            writer.join().unwrap();
        }
    });
}

#[test]
fn nor_across_two_contexts_of_a_batch() {
    for_each_pair(None, |world, ways| {
        let writer = world.spawn(move |world| {
            [0, 1]
                .into_iter()
                .for_each(|n| world.accum(ways[n], n as u32, 1))
        });
        let states = world.apply([0, 1].map(|addr| Op::new(ATOMIK_OP_READ, addr, 0)));
        assert_ne!(states, [0, 1], "impossible state by {ways:?}");
        writer.join().unwrap();
    });
}

#[test]
fn a_checkpoint_is_one_instant_and_loses_no_delta() {
    for_each_pair(None, |world, ways| {
        let writer = world.spawn(move |world| {
            [0, 1]
                .into_iter()
                .for_each(|n| world.accum(ways[n], n as u32, 1))
        });
        let during = world.snapshot(true).map(|context| context.accumulator);
        assert_ne!(during, [0, 1], "impossible state by {ways:?}");
        writer.join().unwrap();
        let after = world.snapshot(true).map(|context| context.accumulator);
        assert_eq!([during[0] + after[0], during[1] + after[1]], [1, 1]);
    });
}

#[test]
fn a_batch_of_accums_is_never_torn() {
    loom::model(|| {
        let world = World::new(&[]);
        let writer = world.spawn(|world| {
            let ops = [0, 1].map(|addr| Op::new(ATOMIK_OP_ACCUM, addr, 1));
            if !world.table.try_accum_all(&mut 1, &ops) {
                world.apply(ops);
            }
        });
        let first = world.table.read(0).unwrap();
        let both = world.snapshot(false).map(|context| context.accumulator);
        assert!(both[0] == both[1] && both[0] >= first, "torn batch");
        writer.join().unwrap();
    });
}

#[test]
fn no_wake_up_is_lost() {
    for_each_pair(None, |world, ways| {
        let writer = world.spawn(move |world| {
            [0, 1]
                .into_iter()
                .for_each(|n| world.accum(ways[n], 0, 1 << n))
        });
        let (signal, condition) = (
            Rc::<Signal>::default(),
            Condition {
                value: 3,
                mask: !0,
                differs: false,
            },
        );
        let wait = world.table.wait(0, condition, 0, &signal).unwrap();
        writer.join().unwrap();
        assert!(
            matches!(wait, Wait::Met(3)) || signal.event.get() == Some(Event::Met(3)),
            "lost wake-up by {ways:?}"
        );
    });
}

#[test]
fn a_change_is_read_after_the_rearming_or_fires_the_watch_again() {
    for_each_pair(Some(3), |world, ways| {
        let signal = Rc::<Signal>::default();
        let ticket = world.table.watch(Span::of(0), 0, &signal).unwrap();
        world.accum(ways[0], 0, 1);
        let writer = world.spawn(move |world| world.accum(ways[1], 0, 2));
        assert_eq!(world.table.rearm(ticket), Ok(true));
        let seen = world.table.changes(0, 2, false).unwrap().as_slice()[0]
            .context
            .accumulator;
        writer.join().unwrap();
        assert!(
            seen == 3 || signal.event.get() == Some(Event::Changed),
            "lost wake-up by {ways:?}"
        );
    });
}
