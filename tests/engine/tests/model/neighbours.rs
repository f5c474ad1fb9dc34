//! What a call costs those around it.

use super::*;
use platform::{ALLOCATIONS, CPU_LOCKS_TAKEN, DYING, KILLABLE, OUT_OF_MEMORY};

#[test]
fn what_a_dying_caller_leaves_is_done_by_the_locks_holder() {
    KILLABLE.set(true);
    loom::model(|| {
        let (world, signal) = (World::new(&[]), Rc::<Signal>::default());
        let ticket = world.table.watch(Span::of(0), 0, &signal).unwrap();
        let dying = world.spawn(move |world| {
            DYING.with(|dying| dying.set(true));
            signal.abandoned.set(true);
            world.table.cancel(ticket);
        });
        world.table.read(1).unwrap();
        dying.join().unwrap();
        assert_eq!(world.table.usage().waiters, 0, "a waiter was left behind");
    });
}

/// A model of one thread, which may take many steps.
fn alone(scenario: fn(&World)) {
    let mut builder = loom::model::Builder::new();
    builder.max_branches = usize::MAX >> 40;
    builder.check(move || scenario(&World::new(&[])));
}

#[test]
fn a_reader_lets_go_of_a_cpus_lock_every_32_operations() {
    alone(|world| {
        let before = CPU_LOCKS_TAKEN.get();
        world.apply([Op::new(ATOMIK_OP_READ, 0, 0); 320]);
        assert_eq!(CPU_LOCKS_TAKEN.get() - before, CPUS * 10);
    });
}

#[test]
fn a_shard_that_does_not_fit_is_tried_for_ever_more_rarely() {
    alone(|_| {
        let table = engine::Table::<Model>::new(1, false, |_| Ok::<_, engine::Error>(())).unwrap();
        let mut ops = [Op::new(ATOMIK_OP_ACCUM, 0, 0)];
        let plan = table.plan(&mut ops).unwrap();
        let before = ALLOCATIONS.get();
        OUT_OF_MEMORY.set(true);
        let tried_at = (0..7200).filter(|_| {
            table.apply_one(ops[0], &plan).unwrap();
            ALLOCATIONS.replace(before) > before
        });
        assert_eq!(tried_at.collect::<Vec<_>>(), [0, 1024, 3072, 7168]);
    });
}
