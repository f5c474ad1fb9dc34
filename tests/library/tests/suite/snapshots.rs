use super::{states, table, unnamed};
use atomik::{Batch, NewTable, Patch, Table};

fn patch_of(table: &Table, batch: &Batch) -> Patch {
    let old = table.snapshot().unwrap();
    table.apply(batch).unwrap();
    Patch::between(&old, &table.snapshot().unwrap()).unwrap()
}

#[test]
fn a_restore_brings_back_both_halves_and_drops_pending_deltas() {
    let table = table(2);
    table
        .apply(Batch::new().load(0, 0xF0).accum(0, 0x0F))
        .unwrap();
    let (saved, lane) = (table.snapshot().unwrap(), table.lane(..).unwrap());
    for delta in [1, 2] {
        table.accum(1, delta).unwrap();
    }
    lane.accum(0, 4).unwrap();
    table.restore(&saved).unwrap();
    assert!(table.snapshot().unwrap().iter().eq(saved.iter()));
    assert!(unnamed(&NewTable::holding(&saved))
        .snapshot()
        .unwrap()
        .iter()
        .eq(saved.iter()));
    assert_fails!(
        super::table(3).restore(&saved),
        SizeMismatch {
            expected: 2,
            found: 3
        }
    );
}

#[test]
fn checkpoints_count_each_delta_exactly_once() {
    // Each delta is a bit of its own, so one that is lost or counted twice shows.
    let table = &table(256);
    let mut seen = vec![0u64; 256];
    let mut collect = || {
        for (seen, context) in seen.iter_mut().zip(table.checkpoint().unwrap().iter()) {
            assert_eq!((*seen & context.accumulator, context.reference), (0, *seen));
            *seen |= context.accumulator;
        }
    };
    std::thread::scope(|scope| {
        let write = move |writer: u32| {
            let lane = table.lane(..).unwrap();
            for (addr, bit) in
                (0..256).flat_map(|addr| (0..16).map(move |n| (addr, 1 << (n * 4 + writer))))
            {
                if writer < 2 {
                    lane.accum(addr, bit)
                } else {
                    table.accum(addr, bit)
                }
                .unwrap();
            }
        };
        let writers = [0, 1, 2, 3].map(|writer| scope.spawn(move || write(writer)));
        while !writers.iter().all(|writer| writer.is_finished()) {
            collect();
        }
    });
    collect();
    assert_eq!(seen, [u64::MAX; 256]);
}

#[test]
fn a_patch_applies_once_and_reverts_once() {
    let table = table(4);
    let patch = patch_of(&table, Batch::new().load(0, 1).accum(2, 5));
    assert_fails!(
        table.apply_patch(&patch),
        PatchConflict {
            addr: 0,
            expected: 0,
            found: 1
        }
    );
    table.accum(3, 9).unwrap();
    table.apply_patch(&patch.inverse()).unwrap();
    assert_fails!(table.apply_patch(&patch.inverse()), PatchConflict { .. });
    assert_eq!(states(&table), [0, 0, 0, 9]);
    table.accum(2, 1).unwrap();
    assert_fails!(table.apply_patch(&patch), PatchConflict { addr: 2, .. });
    assert_eq!(states(&table), [0, 0, 1, 9]);
}

#[test]
fn another_table_takes_a_patch_only_if_it_is_a_copy_of_the_base() {
    let (source, other) = (table(4), table(4));
    source.load(3, 7).unwrap();
    let patch = patch_of(&source, Batch::new().load(0, 1));
    assert_fails!(other.apply_patch(&patch), WrongBase);
    assert_fails!(table(5).apply_patch(&patch), SizeMismatch { .. });
    other.accum(3, 7).unwrap();
    other.apply_patch(&patch).unwrap();
    assert_eq!(states(&other), states(&source));
}

#[test]
fn squashed_patches_do_what_the_chain_does() {
    let table = table(4);
    let first = patch_of(&table, Batch::new().load(0, 1).load(1, 2));
    let second = patch_of(&table, Batch::new().load(0, 0).load(1, 3).load(2, 4));
    assert_fails!(second.squash(&first), WrongBase);
    let both = first.squash(&second).unwrap();
    assert!(both
        .edits()
        .iter()
        .map(|edit| (edit.addr, edit.old, edit.new))
        .eq([(1, 0, 3), (2, 0, 4)]));
    table.apply_patch(&both.inverse()).unwrap();
    assert_eq!(states(&table), [0; 4]);
}

#[test]
fn a_patch_of_every_context_of_the_largest_table_is_one_instant() {
    const LAST: u32 = (1 << 20) - 1;
    let table = &unnamed(&NewTable::new(LAST + 1));
    let old = table.snapshot().unwrap();
    table
        .lane(..)
        .unwrap()
        .accum_slice(0, &vec![1; 1 << 20])
        .unwrap();
    let patch = Patch::between(&table.snapshot().unwrap(), &old).unwrap();
    std::thread::scope(|scope| {
        let patcher = scope.spawn(|| table.apply_patch(&patch).unwrap());
        while !patcher.is_finished() {
            let ends = table.apply(Batch::new().read(0).read(LAST)).unwrap();
            assert_eq!(ends[0], ends[1]);
        }
    });
    assert!(states(table).iter().all(|&state| state == 0));
}
