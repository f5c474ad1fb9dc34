//! The application of `make test-image`: it writes through a lane and reads through a view.

use atomik::{Atomik, NewTable};
use std::{error::Error, fs};

const ROUNDS: u64 = 1_000_000;

/// The first number of that line of this process's status.
fn status(name: &str) -> Result<u64, Box<dyn Error>> {
    let text = fs::read_to_string("/proc/self/status")?;
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    let word = line.and_then(|line| line.split_whitespace().next());
    Ok(word.ok_or("no such line")?.parse()?)
}

fn main() -> Result<(), Box<dyn Error>> {
    let table = Atomik::from_env()?.create("jobs", &NewTable::new(16))?;
    let (lane, view) = (table.lane(..)?, table.view(..)?);
    let mut state = 0;
    for delta in 1..=ROUNDS {
        lane.accum(0, delta)?;
        state ^= delta;
        assert_eq!(view.read(0)?, state);
    }
    // A call through the socket sleeps for its reply, and a write to shared memory does not.
    let sleeps = status("voluntary_ctxt_switches:")?;
    assert!(sleeps < ROUNDS / 10, "it slept {sleeps} times");
    println!("user {} wrote {state:#018x}", status("Uid:")?);
    Ok(())
}
