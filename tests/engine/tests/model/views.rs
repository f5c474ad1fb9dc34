//! Views, beside shards, released lanes and adaptive ones. `ATOMIK_PREEMPTIONS` explores further.

use super::*;
use engine::{BoardMemory, Place, SharedWord};

/// Each ordered pair of ways in which a hot context matters.
const PAIRS: [[Via; 2]; 7] = [
    [Adaptive(0), Adaptive(0)],
    [Adaptive(0), Adaptive(1)],
    [Adaptive(0), Shard(0)],
    [Shard(0), Adaptive(0)],
    [Adaptive(0), Lane(1)],
    [Lane(1), Adaptive(0)],
    [Shard(0), Lane(0)],
];
const EACH: [[Via; 2]; 3] = [[Adaptive(0); 2], [Lane(0); 2], [Shard(0); 2]];

const BOTH_HOT: &[u32] = &[0, 1];

/// Explores `scenario` for each of `ways`, in a world with a view and with `hot` heated.
fn explore(ways: &[[Via; 2]], hot: &'static [u32], scenario: fn(&Rc<World>, [Via; 2], Ticket)) {
    for &ways in ways {
        let mut builder = loom::model::Builder::new();
        let asked = std::env::var("ATOMIK_PREEMPTIONS").map(|bound| bound.parse().unwrap());
        builder.preemption_bound = Some(asked.unwrap_or(2));
        builder.max_branches = 5000;
        builder.check(move || {
            let world = World::new(&ways);
            let (table, board) = (&world.table, world.board.clone());
            let view = table.open_view(table.span(0, 2).unwrap(), 0, board, None);
            for &addr in hot {
                table.read_view(addr, true).unwrap();
                assert_eq!(world.board.cell(addr).read(), Some(0));
            }
            scenario(&world, ways, view.unwrap());
        });
    }
}

impl World {
    fn view(&self, addr: u32) -> u64 {
        let shown = self.board.cell(addr).read();
        shown.unwrap_or_else(|| self.table.read_view(addr, true).unwrap())
    }

    fn bell(&self) -> u64 {
        let bell = Place::bell(self.table.span(0, 2).unwrap());
        self.board.word(bell).unwrap().acquire()
    }
}

fn until(value: u64) -> Condition {
    Condition {
        value,
        mask: !0,
        differs: false,
    }
}

#[test]
fn a_view_never_has_the_second_write_without_the_first() {
    for hot in [&[][..], &[0]] {
        explore(&PAIRS, hot, |world, ways, _| {
            let writer = world.spawn(move |world| {
                world.accum(ways[0], 0, 1);
                world.accum(ways[1], 0, 2);
            });
            let seen = [world.view(0), world.view(0)];
            let possible = seen.iter().all(|state| [0, 1, 3].contains(state));
            assert!(
                possible && seen[0] <= seen[1],
                "impossible state by {ways:?}"
            );
            writer.join().unwrap();
            assert_eq!(world.view(0), 3, "lost write by {ways:?}");
            assert_eq!(world.snapshot(false)[0].accumulator, 3, "lost write");
        });
    }
}

#[test]
fn nor_when_one_context_is_hot_and_the_other_cold() {
    fn chain(world: &Rc<World>, ways: [Via; 2], read: fn(&World) -> [u64; 2]) {
        let writer = world.spawn(move |world| {
            world.accum(ways[0], 0, 1);
            world.accum(ways[1], 1, 1);
        });
        assert_ne!(read(world), [1, 0], "impossible state");
        writer.join().unwrap();
    }
    for hot in [&[0], &[1]] {
        explore(&PAIRS[..1], hot, |world, ways, _| {
            chain(world, ways, |world| {
                world.apply([1, 0].map(|addr| Op::new(ATOMIK_OP_READ, addr, 0)))
            })
        });
        explore(&PAIRS[..1], hot, |world, ways, _| {
            chain(world, ways, |world| [world.view(1), world.view(0)])
        });
    }
}

#[test]
fn a_writer_reads_its_own_write_while_the_context_cools() {
    explore(&EACH, &[0], |world, ways, _| {
        let writer = world.spawn(move |world| {
            world.accum(ways[0], 0, 1);
            assert_eq!(world.view(0), 1, "lost write by {ways:?}");
        });
        world.table.cool(Span::of(0)).unwrap();
        writer.join().unwrap();
        assert_eq!(world.snapshot(false)[0].accumulator, 1, "lost write");
    });
}

#[test]
fn a_load_comes_before_a_hot_write_or_after_it() {
    explore(&EACH, &[0], |world, ways, _| {
        let seen = Rc::new(Cell::new(0));
        let told = seen.clone();
        let writer = world.spawn(move |world| {
            world.accum(ways[0], 0, 1);
            told.set(world.view(0));
        });
        let [before] = world.apply([Op::new(ATOMIK_OP_EXCHANGE, 0, 4)]);
        writer.join().unwrap();
        let since = if before == 1 { [1, 4] } else { [5, 5] };
        assert!(since.contains(&seen.get()), "impossible state by {ways:?}");
        assert_eq!(world.view(0), since[1], "lost write by {ways:?}");
    });
}

#[test]
fn a_view_never_sees_half_a_batch() {
    explore(&EACH[..1], BOTH_HOT, |world, _, _| {
        let writer = world.spawn(|world| {
            for opcode in [ATOMIK_OP_ACCUM, ATOMIK_OP_LOAD] {
                let value = if opcode == ATOMIK_OP_ACCUM { 1 } else { 2 };
                let ops = [0, 1].map(|addr| Op::new(opcode, addr, value));
                if !world.table.try_accum_all(&mut 0, &ops) {
                    world.apply(ops);
                }
            }
        });
        let seen = [0, 1, 0].map(|addr| world.view(addr));
        assert!(seen.is_sorted(), "torn batch");
        writer.join().unwrap();
        assert_eq!([world.view(0), world.view(1)], [2, 2], "lost write");
    });
}

#[test]
fn a_waiter_misses_no_state_that_a_view_has_shown() {
    explore(&EACH, &[0], |world, ways, _| {
        let writer = world.spawn(move |world| {
            ways.into_iter().for_each(|way| world.accum(way, 0, 1));
        });
        let signal = Rc::<Signal>::default();
        let wait = world.table.wait(0, until(1), 0, &signal).unwrap();
        let seen = world.view(0);
        writer.join().unwrap();
        let woken = matches!(wait, Wait::Met(1)) || signal.event.get() == Some(Event::Met(1));
        assert!(woken || seen == 0, "lost wake-up by {ways:?}");
        assert_eq!(world.view(0), 0, "lost write by {ways:?}");
    });
}

#[test]
fn whoever_is_woken_sees_the_state_in_a_view() {
    explore(&EACH, &[0], |world, ways, view| {
        assert_eq!(world.table.rearm(view), Ok(true));
        let quiet = world.bell();
        let writer = world.spawn(move |world| world.accum(ways[0], 0, 1));
        let (rung, seen, rung_after) =
            (world.bell() != quiet, world.view(0), world.bell() != quiet);
        assert!(!rung || seen == 1, "impossible state by {ways:?}");
        assert!(rung_after || seen == 0, "lost wake-up by {ways:?}");
        writer.join().unwrap();
        assert_ne!(world.bell(), quiet, "lost wake-up by {ways:?}");
    });
}

#[test]
fn of_two_threads_that_write_and_then_read_one_sees_the_other() {
    let ways = [[Lane(1), Adaptive(0)]];
    explore(&ways, &[0], |world, ways, _| {
        let seen = Rc::new(Cell::new(0));
        let told = seen.clone();
        let other = world.spawn(move |world| {
            world.accum(ways[0], 1, 1);
            told.set(world.view(0));
        });
        world.accum(ways[1], 0, 1);
        let state = world.table.read(1).unwrap();
        other.join().unwrap();
        assert_ne!([state, seen.get()], [0, 0], "impossible state");
    });
}
