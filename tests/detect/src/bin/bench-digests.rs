//! `bench-digests exports|growth|capacity|live`: the commands against `sort` and `comm` and at ten
//! times the rows, how often a digest fails to name what it should, and the cost of a live one.

use atomik::{Atomik, Digest, LiveDigest, Row};
use atomik_detect_tests::{row, Folder};
use atomik_testkit::bench::{at_least, at_most, time, Rounds};
use std::{
    fs::{self, File},
    io::{BufWriter, Write},
};

const CHANGED: u32 = 1000;

/// Both ways work on the two exports at once. `sort` gets its fastest locale.
const SORT: &str = "export LC_ALL=C; comm -3 <(sort old.csv) <(sort new.csv) | wc -l";
const DIGEST: &str =
    "digest() { command time -f %M -o $1.kib atomik digest -q --key id $1.csv -o $1; }
    digest old & digest new && wait $! && { atomik compare old new || [ $? = 1 ]; } | wc -l";

/// Two exports of a table of customers, that differ in [`CHANGED`] rows.
fn export(rows: u32, shuffled: bool) -> Folder {
    let (folder, mut ids) = (Folder::default(), Vec::from_iter(1..=rows));
    let cities = [
        "Oslo",
        "Lisbon",
        "\"Washington, D.C.\"",
        "Kraków",
        "Rio de Janeiro",
        "",
    ];
    for (name, edit) in [("old.csv", 0), ("new.csv", 1)] {
        let mut out = BufWriter::new(File::create(folder.path(name)).unwrap());
        if shuffled {
            fastrand::Rng::with_seed(edit.into()).shuffle(&mut ids);
        }
        writeln!(out, "id,name,email,city,balance,updated").unwrap();
        for &id in &ids {
            let mut rng = fastrand::Rng::with_seed(id.into());
            let name: String = (0..rng.u8(5..14)).map(|_| rng.lowercase()).collect();
            let (city, day) = (cities[rng.usize(..cities.len())], rng.u8(1..29));
            let cents = rng.u32(..10_000_000) + if id % (rows / CHANGED) == 0 { edit } else { 0 };
            let balance = format!("{}.{:02}", cents / 100, cents % 100);
            let updated = format!("2025-03-{day:02} 12:{:02}:00", rng.u8(..60));
            writeln!(
                out,
                "{id},{name},{name}@example.org,{city},{balance},{updated}"
            )
            .unwrap();
        }
        out.into_inner().unwrap().sync_all().unwrap();
    }
    folder
}

/// The time of a line that must find `lines` differences.
fn run(folder: &Folder, line: &str, lines: u32) -> f64 {
    time(1, || {
        assert_eq!(folder.output(line, 0), format!("{lines}\n"))
    })
}

/// That of the two digests together.
fn peak_mib(folder: &Folder) -> f64 {
    let read = |name| fs::read_to_string(folder.path(name)).unwrap();
    let kib = ["old.kib", "new.kib"].map(|name| read(name).trim().parse::<f64>().unwrap());
    (kib[0] + kib[1]) / 1024.0
}

fn against_sort(folder: &Folder, order: &str) {
    println!("A million rows {order}:");
    let rounds = Rounds::run(
        9,
        [
            ("sort and comm", &mut || run(folder, SORT, 2 * CHANGED)),
            ("digest and compare", &mut || run(folder, DIGEST, CHANGED)),
        ],
    );
    let name = format!("digests against sort and comm, a million rows {order}");
    at_least(&name, rounds.ratio(0, 1), 3.0);
}

fn exports() {
    against_sort(&export(1_000_000, false), "by id");
    against_sort(&export(1_000_000, true), "in no order");
}

fn growth() {
    let (small, large) = (export(1_000_000, true), export(10_000_000, true));
    let mut digest = || run(&small, DIGEST, CHANGED);
    let rounds = Rounds::run(
        5,
        [
            ("digest and compare, a million rows", &mut digest),
            ("digest and compare, ten million rows", &mut || {
                run(&large, DIGEST, CHANGED)
            }),
        ],
    );
    let (mib, large_mib) = (peak_mib(&small), peak_mib(&large));
    println!("  peak memory of both digests: {mib:.1} MiB, and {large_mib:.1} MiB at ten million");
    at_most(
        "digests' memory against 64 MiB, a million rows",
        mib / 64.0,
        1.0,
    );
    at_most(
        "digests' time for each row, ten million against one",
        rounds.ratio(1, 0) / 10.0,
        1.1,
    );
}

/// Equal rows cancel exactly, so each trial needs only the changed ones.
fn capacity(trials: u64) {
    for (changed, trials) in [(2000, trials), (3000, trials / 20), (3200, trials / 20)] {
        let fails = |trial: &u64| {
            let (mut old, mut new) = (Digest::default(), Digest::default());
            for key in trial * changed..(trial + 1) * changed {
                let row = Row::new(key.to_le_bytes());
                old.insert(&row.field("value", "old"));
                new.insert(&row.field("value", "new"));
            }
            let listed = old.compare(&new).map(|list| list.len() as u64);
            listed.inspect(|&len| assert_eq!(len, changed)).is_err()
        };
        let failures = (0..trials).filter(fails).count();
        println!("  512 KiB, {changed} changed rows: refused in {failures} of {trials} trials");
        if changed == 2000 {
            let percent = 100.0 * failures as f64 / trials as f64;
            at_most(
                "percent of 512 KiB digests that fail to name 2,000 rows",
                percent,
                0.01,
            );
        }
    }
}

fn live() {
    let (atomik, rows) = (Atomik::in_process(), [row(7, 0), row(7, 1)]);
    let new = atomik::NewTable::new(Digest::default().contexts());
    let open = |_| LiveDigest::new(atomik.open_or_create("rows", &new).unwrap()).unwrap();
    let mut writers: Vec<_> = (0..29).map(open).collect();
    let (own, shared) = writers.split_at_mut(28);
    let replace =
        |writer: &mut LiveDigest| time(200, || writer.replace(&rows[0], &rows[1]).unwrap());
    Rounds::run(
        100,
        [
            ("live replace, in-process", &mut || replace(&mut own[0])),
            ("live replace, in-process, by a 29th writer", &mut || {
                replace(&mut shared[0])
            }),
        ],
    );
}

fn main() {
    let mut args = std::env::args().skip(1);
    match args.next().as_deref() {
        Some("exports") => exports(),
        Some("growth") => growth(),
        Some("capacity") => capacity(args.next().map_or(10_000, |text| text.parse().unwrap())),
        Some("live") => live(),
        _ => panic!("give exports, growth, capacity [TRIALS] or live"),
    }
}
