//! Measuring by interleaved rounds, and reporting to `tests/bench/run`.

use crate::process::pin;
use std::{
    hint::spin_loop,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    thread,
    time::Instant,
};

/// On cache lines of its own.
#[repr(align(128))]
pub struct Alone<T>(pub T);

pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The nanoseconds that one call of `f` takes, over `calls` calls.
#[inline(always)]
pub fn time(calls: u32, mut f: impl FnMut()) -> f64 {
    let start = Instant::now();
    for _ in 0..calls {
        f();
    }
    start.elapsed().as_nanos() as f64 / f64::from(calls)
}

/// Nanoseconds an operation, from the first start to the last end, with each of `threads` on a
/// CPU of its own doing `each` of what `prepare` gives it.
pub fn together<F: FnMut(u64)>(threads: usize, each: u64, prepare: impl Fn() -> F + Sync) -> f64 {
    let ready = AtomicUsize::new(0);
    let work = |cpu| {
        pin(cpu);
        let mut op = prepare();
        ready.fetch_add(1, Relaxed);
        while ready.load(Relaxed) < threads {
            spin_loop();
        }
        let start = Instant::now();
        for delta in 0..each {
            op(delta);
        }
        (start, Instant::now())
    };
    let spans: Vec<_> = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads)
            .map(|cpu| scope.spawn(move || work(cpu)))
            .collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap())
            .collect()
    });
    let (start, end) = (
        spans.iter().map(|s| s.0).min(),
        spans.iter().map(|s| s.1).max(),
    );
    (end.unwrap() - start.unwrap()).as_nanos() as f64 / (each * threads as u64) as f64
}

/// Nanoseconds for each contender in each round.
pub struct Rounds<const N: usize>(Vec<[f64; N]>);

impl<const N: usize> Rounds<N> {
    /// Runs the contenders in turn, `rounds` times after one to warm up, and prints the median of
    /// each. A contender returns its nanoseconds.
    pub fn run(rounds: usize, mut contenders: [(&str, &mut dyn FnMut() -> f64); N]) -> Self {
        let round = |_| std::array::from_fn(|index| contenders[index].1());
        let this = Self((0..=rounds).map(round).collect::<Vec<_>>().split_off(1));
        for (index, (name, _)) in contenders.iter().enumerate() {
            println!("  {name:<58} {:>12.2} ns", this.median(index));
        }
        this
    }

    pub fn median(&self, contender: usize) -> f64 {
        median(self.0.iter().map(|round| round[contender]).collect())
    }

    /// The median, over the rounds, of the time of `a` divided by that of `b`.
    pub fn ratio(&self, a: usize, b: usize) -> f64 {
        median(self.0.iter().map(|round| round[a] / round[b]).collect())
    }
}

/// Where this runs: `native`, `guest, emulated` or `guest, kvm`.
pub fn place() -> String {
    std::env::var("ATOMIK_VM").map_or("native".into(), |kind| format!("guest, {kind}"))
}

pub fn at_most(name: &str, ratio: f64, target: f64) {
    println!("TARGET\t{name} ({})\t{ratio:.3}\t<=\t{target}", place());
}

pub fn at_least(name: &str, ratio: f64, target: f64) {
    println!("TARGET\t{name} ({})\t{ratio:.3}\t>=\t{target}", place());
}
