//! `against-lean COMMAND...`: runs seeded sequences through the real code, gives the same to
//! COMMAND, which runs `Oracle.lean`, and compares each reply. `ATOMIK_SEED` sets the first seed.

// The daemon has no library, so the files that the proofs model are compiled here as they are.
#[allow(dead_code)]
#[path = "../../../userspace/daemon/src/budget.rs"]
mod budget;
mod ids;
mod replicas;
mod tables;

use anyhow::{ensure, Context, Result};
use fastrand::Rng;
use std::{
    collections::BTreeMap,
    io::{Seek, Write},
    process::{Command, Stdio},
    sync::{Mutex, MutexGuard},
};

/// For `budget`, which takes this from the daemon's root.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("there is only one thread")
}

/// What the real code was asked, and what it replied.
#[derive(Default)]
struct Transcript(Vec<(String, String)>);

impl Transcript {
    fn note(&mut self, word: &str, numbers: impl IntoIterator<Item = u64>, reply: String) {
        self.0.push((line(word, numbers), reply));
    }
}

fn line(word: &str, numbers: impl IntoIterator<Item = u64>) -> String {
    let add = |line, number| format!("{line} {number}");
    numbers.into_iter().fold(word.into(), add)
}

struct Subject {
    name: &'static str,
    seeds: u64,
    run: fn(&mut Rng, &mut Transcript) -> Result<()>,
    /// The kinds of reply that the sequences must reach.
    replies: &'static [&'static str],
}

const SUBJECTS: [Subject; 3] = [
    Subject {
        name: "tables",
        seeds: 50,
        run: tables::run,
        replies: &["ok", "unexpected"],
    },
    Subject {
        name: "replicas",
        seeds: 30,
        run: replicas::run,
        replies: &["ok"],
    },
    Subject {
        name: "ids",
        seeds: 10,
        run: ids::run,
        replies: &["new", "known", "old"],
    },
];

fn ask(command: &[String], requests: &[&str]) -> Result<String> {
    let mut input = tempfile::tempfile()?;
    input.write_all((requests.join("\n") + "\n").as_bytes())?;
    input.rewind()?;
    let (program, arguments) = command
        .split_first()
        .context("give the command that runs Oracle.lean")?;
    let mut oracle = Command::new(program);
    oracle.args(arguments).stdin(input).stderr(Stdio::inherit());
    let output = oracle.output().context("cannot run the specification")?;
    ensure!(output.status.success(), "the specification failed");
    Ok(String::from_utf8(output.stdout)?)
}

fn compare(subject: &Subject, first_seed: u64, command: &[String]) -> Result<()> {
    let (name, mut steps) = (subject.name, Vec::new());
    for seed in (0..subject.seeds).map(|n| first_seed.wrapping_add(n)) {
        let mut transcript = Transcript::default();
        (subject.run)(&mut Rng::with_seed(seed), &mut transcript)
            .with_context(|| format!("{name}, ATOMIK_SEED={seed}"))?;
        steps.extend(transcript.0.into_iter().map(|step| (seed, step)));
    }
    let requests: Vec<_> = steps.iter().map(|(_, step)| step.0.as_str()).collect();
    let answers = ask(command, &requests)?;
    let (mut answers, mut kinds) = (answers.lines(), BTreeMap::new());
    for (seed, (request, real)) in &steps {
        let specified = answers.next().unwrap_or("nothing");
        ensure!(
            specified == real,
            "{name} differ, ATOMIK_SEED={seed}\n  asked: {request}\n  Lean:  {specified}\n  Rust:  {real}"
        );
        let kind = real.split(' ').next().unwrap_or_default();
        *kinds.entry(kind).or_insert(0) += 1;
    }
    for kind in subject.replies {
        ensure!(kinds.contains_key(kind), "{name} never replied '{kind}'");
    }
    println!("{name}: {} replies agree {kinds:?}", steps.len());
    Ok(())
}

fn main() -> Result<()> {
    let command: Vec<_> = std::env::args().skip(1).collect();
    let seed = std::env::var("ATOMIK_SEED").map_or(Ok(1), |seed| seed.parse());
    let seed = seed.context("ATOMIK_SEED must be a number")?;
    SUBJECTS
        .iter()
        .try_for_each(|subject| compare(subject, seed, &command))
}
