//! `fuzz-device CALLS [SEED]`: fuzzes the loaded module. Run it as root, in a VM.

use std::{process::ExitCode, time::Instant};

const WORKERS: u32 = 4;

fn main() -> ExitCode {
    let numbers: Result<Vec<u64>, _> = std::env::args().skip(1).map(|n| n.parse()).collect();
    let (calls, seed) = match numbers.as_deref() {
        Ok(&[calls]) => (calls, fastrand::u64(..)),
        Ok(&[calls, seed]) => (calls, seed),
        _ => {
            eprintln!("usage: fuzz-device CALLS [SEED]");
            return ExitCode::from(2);
        }
    };
    println!("seed {seed}");
    let start = Instant::now();
    let tally = atomik_module_tests::fuzz::run(seed, calls, WORKERS, || {});
    println!(
        "{} calls as the model says, {} of them refusals, in {} s",
        tally.calls,
        tally.refused,
        start.elapsed().as_secs()
    );
    ExitCode::SUCCESS
}
