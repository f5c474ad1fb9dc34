use super::{backend, states, table, unnamed};
use atomik::{Batch, NewTable, RollbackChain, Table};
use atomik_testkit::process::pin;

#[test]
fn the_contracts_examples() {
    let table = table(2);
    table.load(0, 0xDEAD_BEEF).unwrap();
    table.accum(0, 0xFF).unwrap();
    table.load(1, 1000).unwrap();
    table.accum(1, 50).unwrap();
    assert_eq!(
        (table.read(0).unwrap(), table.read(1).unwrap()),
        (0xDEAD_BE10, 986)
    );
    table.accum(0, 0xFF).unwrap();
    assert_eq!(table.read(0).unwrap(), 0xDEAD_BEEF);
    assert!(table.is_clean(0).unwrap() && !table.is_clean(1).unwrap());
}

#[test]
fn load_swap_and_exchange_clear_what_every_cpu_holds() {
    let table = &table(3);
    std::thread::scope(|scope| {
        for cpu in 0..4 {
            scope.spawn(move || {
                pin(cpu);
                // The first write makes the shard, and the others land in it.
                [0, 0, 0, 1, 2].map(|addr| table.accum(addr, 1 << cpu).unwrap())
            });
        }
    });
    table.load(0, 0x100).unwrap();
    assert_eq!(
        (table.swap(1).unwrap(), table.exchange(2, 0).unwrap()),
        (0xF, 0xF)
    );
    assert_eq!(states(table), [0x100, 0xF, 0]);
    assert!((0..3).all(|addr| table.is_clean(addr).unwrap()));
}

#[test]
fn sizes_and_addresses_at_their_limits() {
    assert_fails!(backend().table(0), BadSize { .. });
    assert_fails!(backend().table(65537), BadSize { max: 65536, .. });
    for table in [
        table(1),
        table(9),
        table(65536),
        unnamed(&NewTable::new(1 << 20)),
    ] {
        let last = table.len() - 1;
        for delta in [1, 2] {
            table.accum(last, delta).unwrap();
        }
        for addr in [table.len(), u32::MAX] {
            assert_fails!(table.accum(addr, 1), OutOfRange { .. });
            assert_fails!(table.load(addr, 1), OutOfRange { .. });
            assert_fails!(table.read(addr), OutOfRange { .. });
            assert_fails!(table.swap(addr), OutOfRange { .. });
        }
        assert_eq!(states(&table).iter().sum::<u64>(), 3);
        assert_eq!(table.read(last).unwrap(), 3);
    }
}

#[test]
fn a_refused_batch_changes_nothing() {
    // The sizes take each way through a shard, and end within a cache line or with one.
    for contexts in [4, 4093, 4096] {
        let table = table(contexts);
        table.accum(0, 1).unwrap();
        let before = states(&table);
        assert_fails!(
            table.apply(Batch::new().accum(1, 1).accum(2, 2).accum(contexts, 1)),
            OutOfRange { .. }
        );
        assert_fails!(
            table.apply(Batch::new().accum(1, 1).load(0, 5).read(contexts)),
            OutOfRange { .. }
        );
        let mut batch = Batch::new();
        (0..4097).for_each(|n| _ = batch.accum(0, n));
        assert_fails!(table.apply(&batch), TooManyOps(4097));
        assert_eq!(states(&table), before);
        assert_eq!(table.info().unwrap().counts.total(), 1);
    }
}

#[test]
fn a_failed_guard_is_named_and_undoes_what_came_before_it() {
    let table = table(2);
    table
        .apply(Batch::new().load(0, 0xF0).accum(0, 0x0F))
        .unwrap();
    let (before, watch) = (table.snapshot().unwrap(), table.watch(..).unwrap());
    assert_fails!(
        table.apply(
            Batch::new()
                .expect(0, 0xFF)
                .swap(0)
                .load(1, 7)
                .accum(1, 1)
                .expect(1, 7)
                .load(0, 1)
        ),
        Unexpected {
            index: 4,
            addr: 1,
            expected: 7,
            found: 6
        }
    );
    assert_eq!(table.snapshot().unwrap(), before);
    assert!(!watch.take().unwrap());
}

#[test]
fn guards_give_compare_and_swap_over_many_contexts() {
    let table = &table(2);
    let increment = || loop {
        let n = table.read(0).unwrap();
        if table
            .apply(
                Batch::new()
                    .expect(0, n)
                    .expect(1, n)
                    .load(0, n + 1)
                    .load(1, n + 1),
            )
            .is_ok()
        {
            return;
        }
    };
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..500).for_each(|_| increment()));
        }
    });
    assert_eq!(states(table), [2000, 2000]);
}

#[test]
fn merge_takes_the_accumulator_and_leaves_the_source() {
    let (to, from) = (table(1), table(2));
    to.load(0, 0x100).unwrap();
    from.apply(Batch::new().load(1, 0xF0).accum(1, 0x0F))
        .unwrap();
    assert_eq!(to.merge(0, &from, 1).unwrap(), 0x0F);
    assert_eq!((states(&to), states(&from)), (vec![0x10F], vec![0, 0xFF]));
}

#[test]
fn a_rollback_leaves_the_other_writers_deltas() {
    let table = table(5000);
    let mut chain = RollbackChain::new(&table);
    for addr in 0..5000 {
        chain.accum(addr, 0x0F).unwrap();
        table.accum(addr, 0xF0).unwrap();
    }
    assert_fails!(chain.accum(5000, 1), OutOfRange { .. });
    assert_fails!(chain.rollback(5001), ChainTooShort(5000));
    chain.rollback(4999).unwrap();
    assert_eq!(states(&table), [vec![0xFF], vec![0xF0; 4999]].concat());
}

#[test]
fn a_new_threads_first_write_makes_the_one_shard_that_it_goes_on_using() {
    for batched in [false, true] {
        let table = table(9);
        let write = || {
            pin(1);
            for delta in [1, 2, 4] {
                if batched {
                    table.apply(Batch::new().accum(8, delta)).unwrap();
                } else {
                    table.accum(8, delta).unwrap();
                }
                assert_eq!(table.info().unwrap().shards, 1);
            }
        };
        std::thread::scope(|scope| scope.spawn(write).join().unwrap());
        assert_eq!(states(&table), [0, 0, 0, 0, 0, 0, 0, 0, 7]);
    }
}

#[test]
fn an_idle_shard_is_freed_and_loses_nothing() {
    let table = table(16);
    for delta in [1, 2, 4] {
        table.accum(9, delta).unwrap();
    }
    assert!(table.info().unwrap().shards > 0);
    (0..1100).for_each(|_| _ = table.read(0).unwrap());
    let info = table.info().unwrap();
    assert_eq!(
        (info.shards, info.counts.accums, table.read(9).unwrap()),
        (0, 3, 7)
    );
    for delta in [8, 16] {
        table.accum(9, delta).unwrap();
    }
    assert_eq!(table.read(9).unwrap(), 31);
}

#[test]
fn a_run_of_reads_hides_no_later_write() {
    let other_cpu = |table: &Table| {
        let write = || {
            pin(1);
            [3, 2].map(|delta| table.accum(1, delta).unwrap())
        };
        std::thread::scope(|scope| _ = scope.spawn(write).join().unwrap());
    };
    let writers: [&dyn Fn(&Table); 5] = [
        &|table| table.accum(1, 1).unwrap(),
        &|table| table.load(1, table.read(1).unwrap() ^ 1).unwrap(),
        &|table| table.lane(..).unwrap().accum(1, 1).unwrap(),
        &|table| _ = table.apply(Batch::new().accum(1, 3).accum(1, 2)).unwrap(),
        &other_cpu,
    ];
    pin(0);
    for write in writers {
        let table = table(2);
        for state in [0, 1, 0, 1] {
            let before = table.info().unwrap().counts.reads;
            for _ in 0..70 {
                assert_eq!([0, 1].map(|addr| table.read(addr).unwrap()), [0, state]);
            }
            assert!(table.read(2).is_err());
            assert_eq!(table.info().unwrap().counts.reads - before, 140);
            write(&table);
        }
        assert_eq!(states(&table), [0, 0]);
    }
}

#[test]
fn each_operation_of_a_batch_counts_as_one() {
    let atomik = backend();
    let (table, before) = (atomik.table(1).unwrap(), atomik.info().unwrap().ops_total);
    table
        .apply(Batch::new().load(0, 1).accum(0, 1).read(0).read(0).swap(0))
        .unwrap();
    (0..2).for_each(|_| _ = table.apply(Batch::new().accum(0, 1).accum(0, 2)).unwrap());
    table.lane(..).unwrap().accum(0, 1).unwrap();
    let counts = table.info().unwrap().counts;
    assert_eq!(
        [counts.loads, counts.accums, counts.reads, counts.swaps],
        [1, 5, 2, 1]
    );
    drop(table);
    assert_eq!(atomik.info().unwrap().ops_total - before, 9);
}
