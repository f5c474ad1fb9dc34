//! READs from the contexts that a CPU has on loan.

use super::*;

/// A table that only CPU 0 has written, and whose contexts that CPU has borrowed.
fn lent() -> Rc<World> {
    CURRENT_CPU.set(0);
    let world = Rc::new(World {
        table: engine::Table::new(2, false, |_| Ok::<_, engine::Error>(())).unwrap(),
        lanes: Vec::new(),
        board: Rc::default(),
    });
    world.apply([Op::new(ATOMIK_OP_ACCUM, 0, 0)]);
    assert_eq!([0, 0].map(|addr| read(&world, addr)), [0, 0]);
    assert_eq!(world.table.try_read(&mut 0, 1), Some(0));
    world
}

/// On CPU 0.
fn read(world: &World, addr: u32) -> u64 {
    let quick = world.table.try_read(&mut 0, addr);
    quick.unwrap_or_else(|| {
        CURRENT_CPU.set(0);
        world.table.read(addr).unwrap()
    })
}

/// While `write` takes context 0 from 0 through 1 to 3, each read has a state that it had then.
fn races(write: fn(&World, u64)) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(3);
    builder.check(move || {
        let (world, done) = (lent(), Rc::new(AtomicBool::new(false)));
        let finish = done.clone();
        let writer = world.spawn(move |world| {
            [1, 2].into_iter().for_each(|delta| write(world, delta));
            finish.store(true, Release);
        });
        let mut least = 0;
        for _ in 0..3 {
            let (floor, state) = (if done.load(Acquire) { 3 } else { least }, read(&world, 0));
            assert!(state >= floor && state != 2, "impossible state {state}");
            least = state;
        }
        writer.join().unwrap();
        assert_eq!([0; 3].map(|addr| read(&world, addr)), [3; 3], "lost write");
        assert_eq!(world.table.usage().counts.reads, 9);
    });
}

#[test]
fn a_loan_shows_its_own_cpus_writes() {
    races(|world, delta| world.accum(Shard(0), 0, delta));
}

#[test]
fn a_loan_ends_when_another_cpu_writes() {
    races(|world, delta| {
        CURRENT_CPU.set(1);
        world.accum(Shard(1), 0, delta);
    });
}

#[test]
fn a_loan_ends_at_a_load() {
    races(|world, delta| _ = world.apply([Op::new(ATOMIK_OP_LOAD, 0, delta | 1)]));
}

#[test]
fn a_loan_is_not_made_beside_a_shard_or_a_lane_of_anothers() {
    for way in [Shard(1), Lane(0)] {
        loom::model(move || {
            let mut world = Rc::into_inner(lent()).unwrap();
            if way == Lane(0) {
                let (memory, span) = (Rc::new(LaneMemory::new(false)), Span::of(0));
                let ticket = world.table.open_lane(span, 0, memory.clone(), false);
                world.lanes.push((ticket.unwrap(), memory));
            } else {
                // The only shard is the other CPU's.
                world.table = engine::Table::new(2, false, |_| Ok::<_, engine::Error>(())).unwrap();
                CURRENT_CPU.set(1);
            }
            world.accum(way, 0, 1);
            assert_eq!([0; 3].map(|addr| read(&world, addr)), [1; 3]);
            world.accum(way, 0, 2);
            assert_eq!(read(&world, 0), 3, "lost write");
        });
    }
}
