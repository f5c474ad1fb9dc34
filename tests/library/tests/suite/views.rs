use super::{backend, states, table, waiting::woken_by};
use atomik::{Access, Batch, NewTable, Table, Until, View};
use atomik_testkit::{eventually, unique_name};
use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
};

/// Whether a read is answered from memory, which the table does not count.
fn reads_freely(table: &Table, view: &View, addr: u32) -> bool {
    let reads = || table.info().unwrap().counts.reads;
    let before = reads();
    (0..3).for_each(|_| _ = view.read(addr).unwrap());
    reads() == before
}

fn heat(table: &Table, view: &View, addr: u32) {
    eventually(|| reads_freely(table, view, addr));
}

#[test]
fn a_view_covers_its_range_and_no_more() {
    let table = table(2000);
    let view = table.view(700..1300).unwrap();
    for addr in [0, 699, 1300, u32::MAX] {
        assert_fails!(view.read(addr), OutsideView(_));
    }
    assert_fails!(table.view(1999..2001), OutOfRange { addr: 2000, .. });
    assert_fails!(table.view(5..5), EmptyRange);
    for addr in [700, 1299] {
        table.load(addr, addr.into()).unwrap();
        heat(&table, &view, addr);
        assert_eq!(view.read(addr).unwrap(), addr.into());
    }
}

#[test]
fn a_hot_context_takes_every_kind_of_write() {
    let table = table(2);
    let (early, view) = (table.lane(..).unwrap(), table.view(..).unwrap());
    early.accum(0, 1).unwrap();
    heat(&table, &view, 0);
    let late = table.lane(..1).unwrap();
    let (before, epoch) = (table.snapshot().unwrap(), table.snapshot().unwrap().epoch());
    let writes: [(&dyn Fn(), u64); 9] = [
        (&|| early.accum(0, 2).unwrap(), 3),
        (
            &|| assert_eq!(table.changes_since(epoch, 2).unwrap().len(), 1),
            3,
        ),
        (&|| table.accum(0, 4).unwrap(), 7),
        (&|| late.accum(0, 8).unwrap(), 15),
        (&|| assert_eq!(table.accumulator(0).unwrap(), 15), 15),
        (&|| early.accum_slice(0, &[16, 1]).unwrap(), 31),
        (&|| assert_eq!(table.exchange(0, 64).unwrap(), 31), 64),
        (
            &|| drop(table.apply(Batch::new().accum(0, 1).accum(1, 2)).unwrap()),
            65,
        ),
        (&|| table.restore(&before).unwrap(), 1),
    ];
    for (write, state) in writes {
        write();
        assert!(reads_freely(&table, &view, 0));
        assert_eq!([view.read(0).unwrap(), table.read(0).unwrap()], [state; 2]);
    }
    late.accum(0, 2).unwrap();
    drop((view, late));
    early.accum(0, 4).unwrap();
    assert_eq!(states(&table), [7, 0]);
}

#[test]
fn a_context_cools_when_it_is_only_written() {
    let table = table(1);
    let (lane, view) = (table.lane(..).unwrap(), table.view(..).unwrap());
    // So many writes under the table's lock would cool it.
    heat(&table, &view, 0);
    (0..1000).for_each(|_| lane.accum(0, 4).unwrap());
    assert!(reads_freely(&table, &view, 0));
    let writers: [(&dyn Fn(), u32); 2] = [
        (&|| lane.accum(0, 1).unwrap(), 70_001),
        (&|| table.accum(0, 2).unwrap(), 301),
    ];
    for (write, count) in writers {
        heat(&table, &view, 0);
        (0..count).for_each(|_| write());
        assert!(!reads_freely(&table, &view, 0));
    }
    assert_eq!(view.read(0).unwrap(), 3);
}

#[test]
fn a_waiter_misses_no_state_of_a_hot_context() {
    let table = table(1);
    let (lane, view) = (table.lane(..).unwrap(), table.view(..).unwrap());
    heat(&table, &view, 0);
    let come_and_go = || {
        assert!(reads_freely(&table, &view, 0));
        for state in [7, 0] {
            lane.accum(0, 7).unwrap();
            assert_eq!(view.read(0).unwrap(), state);
        }
    };
    assert_eq!(woken_by(&table, Until::equals(7), come_and_go).unwrap(), 7);
}

#[test]
fn changed_is_true_for_its_range_and_for_nothing_else() {
    let table = table(2048);
    let (lane, view) = (table.lane(..).unwrap(), table.view(16..32).unwrap());
    // This one has the same bell.
    let other = table.view(500..544).unwrap();
    let twice = || [view.changed().unwrap(), view.changed().unwrap()];
    assert_eq!((twice(), other.changed().unwrap()), ([true, false], true));
    for addr in [15, 32, 500] {
        lane.accum(addr, 1).unwrap();
    }
    table.accum(16, 0).unwrap();
    assert_eq!((twice(), other.changed().unwrap()), ([false; 2], true));
    heat(&table, &view, 31);
    for addr in [16, 31, 31] {
        (0..4).for_each(|_| lane.accum(addr, 1).unwrap());
        assert_eq!(twice(), [true, false]);
    }
    assert_eq!(table.info().unwrap().waiters, 0);
}

#[test]
fn a_read_only_handle_has_a_view_that_outlasts_the_name() {
    let (atomik, name) = (backend(), unique_name());
    let table = atomik.create(&name, &NewTable::new(1)).unwrap();
    let reader = atomik.open_table(&name, Access::ReadOnly).unwrap();
    let view = reader.view(..).unwrap();
    drop(reader);
    heat(&table, &view, 0);
    assert!(view.changed().unwrap());
    atomik.remove(&name).unwrap();
    table.accum(0, 5).unwrap();
    assert_eq!((view.changed().unwrap(), view.read(0).unwrap()), (true, 5));
}

/// Each writer counts in its own half of two contexts, the first before the second, while one of
/// them also moves the accumulators into the references. Contexts heat and cool all the while.
#[test]
fn a_view_shows_only_states_that_existed() {
    const COUNT: u64 = 300_000;
    let (table, done) = (&table(2), &AtomicBool::new(false));
    let finished = &[AtomicU64::new(0), AtomicU64::new(0)];
    let halves = |state: u64| [state & 0xFFFF_FFFF, state >> 32];
    let write = |half: usize| {
        let (lane, view) = (table.lane(..).unwrap(), table.view(..).unwrap());
        for count in 1..=COUNT {
            let delta = (count ^ (count - 1)) << (32 * half);
            match count % 9973 {
                0 => table.accum(0, delta).unwrap(),
                _ => lane.accum(0, delta).unwrap(),
            }
            lane.accum(1, delta).unwrap();
            finished[half].store(count, SeqCst);
            if count % 7919 == 0 {
                assert_eq!(halves(view.read(1).unwrap())[half], count);
                table.checkpoint().unwrap();
            }
        }
    };
    let read = || {
        let (view, mut last) = (table.view(..).unwrap(), [0; 2]);
        while !done.load(SeqCst) {
            let least = finished.each_ref().map(|count| count.load(SeqCst));
            let [second, first] = [1, 0].map(|addr| halves(view.read(addr).unwrap()));
            let most = finished.each_ref().map(|count| count.load(SeqCst) + 1);
            for n in 0..2 {
                let chain = [least[n].max(last[n]), second[n], first[n], most[n]];
                assert!(chain.is_sorted(), "impossible state: {chain:?}");
            }
            last = second;
        }
    };
    thread::scope(|scope| {
        scope.spawn(read);
        let writers = [0, 1].map(|half| scope.spawn(move || write(half)));
        let outcomes = writers.map(|writer| writer.join());
        done.store(true, SeqCst);
        outcomes.into_iter().for_each(Result::unwrap);
    });
    assert_eq!(states(table), [COUNT | (COUNT << 32); 2]);
}
