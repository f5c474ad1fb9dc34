//! `bench-compare peers|json|memory [ROWS]`: the one-step comparison against DuckDB, polars and qsv,
//! on JSON Lines against CSV, and its peak memory.

use atomik_detect_tests::{source, Folder};
use atomik_testkit::bench::{at_least, at_most, time, Rounds};
use std::{
    fs::{self, File},
    io::{BufWriter, Write},
    thread,
};

const DIFFERENCES: u64 = 2000;
const COLUMNS: [&str; 8] = [
    "id", "name", "email", "city", "balance", "orders", "active", "updated",
];
const CITIES: [&str; 6] = [
    "Oslo",
    "Lisbon",
    "Washington, D.C.",
    "Kraków",
    "Rio de Janeiro",
    "",
];

/// Writes a table of customers in no order, as CSV or JSON Lines by the end of `name`. Unless `step`
/// is 0, one row in each `step` has another balance.
fn export(folder: &Folder, name: &str, rows: u64, step: u64) {
    let mut out = BufWriter::with_capacity(1 << 20, File::create(folder.path(name)).unwrap());
    let (json, mut ids) = (name.ends_with(".jsonl"), Vec::from_iter(1..=rows as u32));
    fastrand::Rng::with_seed(step).shuffle(&mut ids);
    if !json {
        writeln!(out, "{}", COLUMNS.join(",")).unwrap();
    }
    for id in ids.into_iter().map(u64::from) {
        let mut rng = fastrand::Rng::with_seed(id.wrapping_mul(0x9E37_79B9_7F4A_7C15));
        let name: String = (0..rng.u8(5..14)).map(|_| rng.lowercase()).collect();
        let cents = rng.u32(..10_000_000) + u32::from(step > 0 && id % step == 0);
        let (whole, cents, orders, active) = (cents / 100, cents % 100, rng.u16(..500), rng.bool());
        let (city, day, minute) = (
            CITIES[rng.usize(..CITIES.len())],
            rng.u8(1..29),
            rng.u8(..60),
        );
        let quote = if city.contains(',') || (json && !city.is_empty()) {
            "\""
        } else {
            ""
        };
        match json {
            true => writeln!(
                out,
                "{{\"id\":{id},\"name\":\"{name}\",\"email\":\"{name}@example.org\",\
                 \"city\":{quote}{}{quote},\"balance\":{whole}.{cents:02},\"orders\":{orders},\
                 \"active\":{active},\"updated\":\"2025-03-{day:02} 12:{minute:02}:00\"}}",
                if city.is_empty() { "null" } else { city }
            ),
            false => writeln!(
                out,
                "{id},{name},{name}@example.org,{quote}{city}{quote},{whole}.{cents:02},{orders},\
                 {active},2025-03-{day:02} 12:{minute:02}:00"
            ),
        }
        .unwrap();
    }
    out.into_inner().unwrap().sync_all().unwrap();
}

fn exports(rows: u64, files: &[(&str, u64)]) -> Folder {
    let folder = Folder::default();
    thread::scope(|scope| {
        for &(name, step) in files {
            let folder = &folder;
            scope.spawn(move || export(folder, name, rows, step));
        }
    });
    folder
}

/// A line that counts what `atomik` lists, and leaves its peak memory in `kib`.
fn atomik(arguments: &str) -> String {
    format!(
        "{{ command time -qf %M -o kib atomik {arguments} -q --key id || [ $? = 1 ]; }} | wc -l"
    )
}

/// The time of a line that must print `count`.
fn run(folder: &Folder, line: &str, count: u64) -> f64 {
    time(1, || {
        assert_eq!(folder.output(line, 0), format!("{count}\n"))
    })
}

fn peers(rows: u64) {
    let folder = exports(rows, &[("old.csv", 0), ("new.csv", rows / DIFFERENCES)]);
    let script = source("tests/bench/peers.py");
    let python = |way| {
        (
            format!("python3 {script:?} {way} old.csv new.csv"),
            DIFFERENCES,
        )
    };
    // Its own Python is not where it was installed, seen from the build root.
    let qsv = "PYTHONHOME=/cache/qsv /cache/qsv/bin/qsv diff --key id old.csv new.csv | wc -l";
    let peers = [
        ("qsv diff", (qsv.into(), 1 + 2 * DIFFERENCES)),
        ("DuckDB, a join of rows", python("duckdb-join")),
        ("DuckDB, a join of hashes", python("duckdb-hash")),
        ("polars, a join of rows", python("polars-join")),
        ("polars, a join of hashes", python("polars-hash")),
    ];
    // The slower ones take too long for more than one round.
    let trials = peers.iter().map(|peer @ (name, (line, count))| {
        let time = run(&folder, line, *count);
        println!("  {name}, once: {:.1} s", time / 1e9);
        (time, peer)
    });
    let (_, (name, (line, count))) = trials.min_by(|a, b| a.0.total_cmp(&b.0)).unwrap();
    let compare = atomik("compare old.csv new.csv");
    let rounds = Rounds::run(
        3,
        [
            ("atomik compare", &mut || {
                run(&folder, &compare, DIFFERENCES)
            }),
            (name, &mut || run(&folder, line, *count)),
        ],
    );
    let name = format!("compare against the fastest of DuckDB, polars and qsv, {rows} rows");
    at_least(&name, rounds.ratio(1, 0), 3.0);
}

fn json(rows: u64) {
    let step = rows / DIFFERENCES;
    let folder = exports(
        rows,
        &[
            ("old.csv", 0),
            ("new.csv", step),
            ("old.jsonl", 0),
            ("new.jsonl", step),
        ],
    );
    let compare = |kind| {
        run(
            &folder,
            &atomik(&format!("compare old.{kind} new.{kind}")),
            DIFFERENCES,
        )
    };
    let rounds = Rounds::run(
        5,
        [
            ("compare, CSV", &mut || compare("csv")),
            ("compare, JSON Lines", &mut || compare("jsonl")),
        ],
    );
    at_most(
        &format!("compare's time on JSON Lines against CSV, {rows} rows"),
        rounds.ratio(1, 0),
        2.5,
    );
}

fn memory(rows: u64) {
    let folder = exports(rows, &[("old.csv", 0), ("new.csv", rows / DIFFERENCES)]);
    let measure = |what: &str, arguments, count| {
        let seconds = run(&folder, &atomik(arguments), count) / 1e9;
        let kib: f64 = fs::read_to_string(folder.path("kib"))
            .unwrap()
            .trim()
            .parse()
            .unwrap();
        println!(
            "  {rows} rows, {what}: {:.1} MiB, {seconds:.1} s",
            kib / 1024.0
        );
        at_most(
            &format!("memory against 128 MiB, {rows} rows, {what}"),
            kib / 1024.0 / 128.0,
            1.0,
        );
    };
    measure("2,000 changed", "compare old.csv new.csv", DIFFERENCES);
    measure("a digest", "digest old.csv -o digest", 0);
    export(&folder, "new.csv", rows, 2);
    measure("half changed", "compare old.csv new.csv", rows / 2);
}

fn main() {
    let mut args = std::env::args().skip(1);
    let (name, rows) = (
        args.next(),
        args.next().map_or(10_000_000, |it| it.parse().unwrap()),
    );
    match name.as_deref() {
        Some("peers") => peers(rows),
        Some("json") => json(rows),
        Some("memory") => memory(rows),
        _ => panic!("give peers, json or memory, and a number of rows"),
    }
}
