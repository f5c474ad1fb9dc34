//! From a write on one CPU to the return of a sleeper on another.

use crate::baselines::futex;
use atomik::{Atomik, Until};
use atomik_testkit::{
    bench::{at_most, median, Rounds},
    process::pin,
};
use nix::libc::{FUTEX_WAIT, FUTEX_WAKE};
use std::{
    sync::{
        atomic::{AtomicU32, Ordering::SeqCst},
        mpsc,
    },
    thread,
    time::{Duration, Instant},
};

const WAKE_UPS: u32 = 9;
/// Ample for the sleeper to fall asleep, and for the waker to stay out of its way.
const PAUSE: Duration = Duration::from_micros(700);

/// The median latency. Both closures are given the number of the wake-up, from 1.
fn latency(sleep: impl Fn(u32) + Sync, wake: impl Fn(u32)) -> f64 {
    let (sender, woken) = mpsc::channel();
    thread::scope(|scope| {
        scope.spawn(|| {
            pin(1);
            sender.send(Instant::now()).unwrap();
            for n in 1..=WAKE_UPS {
                sleep(n);
                sender.send(Instant::now()).unwrap();
            }
        });
        woken.recv().unwrap();
        let once = |n| {
            thread::sleep(PAUSE);
            let start = Instant::now();
            wake(n);
            (woken.recv().unwrap() - start).as_nanos() as f64
        };
        median((1..=WAKE_UPS).map(once).collect())
    })
}

pub fn run() {
    println!("Waking a sleeper on another CPU:");
    let table = Atomik::open().unwrap().table(1).unwrap();
    let mut by_futex = || {
        let word = AtomicU32::new(0);
        let sleep = |n| {
            while word.load(SeqCst) != n {
                futex(&word, FUTEX_WAIT, n - 1);
            }
        };
        latency(sleep, |n| {
            word.store(n, SeqCst);
            futex(&word, FUTEX_WAKE, 1);
        })
    };
    let mut by_accum = || {
        table.load(0, 0).unwrap();
        let sleep = |n: u32| _ = table.wait(0, Until::equals(n.into()), None).unwrap();
        latency(sleep, |n| table.accum(0, (n ^ (n - 1)).into()).unwrap())
    };
    let rounds = Rounds::run(
        150,
        [("futex", &mut by_futex), ("WAIT and ACCUM", &mut by_accum)],
    );
    at_most("wake-up latency against a futex's", rounds.ratio(1, 0), 2.0);
}
