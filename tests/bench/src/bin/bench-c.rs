//! C's inline lane and view against Rust's. The argument is `loops.c`, built, which takes turns with
//! this program on one CPU.

use atomik::{Atomik, Table};
use atomik_testkit::{
    bench::{at_most, time, Rounds},
    process::pin,
};
use std::{
    env,
    hint::black_box,
    io::{BufRead, BufReader, Write},
    process::{Command, Stdio},
};

const CALLS: u32 = 2_000_000;
const CONTEXTS: u32 = 256;

#[inline(never)]
fn accum(table: &Table, mask: u32) -> f64 {
    let (lane, mut i) = (table.lane(..).unwrap(), 0u32);
    time(black_box(CALLS), || {
        lane.accum(i & mask, i.into()).unwrap();
        i += 1;
    })
}

#[inline(never)]
fn reads(table: &Table, mask: u32) -> f64 {
    let (view, mut i, mut sum) = (table.view(..).unwrap(), 0u32, 0);
    let nanoseconds = time(black_box(CALLS), || {
        sum ^= view.read(i & mask).unwrap();
        i += 1;
    });
    black_box(sum);
    nanoseconds
}

fn main() {
    pin(0);
    let mut loops = Command::new(env::args_os().nth(1).expect("the path of `loops`"));
    let loops = loops.stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut child = loops.spawn().unwrap();
    let mut questions = child.stdin.take().unwrap();
    let mut answers = BufReader::new(child.stdout.take().unwrap()).lines();
    let cases = [
        ("lane ACCUM, one context", 'a', 0),
        ("lane ACCUM, 256 contexts in turn", 'a', CONTEXTS - 1),
        ("view read of a hot context", 'r', 0),
    ];
    for (name, letter, mask) in cases {
        let table = Atomik::in_process().table(CONTEXTS).unwrap();
        let run = if letter == 'a' { accum } else { reads };
        let mut c = || {
            writeln!(questions, "{letter} {CALLS} {mask}").unwrap();
            answers.next().unwrap().unwrap().parse().unwrap()
        };
        let mut rust = || run(&table, black_box(mask));
        println!("{name}");
        let rounds = Rounds::run(101, [("C", &mut c), ("Rust", &mut rust)]);
        at_most(
            &format!("C: {name}, against Rust's"),
            rounds.ratio(0, 1),
            1.1,
        );
    }
    drop(questions);
    assert!(child.wait().unwrap().success());
}
