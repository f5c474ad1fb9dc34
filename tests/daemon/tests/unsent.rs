//! Where a restore keeps a replicated table's saved accumulators.

use atomik::{Access, Atomik, Epoch, NewTable, Snapshot};

const SAMPLE: &[u8] = include_bytes!("../../samples/replica-unsent-v1.snapshot");
/// For the table `t`.
const NAME: &str = "unsent-v1-76033e85f0acf92d-00000000000000a1-0000000000000007";

/// The table `t`, and beside it the sample.
fn with_sample(new: NewTable<'_>) -> (Atomik, atomik::TableInfo) {
    let (atomik, sample) = (Atomik::in_process(), Snapshot::from_bytes(SAMPLE).unwrap());
    atomik.restore(NAME, &sample, false).unwrap();
    let table = atomik.create("t", &new.replicated(true)).unwrap();
    (atomik, table.info().unwrap())
}

#[test]
fn version_1_reads_from_its_sample() {
    let (atomik, table) = with_sample(NewTable::new(8));
    let unsent = atomik.unsent(&table).unwrap().remove(0);
    assert_eq!((unsent.instance, unsent.epoch), (0xA1, Epoch(7)));
    assert_eq!(unsent.accumulators, [(0, 0xFF), (7, u64::MAX)]);
}

#[test]
fn it_counts_only_for_a_table_that_it_fits_and_that_has_its_owner() {
    for new in [NewTable::new(7), NewTable::new(8).owner(4321)] {
        let (atomik, table) = with_sample(new);
        assert!(atomik.unsent(&table).unwrap().is_empty());
    }
}

#[test]
fn once_it_is_sent_the_next_boot_leaves_it_out() {
    let (atomik, table) = with_sample(NewTable::new(8));
    let holder = atomik.open_table(NAME, Access::ReadOnly).unwrap();
    let unsent = atomik.unsent(&table).unwrap().remove(0);
    unsent.mark_sent().unwrap();
    let (next, saved) = (Atomik::in_process(), holder.snapshot().unwrap());
    next.restore(NAME, &saved, true).unwrap();
    assert_eq!(next.list().unwrap(), []);
}
