//! The engine and its lanes at native speed, through the in-process backend.

use atomik::{Atomik, Batch, Lane, Table};
use atomik_testkit::{
    bench::{at_least, at_most, time, together, Alone, Rounds},
    process::pin,
};
use std::{
    hint::black_box,
    sync::{
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::*},
        Mutex,
    },
    thread,
    time::{Duration, Instant},
};

fn table(contexts: u32) -> Table {
    Atomik::in_process().table(contexts).unwrap()
}

fn lanes(table: &Table, each: u64) -> f64 {
    together(2, each, || {
        let (lane, addr) = (table.lane(..).unwrap(), black_box(0));
        move |delta| lane.accum(addr, delta).unwrap()
    })
}

/// What no shard under a lock can beat: each thread takes and releases a lock of its own.
fn bare_locks(each: u64) -> f64 {
    together(2, each, || {
        let lock = black_box(Box::new(Alone(AtomicU32::new(0))));
        move |_| {
            assert_eq!(lock.0.swap(1, Acquire), 0);
            lock.0.store(0, Release);
        }
    })
}

fn one_context() {
    println!("Threads on one context, per operation:");
    let (table, atomic, mutex) = (table(1), Alone(AtomicU64::new(0)), Alone(Mutex::new(0)));
    let shards = |threads| together(threads, 400_000, || |delta| table.accum(0, delta).unwrap());
    let rounds = Rounds::run(
        200,
        [
            ("shards, 1 thread", &mut || shards(1)),
            ("shards, 2 threads", &mut || shards(2)),
            ("lanes, 2 threads", &mut || lanes(&table, 2_000_000)),
            ("one shared atomic, 2 threads", &mut || {
                together(2, 200_000, || {
                    |delta| _ = atomic.0.fetch_xor(delta, Relaxed)
                })
            }),
            ("one mutex, 2 threads", &mut || {
                together(2, 100_000, || |delta| *mutex.0.lock().unwrap() ^= delta)
            }),
            ("an empty lock each, 2 threads", &mut || bare_locks(400_000)),
        ],
    );
    at_least(
        "engine, two threads against one thread",
        rounds.ratio(0, 1),
        1.8,
    );
    at_least(
        "engine, two threads against one shared atomic",
        rounds.ratio(3, 1),
        2.5,
    );
    at_least(
        "engine, two threads against one mutex",
        rounds.ratio(4, 1),
        10.0,
    );
    at_least(
        "lanes, two threads against one shared atomic",
        rounds.ratio(3, 2),
        4.0,
    );
    at_least(
        "lanes, two threads against one mutex",
        rounds.ratio(4, 2),
        20.0,
    );
}

fn with_a_reader() {
    println!("Two lanes on one context, per operation:");
    const EACH: u64 = 20_000_000;
    let (table, mut reads, mut seconds) = (table(1), 0, 0.0);
    let mut beside_reader = || {
        let (done, start) = (AtomicBool::new(false), Instant::now());
        let time = thread::scope(|scope| {
            scope.spawn(|| {
                // By the clock, so that a late read does not lower the rate.
                for tick in (1..).take_while(|_| !done.load(Relaxed)) {
                    black_box(table.read(0).unwrap());
                    reads += 1;
                    thread::sleep(Duration::from_millis(tick).saturating_sub(start.elapsed()));
                }
            });
            let time = lanes(&table, EACH);
            done.store(true, Relaxed);
            time
        });
        seconds += start.elapsed().as_secs_f64();
        time
    };
    let rounds = Rounds::run(
        100,
        [
            ("no reader", &mut || lanes(&table, EACH)),
            ("a reader", &mut beside_reader),
        ],
    );
    println!(
        "  the reader made {:.0} reads a second",
        f64::from(reads) / seconds
    );
    at_least(
        "lanes with 1,000 reads a second against no reader",
        rounds.ratio(0, 1),
        0.8,
    );
}

/// Nanoseconds an operation, over `passes` passes through `addresses`. Not inlined, so that the
/// optimiser does not know the memory, and must leave every store in it. An iterator's `for_each`
/// would move the loop out of this function, and its variables out of their registers.
#[inline(never)]
fn sweep<T: ?Sized>(
    target: &T,
    passes: u32,
    addresses: impl Iterator<Item = u32> + Clone,
    op: impl Fn(&T, u32, u64),
) -> f64 {
    let (start, mut count) = (Instant::now(), 0);
    for _ in 0..passes {
        for addr in addresses.clone() {
            op(target, addr, count);
            count += 1;
        }
    }
    start.elapsed().as_nanos() as f64 / count as f64
}

/// A relaxed load and store are plain moves that the optimiser must keep.
#[inline(always)]
fn plain_xor(words: &[AtomicU64], addr: u32, delta: u64) {
    let word = &words[addr as usize];
    word.store(word.load(Relaxed) ^ delta, Relaxed);
}

#[inline(always)]
fn lane_xor(lane: &Lane, addr: u32, delta: u64) {
    lane.accum(addr, delta).unwrap();
}

fn against_plain_xor() {
    println!("One thread, per operation:");
    let table = table(256);
    let lane = &table.lane(..).unwrap();
    let words = &(0..black_box(256)).map(AtomicU64::new).collect::<Vec<_>>()[..];
    let list: Vec<_> = (0..black_box(1024)).map(|n| n * 77 % 256).collect();
    let one = || std::iter::repeat_n(black_box(7), black_box(65536));
    let many = || list.iter().copied();
    // As from a library: a call that the caller's compiler cannot see into.
    let plain_call = black_box(plain_xor as fn(&[AtomicU64], u32, u64));
    let lane_call = black_box(lane_xor as fn(&Lane, u32, u64));
    let rounds = Rounds::run(
        500,
        [
            ("plain XOR, inline, one context", &mut || {
                sweep(words, 1, one(), plain_xor)
            }),
            ("lane, inline, one context", &mut || {
                sweep(lane, 1, one(), lane_xor)
            }),
            ("plain XOR, called, 256 contexts", &mut || {
                sweep(words, 64, many(), plain_call)
            }),
            ("lane, called, 256 contexts", &mut || {
                sweep(lane, 64, many(), lane_call)
            }),
            ("plain XOR, inline, 256 contexts", &mut || {
                sweep(words, 64, many(), plain_xor)
            }),
            ("lane, inline, 256 contexts", &mut || {
                sweep(lane, 64, many(), lane_xor)
            }),
        ],
    );
    at_most(
        "lane against a plain XOR, inline, one context",
        rounds.ratio(1, 0),
        1.25,
    );
    at_most(
        "lane against a plain XOR, called, 256 contexts",
        rounds.ratio(3, 2),
        1.25,
    );
    at_most(
        "lane against a plain XOR, inline, 256 contexts",
        rounds.ratio(5, 4),
        1.25,
    );
}

/// The slice starts `offset` bytes into a cache line.
fn dense(kib: u32, offset: usize) {
    println!("A slice of {kib} KiB at offset {offset}:");
    let words = kib * 128;
    let atomik = Atomik::in_process();
    let table = atomik
        .create("dense", &atomik::NewTable::new(words))
        .unwrap();
    let lane = table.lane(..).unwrap();
    let room: Vec<_> = (0..u64::from(words) + 16).collect();
    let deltas = &room[room.as_ptr().align_offset(64) + offset / 8..][..words as usize];
    let mut copy = deltas.to_vec();
    let calls = (16 << 10) / kib;
    let rounds = Rounds::run(
        200,
        [
            ("memcpy", &mut || {
                time(calls, || black_box(&mut copy).copy_from_slice(deltas))
            }),
            ("dense path", &mut || {
                time(calls, || lane.accum_slice(0, deltas).unwrap())
            }),
        ],
    );
    at_least(
        &format!("dense path against memcpy, {kib} KiB at offset {offset}"),
        rounds.ratio(0, 1),
        0.8,
    );
}

fn other_calls() {
    println!("Other calls, with one shard in use, per operation:");
    let (table, mut accums, mut mixed) = (table(4096), Batch::new(), Batch::new());
    for addr in 0..2048 {
        accums.accum(addr, 1).accum(addr + 2048, 1);
        mixed.accum(addr, 1).read(addr + 2048);
    }
    let batch = |batch| time(4, || drop(table.apply(batch).unwrap())) / 4096.0;
    Rounds::run(
        200,
        [
            ("a batch of 4096 ACCUMs", &mut || batch(&accums)),
            ("a batch of 2048 ACCUMs and 2048 READs", &mut || {
                batch(&mixed)
            }),
            ("READ", &mut || {
                time(500, || _ = black_box(table.read(0).unwrap()))
            }),
        ],
    );
}

fn main() {
    one_context();
    with_a_reader();
    pin(0);
    against_plain_xor();
    for (kib, offset) in [(8, 0), (8, 8), (8, 16), (256, 16), (8192, 16)] {
        dense(kib, offset);
    }
    other_calls();
}
