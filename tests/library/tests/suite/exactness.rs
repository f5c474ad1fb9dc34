//! Looks for states that never existed, with writers on several CPUs.
//!
//! A leader counts up in its own bits of a context, and announces each number after writing it.
//! Followers copy the announced number into theirs. No state ever has a follower ahead of the
//! leader, but a reader that sums the shards without a freeze sees one.

use super::{states, table};
use atomik::{Batch, Table};
use atomik_testkit::process::pin;
use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

const WRITERS: usize = 3;
const BITS: usize = 21;
const MAX: u64 = (1 << BITS) - 1;

/// Runs `write` in a loop on each of the writers' CPUs, while `read` runs in a loop for a while.
fn race<W: FnMut()>(write: impl Fn(usize) -> W + Sync, mut read: impl FnMut() + Send) {
    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        for writer in 0..WRITERS {
            let (done, write) = (&done, &write);
            scope.spawn(move || {
                pin(writer);
                let mut write = write(writer);
                while !done.load(SeqCst) {
                    write();
                }
            });
        }
        let reader = scope.spawn(|| {
            pin(WRITERS);
            let (start, mut reads) = (Instant::now(), 0);
            while reads < 20 || start.elapsed() < Duration::from_millis(400) {
                read();
                reads += 1;
            }
        });
        let outcome = reader.join();
        done.store(true, SeqCst);
        outcome.unwrap();
    });
}

/// The first `lanes` writers use lanes, and the others their shards.
fn no_follower_overtakes(lanes: usize, read: fn(&Table) -> u64) {
    for leader in 0..WRITERS {
        let (table, announced, mut last) = (&table(1), &AtomicU64::new(0), 0);
        let write = |writer| {
            let (lane, mut mine) = ((writer < lanes).then(|| table.lane(..).unwrap()), 0);
            move || {
                let next = (announced.load(SeqCst) + u64::from(writer == leader)).min(MAX);
                let delta = (std::mem::replace(&mut mine, next) ^ next) << (writer * BITS);
                lane.as_ref()
                    .map_or_else(|| table.accum(0, delta), |lane| lane.accum(0, delta))
                    .unwrap();
                if writer == leader {
                    announced.store(next, SeqCst);
                }
            }
        };
        race(write, || {
            let (floor, state) = (announced.load(SeqCst).max(last), read(table));
            let fields: [u64; WRITERS] =
                std::array::from_fn(|writer| (state >> (writer * BITS)) & MAX);
            last = fields[leader];
            assert!(
                fields.iter().all(|&field| field <= last),
                "impossible state {fields:?}, led by {leader}"
            );
            assert!(
                last >= floor,
                "impossible state {fields:?}: the leader had got to {floor}"
            );
        });
    }
}

#[test]
fn read_over_shards() {
    no_follower_overtakes(0, |table| table.read(0).unwrap());
}

#[test]
fn swap_over_shards() {
    no_follower_overtakes(0, |table| table.swap(0).unwrap());
}

#[test]
fn snapshot_over_shards() {
    no_follower_overtakes(0, |table| states(table)[0]);
}

#[test]
fn read_over_one_lane_and_shards() {
    no_follower_overtakes(1, |table| table.read(0).unwrap());
}

#[test]
fn read_over_lanes() {
    no_follower_overtakes(WRITERS, |table| table.read(0).unwrap());
}

#[test]
fn one_lanes_writes_are_seen_in_their_order() {
    // Far apart, so that a snapshot reads one long before the other.
    let table = &table(WRITERS as u32 + 4096);
    let write = |writer: usize| {
        let (lane, mut count) = (table.lane(..).unwrap(), 0u64);
        move || {
            count += 1;
            [0, 4096].into_iter().for_each(|offset| {
                lane.accum(writer as u32 + offset, count ^ (count - 1))
                    .unwrap()
            });
        }
    };
    race(write, || {
        let states = states(table);
        for (first, second) in states.iter().zip(&states[4096..]) {
            assert!(
                (*second..=second + 1).contains(first),
                "impossible state {first}, {second}"
            );
        }
    });
}

#[test]
fn no_batch_is_seen_in_part() {
    let (table, mut reads) = (&table(64), Batch::new());
    (0..64).for_each(|addr| _ = reads.read(addr));
    let write = |writer| {
        let mut random = fastrand::Rng::with_seed(writer as u64);
        move || {
            let (mut batch, value, load) = (Batch::new(), random.u64(..), random.u8(..) < 8);
            for addr in 0..64 {
                if load {
                    batch.load(addr, value)
                } else {
                    batch.accum(addr, value)
                };
            }
            table.apply(&batch).unwrap();
        }
    };
    race(write, || {
        for view in [table.apply(&reads).unwrap(), states(table)] {
            assert!(
                view.iter().all(|&state| state == view[0]),
                "torn batch {view:x?}"
            );
        }
    });
}
