use super::{backend, states, table, unnamed};
use atomik::{Access, Batch, NewTable, Until};
use atomik_testkit::unique_name;

#[test]
fn a_table_outlives_its_creator_and_then_its_name() {
    let (atomik, name) = (backend(), unique_name());
    atomik
        .create(&name, &NewTable::new(3).mode(0o640))
        .unwrap()
        .load(1, 7)
        .unwrap();
    assert_fails!(atomik.create(&name, &NewTable::new(3)), Exists(_));
    let listed = atomik
        .list()
        .unwrap()
        .into_iter()
        .find(|table| table.name == name)
        .unwrap();
    assert_eq!(
        (listed.contexts, listed.mode, listed.handles),
        (3, 0o640, 0)
    );

    let old = atomik.open_table(&name, Access::ReadWrite).unwrap();
    atomik.remove(&name).unwrap();
    assert_fails!(atomik.remove(&name), NotFound(_));
    assert_fails!(atomik.open_table(&name, Access::ReadOnly), NotFound(_));
    let new = atomik.create(&name, &NewTable::new(3)).unwrap();
    old.accum(1, 8).unwrap();
    assert_eq!((states(&old), states(&new)), (vec![0, 15, 0], vec![0; 3]));
    assert!(old.info().unwrap().removed && !new.info().unwrap().removed);
    assert_fails!(atomik.remove_instance(&name, listed.instance), NotFound(_));
    atomik
        .remove_instance(&name, new.info().unwrap().instance)
        .unwrap();
}

#[test]
fn racing_creators_end_on_one_table() {
    let (atomik, name) = (&backend(), &unique_name());
    std::thread::scope(|scope| {
        for bit in 0..8 {
            scope.spawn(move || {
                atomik
                    .open_or_create(name, &NewTable::new(4096))
                    .unwrap()
                    .accum(0, 1 << bit)
                    .unwrap()
            });
        }
    });
    assert_eq!(
        atomik
            .open_table(name, Access::ReadOnly)
            .unwrap()
            .read(0)
            .unwrap(),
        0xFF
    );
    assert_fails!(
        atomik.open_or_create(name, &NewTable::new(5)),
        SizeMismatch {
            expected: 5,
            found: 4096
        }
    );
    atomik.remove(name).unwrap();
}

#[test]
fn names_sizes_and_modes_at_their_limits() {
    let (atomik, new) = (backend(), NewTable::new(1));
    for name in [
        "",
        "a b",
        "a/b",
        "é",
        "a\0",
        "a\n",
        &"n".repeat(64),
        &"n".repeat(999),
    ] {
        assert_fails!(atomik.create(name, &new), BadName(_));
    }
    assert_fails!(
        atomik.create("x", &NewTable::new((1 << 20) + 1)),
        BadSize { .. }
    );
    assert_fails!(
        atomik.create("x", &NewTable::new(1).mode(0o1000)),
        BadMode(_)
    );

    let sorted = ["-", "..", "Az09._-", "n", "n-", &"n".repeat(63)];
    sorted
        .iter()
        .rev()
        .for_each(|name| drop(atomik.create(name, &new).unwrap()));
    let listed = atomik.list().unwrap().into_iter().map(|table| table.name);
    assert_eq!(
        listed
            .filter(|name| sorted.contains(&name.as_str()))
            .collect::<Vec<_>>(),
        sorted
    );
    for name in sorted {
        atomik.remove(name).unwrap();
    }
}

#[test]
fn a_read_only_handle_can_look_but_not_touch() {
    let (atomik, name) = (backend(), unique_name());
    let writer = atomik.create(&name, &NewTable::new(1)).unwrap();
    writer.accum(0, 5).unwrap();
    let reader = atomik.open_table(&name, Access::ReadOnly).unwrap();
    let snapshot = reader.snapshot().unwrap();

    assert_eq!(
        reader
            .apply(Batch::new().expect(0, 5).read(0).accumulator(0))
            .unwrap(),
        [5, 5]
    );
    assert_eq!(reader.wait(0, Until::equals(5), None).unwrap(), 5);
    assert!(!reader.watch(..).unwrap().take().unwrap());
    assert_fails!(reader.accum(0, 1), ReadOnly);
    assert_fails!(reader.load(0, 1), ReadOnly);
    assert_fails!(reader.swap(0), ReadOnly);
    assert_fails!(reader.exchange(0, 1), ReadOnly);
    assert_fails!(reader.apply(Batch::new().accum(0, 1)), ReadOnly);
    assert_fails!(reader.apply(Batch::new().read(0).accum(0, 1)), ReadOnly);
    assert_fails!(reader.checkpoint(), ReadOnly);
    assert_fails!(reader.restore(&snapshot), ReadOnly);
    assert_fails!(reader.lane(..), ReadOnly);
    assert_eq!(writer.snapshot().unwrap(), snapshot);
    atomik.remove(&name).unwrap();
}

#[test]
fn a_replicated_table_is_not_created_holding_a_snapshot() {
    let (atomik, name, saved) = (backend(), unique_name(), table(1).snapshot().unwrap());
    let new = NewTable::holding(&saved).replicated(true);
    assert_fails!(atomik.create(&name, &new), FilledReplica);
    assert_fails!(atomik.open_or_create(&name, &new), FilledReplica);
    assert_fails!(atomik.open_table(&name, Access::ReadOnly), NotFound(_));
}

#[test]
fn a_replicated_table_keeps_its_two_halves_apart() {
    let replica = unnamed(&NewTable::new(1).replicated(true));
    let epoch = replica.snapshot().unwrap().epoch();
    // The state stays 0, and yet there is a new accumulator to publish.
    replica
        .apply(Batch::new().accum(0, 3).set_reference(0, 3))
        .unwrap();
    let changes = replica.changes_since(epoch, 1).unwrap();
    assert_eq!(
        (changes[0].context.reference, changes[0].context.accumulator),
        (3, 3)
    );
    assert_fails!(replica.load(0, 1), Replication);
    assert_fails!(replica.swap(0), Replication);
    assert_fails!(replica.exchange(0, 1), Replication);
    assert_fails!(replica.checkpoint(), Replication);
    assert_fails!(replica.restore(&replica.snapshot().unwrap()), Replication);
    assert_fails!(
        table(1).apply(Batch::new().set_reference(0, 1)),
        Replication
    );
}
