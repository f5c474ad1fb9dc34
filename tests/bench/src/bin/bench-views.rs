//! Two threads on one context, each with a lane and a view, from nearly all writes to nearly all
//! reads. Natively in one process and through the daemon; in the guest, on the module.

use atomik::{Atomik, Table};
use atomik_testkit::{
    bench::{at_least, median, place, time, together, Alone, Rounds},
    daemon, eventually,
};
use std::{
    hint::{black_box, spin_loop},
    io::{BufRead, BufReader, Write},
    os::unix::net::UnixStream,
    path::Path,
    process::{Command, Stdio},
    sync::{
        atomic::{AtomicU64, Ordering::*},
        Mutex,
    },
    time::{Duration, Instant},
};

/// So many writes and then so many reads, over and over; and the target against one atomic.
type Load = (u64, u64, Option<f64>);

const LOADS: [Load; 10] = [
    (99_999, 1, Some(5.0)),
    (9_999, 1, None),
    (999, 1, Some(0.5)),
    (99, 1, Some(0.5)),
    (9, 1, Some(0.5)),
    (1, 1, Some(0.5)),
    (1, 9, None),
    (1, 99, Some(0.2)),
    (1, 999, Some(0.2)),
    (1, 99_999, Some(0.2)),
];

const ROUNDS: usize = 9;
/// How long a contender runs in a round.
const SPELL: Duration = Duration::from_millis(100);

#[inline(never)]
fn repeat<T>(
    own: &T,
    [turns, writes, reads]: [u64; 3],
    write: impl Fn(&T, u64),
    read: impl Fn(&T) -> u64,
) {
    let mut sum = 0;
    for turn in 0..turns {
        for n in 0..writes {
            write(own, turn + n + 1);
        }
        for _ in 0..reads {
            sum ^= read(own);
        }
    }
    black_box(sum);
}

/// Nanoseconds an operation of two threads, which look at the clock every `stride` operations.
fn run<T>(
    (writes, reads, _): Load,
    stride: u64,
    prepare: impl Fn() -> T + Sync,
    write: impl Fn(&T, u64) + Sync,
    read: impl Fn(&T) -> u64 + Sync,
) -> f64 {
    let (write, read, done) = (&write, &read, &AtomicU64::new(0));
    let turns = stride.div_ceil(writes + reads);
    let each = together(2, 1, || {
        let own = prepare();
        move |_| {
            let start = Instant::now();
            while start.elapsed() < SPELL {
                repeat(&own, [turns, writes, reads], write, read);
                done.fetch_add(turns * (writes + reads), Relaxed);
            }
        }
    });
    2.0 * each / done.load(Relaxed) as f64
}

const STRIDE: u64 = 100_000;

fn lanes_and_views(table: &Table, load: Load) -> f64 {
    let addr = black_box(0);
    run(
        load,
        STRIDE,
        || (table.lane(..).unwrap(), table.view(..).unwrap()),
        move |(lane, _), delta| lane.accum(addr, delta).unwrap(),
        move |(_, view)| view.read(addr).unwrap(),
    )
}

/// A round trip for each operation. Each is as dear as any other, so 100 stand for a long turn.
fn redis(socket: &Path, (writes, reads, _): Load) -> f64 {
    let call = |stream: &Mutex<BufReader<UnixStream>>, request: &[u8]| {
        let (mut stream, mut reply) = (stream.lock().unwrap(), String::new());
        stream.get_mut().write_all(request).unwrap();
        stream.read_line(&mut reply).unwrap();
        if reply.starts_with('$') && reply != "$-1\r\n" {
            stream.read_line(&mut reply).unwrap();
        }
        assert!(reply.starts_with([':', '$']), "{reply}");
        reply.len() as u64
    };
    run(
        (writes.min(99), reads.min(99), None),
        100,
        || Mutex::new(BufReader::new(UnixStream::connect(socket).unwrap())),
        |stream, _| _ = call(stream, b"INCRBY k 5\r\n"),
        |stream| call(stream, b"GET k\r\n"),
    )
}

type Contender<'a> = (&'a str, &'a dyn Fn(Load) -> f64);

/// The first contender is the baseline, and the next `ours` have the targets.
fn compare(contenders: &[Contender<'_>], ours: usize) {
    for load @ (writes, reads, target) in LOADS {
        let name = match reads {
            1 => format!("1 read in {}", writes + 1),
            _ => format!("1 write in {}", reads + 1),
        };
        println!("{name}, per operation:");
        let round = |_| Vec::from_iter(contenders.iter().map(|(_, run)| run(load)));
        let rounds: Vec<_> = (0..ROUNDS).map(round).collect();
        for (index, (who, _)) in contenders.iter().enumerate() {
            let time = median(rounds.iter().map(|round| round[index]).collect());
            let ratio = median(rounds.iter().map(|round| round[0] / round[index]).collect());
            println!("  {who:<40} {time:>10.2} ns {ratio:>10.4} of the atomic's rate");
            println!("POINT\tcurve {}\t{who}\t{name}\t{time}", place());
            if let Some(target) = target.filter(|_| (1..=ours).contains(&index)) {
                at_least(&format!("{who}, {name}, against one atomic"), ratio, target);
            }
        }
    }
}

/// What each step costs when no other thread is there, and so nobody spins or backs off.
fn alone(atomik: &Atomik) {
    const CALLS: u32 = 2000;
    println!("One thread on a hot context:");
    let (table, word, addr) = (atomik.table(1).unwrap(), AtomicU64::new(0), black_box(0));
    let (lane, view) = (table.lane(..).unwrap(), table.view(..).unwrap());
    let (word, heat) = (black_box(&word), || view.read(addr).unwrap());
    let mut hot_write = || {
        time(CALLS, || _ = heat());
        time(CALLS, || lane.accum(addr, 1).unwrap())
    };
    Rounds::run(
        200,
        [
            ("an atomic's XOR", &mut || {
                time(CALLS, || _ = word.fetch_xor(1, Release))
            }),
            ("a lane's ACCUM", &mut hot_write),
            ("an atomic's load", &mut || {
                time(CALLS, || _ = black_box(word.load(Acquire)))
            }),
            ("a view's read", &mut || {
                time(CALLS, || _ = black_box(heat()))
            }),
            ("one spin", &mut || time(CALLS, spin_loop)),
        ],
    );
}

fn main() {
    let (word, mutex) = (&Alone(AtomicU64::new(0)), &Alone(Mutex::new(0)));
    let atomic: Contender = ("one shared atomic", &|load| {
        let write = |word: &&AtomicU64, delta| _ = word.fetch_xor(delta, Release);
        run(load, STRIDE, || &word.0, write, |word| word.load(Acquire))
    });
    let locked: Contender = ("one mutex", &|load| {
        let write = |(): &(), delta| *mutex.0.lock().unwrap() ^= delta;
        run(load, STRIDE, || (), write, |()| *mutex.0.lock().unwrap())
    });
    let on = |atomik: Atomik| move |load| lanes_and_views(&atomik.table(1).unwrap(), load);
    if place() != "native" {
        alone(&Atomik::open().unwrap());
        let module = on(Atomik::open().unwrap());
        return compare(&[atomic, ("views on the module", &module), locked], 1);
    }
    alone(&Atomik::in_process());
    let socket = daemon::in_process();
    let path = &socket.with_file_name("redis");
    let mut server = Command::new("redis-server");
    server.args(["--port", "0", "--save", "", "--unixsocket"]);
    let mut server = server.arg(path).stdout(Stdio::null()).spawn().unwrap();
    eventually(|| UnixStream::connect(path).is_ok());
    let contenders: [Contender; 5] = [
        atomic,
        ("views in one process", &on(Atomik::in_process())),
        (
            "views through atomikd",
            &on(Atomik::connect(socket).unwrap()),
        ),
        locked,
        ("Redis", &|load| redis(path, load)),
    ];
    compare(&contenders, 2);
    server.kill().unwrap();
    server.wait().unwrap();
}
