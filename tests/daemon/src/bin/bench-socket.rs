//! The library through atomikd, beside one shared atomic, a bare socket, and Redis.

use atomik::{Access, Batch, NewTable};
use atomik_daemon_tests::{
    daemon::Daemon,
    redis::{at, benchmark, Redis},
};
use atomik_testkit::{
    bench::{at_least, at_most, time, Rounds},
    memory::Pages,
    process::{pin, Child},
};
use nix::sys::mman::MapFlags;
use std::{
    hint::black_box,
    io::{Read, Write},
    os::unix::net::UnixStream,
    sync::atomic::Ordering::{Relaxed, SeqCst},
    thread,
    time::{Duration, Instant},
};

const CONTEXTS: u32 = 65_536;

fn start(options: &[&str]) -> Daemon {
    let daemon = Daemon::in_process(options);
    daemon
        .connect()
        .create("t", &NewTable::new(CONTEXTS))
        .unwrap();
    daemon
}

/// The nanoseconds a write of the slower of two processes, which start together.
fn two_processes<W: FnMut(u64)>(writes: u32, prepare: impl Fn() -> W) -> f64 {
    let pages = Pages::new(1, MapFlags::MAP_SHARED);
    let [ready, slowest, ..] = pages.words() else {
        unreachable!()
    };
    let children = [0, 1].map(|cpu| {
        Child::fork(|| {
            pin(cpu);
            let (mut write, mut count) = (prepare(), 0);
            ready.fetch_add(1, SeqCst);
            while ready.load(SeqCst) < 2 {}
            let nanoseconds = time(writes, || {
                count += 1;
                write(count);
            });
            slowest.fetch_max(nanoseconds.to_bits(), SeqCst);
        })
    });
    children.into_iter().for_each(Child::join);
    f64::from_bits(slowest.load(SeqCst))
}

/// `mask` picks the contexts.
fn on_lanes(daemon: &Daemon, writes: u32, mask: u32) -> f64 {
    two_processes(writes, || {
        let table = daemon.connect().open_table("t", Access::ReadWrite).unwrap();
        let lane = table.lane(..=mask).unwrap();
        move |count| lane.accum(count as u32 & mask, count).unwrap()
    })
}

fn lanes() {
    let (daemon, pages) = (start(&[]), Pages::new(1, MapFlags::MAP_SHARED));
    let word = &pages.words()[0];
    println!("two processes write one word; a write takes");
    let atomic = &mut || two_processes(1_000_000, || |count| _ = word.fetch_xor(count, Relaxed));
    let lanes = &mut || on_lanes(&daemon, 10_000_000, black_box(0));
    let result = Rounds::run(
        21,
        [
            ("one shared atomic", atomic),
            ("lanes through the daemon", lanes),
        ],
    );
    at_least(
        "two processes on lanes through the daemon / one atomic, rate",
        result.ratio(0, 1),
        8.0,
    );
}

fn calls() {
    let (daemon, redis) = (start(&[]), Redis::start());
    let table = daemon.connect().open_table("t", Access::ReadWrite).unwrap();
    let ((mut near, mut far), mut bytes) = (UnixStream::pair().unwrap(), [0; 56]);
    let _echo = Child::fork(|| {
        while far.read_exact(&mut bytes).is_ok() {
            far.write_all(&bytes).unwrap();
        }
    });
    let mut batch = Batch::new();
    (0..4096).for_each(|n| _ = batch.accum(n % 256, fastrand::u64(..)));
    println!("one client; an operation takes");
    let result = Rounds::run(
        31,
        [
            ("a bare round trip on a Unix socket", &mut || {
                time(2000, || {
                    near.write_all(&bytes)
                        .and(near.read_exact(&mut bytes))
                        .unwrap()
                })
            }),
            ("ACCUM", &mut || time(2000, || table.accum(0, 1).unwrap())),
            ("READ", &mut || time(2000, || _ = table.read(0).unwrap())),
            ("INCRBY in Redis, in pipelines of 4096", &mut || {
                benchmark(
                    &at(&redis.socket),
                    "-n 204800 -c 1 -P 4096",
                    "INCRBY k__rand_int__ 5",
                )
            }),
            ("ACCUM in batches of 4096", &mut || {
                time(500, || _ = table.apply(&batch).unwrap()) / 4096.0
            }),
        ],
    );
    at_most(
        "ACCUM through the daemon / a bare round trip",
        result.ratio(1, 0),
        2.0,
    );
    at_most(
        "READ through the daemon / a bare round trip",
        result.ratio(2, 0),
        2.0,
    );
    at_least(
        "batched ACCUM through the daemon / Redis's INCRBY, rate",
        result.ratio(3, 4),
        20.0,
    );
}

fn data() {
    // Not the temporary folder, which may be in memory.
    let folder = tempfile::tempdir_in("/build").unwrap();
    let (plain, kept) = (
        start(&[]),
        start(&["--data", folder.path().to_str().unwrap()]),
    );
    // Each round spans a save or two, of a table that changes all over.
    let lanes = |daemon| on_lanes(daemon, 400_000_000, CONTEXTS - 1);
    let batches = |daemon: &Daemon| {
        let (table, mut batch) = (
            daemon.connect().open_table("t", Access::ReadWrite).unwrap(),
            Batch::new(),
        );
        (0..4096).for_each(|_| _ = batch.accum(fastrand::u32(..CONTEXTS), fastrand::u64(..)));
        time(10_001, || _ = table.apply(&batch).unwrap()) / 4096.0
    };
    println!("with and without --data; a write takes");
    let result = Rounds::run(
        7,
        [
            ("two processes on lanes", &mut || lanes(&plain)),
            ("the same with --data", &mut || lanes(&kept)),
            ("batches", &mut || batches(&plain)),
            ("the same with --data", &mut || batches(&kept)),
        ],
    );
    at_most("lanes with --data / without, time", result.ratio(1, 0), 1.2);
    at_most(
        "batches with --data / without, time",
        result.ratio(3, 2),
        1.2,
    );
}

fn idle_and_gone() {
    let folder = tempfile::tempdir().unwrap();
    let mut daemon = Daemon::in_process(&["--data", folder.path().to_str().unwrap()]);
    thread::sleep(Duration::from_secs(1));
    at_most(
        "an idle daemon with a socket, metrics and --data, MiB",
        daemon.server.memory("VmRSS"),
        16.0,
    );

    let lane = daemon.connect().table(1).unwrap().lane(..).unwrap();
    let writer = thread::spawn(move || while lane.accum(0, 1).is_ok() {});
    let killed = Instant::now();
    daemon.server.kill();
    writer.join().unwrap();
    at_most(
        "from kill -9 until a lane fails, seconds",
        killed.elapsed().as_secs_f64(),
        1.0,
    );
}

fn main() {
    lanes();
    calls();
    data();
    idle_and_gone();
}
