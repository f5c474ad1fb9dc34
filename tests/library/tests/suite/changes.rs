use super::{states, table, unnamed};
use atomik::{Epoch, NewTable};
use std::time::Duration;

#[test]
fn changes_are_found_all_over_the_largest_table() {
    let table = unnamed(&NewTable::new(1 << 20));
    table.load(5, 1).unwrap();
    let epoch = table.snapshot().unwrap().epoch();
    let addresses = [0, 15, 16, 4095, 4096, 65535, 65536, 262_144, (1 << 20) - 1];
    addresses
        .iter()
        .rev()
        .for_each(|&addr| table.accum(addr, u64::from(addr) + 1).unwrap());
    let changes = table.changes_since(epoch, 9).unwrap();
    let found: Vec<_> = changes
        .iter()
        .map(|change| (change.addr, change.context.state()))
        .collect();
    assert_eq!(found, addresses.map(|addr| (addr, u64::from(addr) + 1)));
    assert!(table.changes_since(changes.epoch(), 0).unwrap().is_empty());
}

#[test]
fn a_reader_too_far_behind_gets_no_partial_answer() {
    let (table, other) = (table(1000), table(1000));
    let epoch = table.snapshot().unwrap().epoch();
    (0..500).for_each(|addr| table.accum(addr, 1).unwrap());
    assert_fails!(table.changes_since(epoch, 499), Resync);
    assert_eq!(table.changes_since(epoch, 500).unwrap().len(), 500);
    assert_fails!(other.changes_since(epoch, 1000), Resync);
    let future = Epoch(table.snapshot().unwrap().epoch().0 + 1);
    assert_fails!(table.changes_since(future, 1000), Resync);
}

#[test]
fn a_mirror_kept_by_watch_and_changes_misses_nothing() {
    const DONE: u32 = 299;
    let table = &table(300);
    let (watch, mut mirror, mut epoch) = (table.watch(..).unwrap(), vec![0; 300], Epoch::CREATION);
    std::thread::scope(|scope| {
        for seed in 0..3 {
            scope.spawn(move || {
                let (mut random, lane) = (fastrand::Rng::with_seed(seed), table.lane(..).unwrap());
                for _ in 0..3000 {
                    let (addr, delta) = (random.u32(..DONE), random.u64(..));
                    if seed == 0 {
                        lane.accum(addr, delta)
                    } else {
                        table.accum(addr, delta)
                    }
                    .unwrap();
                }
                table.accum(DONE, 1 << seed).unwrap();
            });
        }
        while mirror[DONE as usize] != 0b111 {
            watch.wait(Some(Duration::from_secs(120))).unwrap();
            let changes = table.changes_since(epoch, 300).unwrap();
            changes
                .iter()
                .for_each(|change| mirror[change.addr as usize] = change.context.state());
            epoch = changes.epoch();
        }
    });
    assert_eq!(mirror, states(table));
}

#[test]
fn a_copy_of_both_halves_follows_every_kind_of_write() {
    let (table, mut random) = (table(5000), fastrand::Rng::with_seed(1));
    let mut copy: Vec<_> = table.snapshot().unwrap().iter().collect();
    let (mut epoch, mut saved) = (Epoch::CREATION, table.snapshot().unwrap());
    for _ in 0..400 {
        let (addr, value) = (random.u32(..6) * 997, random.u64(..4));
        match random.u8(..8) {
            0 => table.load(addr, value).unwrap(),
            1 => _ = table.swap(addr).unwrap(),
            2 => saved = table.checkpoint().unwrap(),
            3 => table.restore(&saved).unwrap(),
            4 => {
                let mut hidden = atomik::Batch::new();
                let state = table.read(addr).unwrap();
                hidden.load(addr, state ^ value).accum(addr, value);
                table.apply(&hidden).unwrap();
            }
            _ => table.accum(addr, value).unwrap(),
        }
        let changes = table.halves_since(epoch, 6 * 16).unwrap();
        epoch = changes.epoch();
        for change in changes.iter() {
            copy[change.addr as usize] = change.context;
        }
        assert!(table.snapshot().unwrap().iter().eq(copy.iter().copied()));
        assert!(table.halves_since(epoch, 1).unwrap().is_empty());
    }
}
