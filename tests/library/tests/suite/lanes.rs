use super::{states, table, waiting::woken_by};
use atomik::Until;

#[test]
fn a_lane_covers_its_range_and_no_more() {
    let table = table(2000);
    let lane = table.lane(700..1300).unwrap();
    for addr in [0, 699, 1300, u32::MAX] {
        assert_fails!(lane.accum(addr, 1), OutsideLane(_));
        assert_fails!(lane.accum_slice(addr, &[1]), OutsideLane(_));
    }
    assert_fails!(lane.accum_slice(701, &[1; 600]), OutsideLane(1300));
    assert_fails!(table.lane(1999..2001), OutOfRange { addr: 2000, .. });
    let deltas: Vec<u64> = (1..=600).collect();
    lane.accum_slice(700, &deltas).unwrap();
    assert_eq!(
        states(&table),
        [vec![0; 700], deltas, vec![0; 700]].concat()
    );
}

#[test]
fn what_a_lane_holds_counts_once_before_and_after_it_closes() {
    let table = table(1);
    let lane = table.lane(..).unwrap();
    lane.accum(0, 1).unwrap();
    assert_eq!([table.swap(0).unwrap(), table.read(0).unwrap()], [1, 1]);
    lane.accum(0, 2).unwrap();
    table.load(0, 4).unwrap();
    lane.accum(0, 8).unwrap();
    drop(lane);
    assert_eq!(
        (table.read(0).unwrap(), table.info().unwrap().lanes),
        (12, 0)
    );
}

#[test]
fn lanes_wake_waiters_and_watches_whenever_they_were_opened() {
    let table = table(40);
    let early = table.lane(..).unwrap();
    let through = |lane: &atomik::Lane| [7, 7].map(|delta| lane.accum(0, delta).unwrap());
    assert_eq!(
        woken_by(&table, Until::equals(7), || _ = through(&early)).unwrap(),
        7
    );
    let late = || _ = through(&table.lane(..1).unwrap());
    assert_eq!(woken_by(&table, Until::equals(7), late).unwrap(), 7);

    let watch = table.watch(30..31).unwrap();
    early.accum_slice(0, &[1; 30]).unwrap();
    assert!(!watch.take().unwrap());
    early.accum_slice(0, &[1; 40]).unwrap();
    assert!(watch.take().unwrap());
}
