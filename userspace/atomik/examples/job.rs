//! A job that worker processes share, on lanes. `make demo` runs it.
//!
//! Context 0 tracks the tasks: each one's id is XORed in when it is issued and again when it is
//! done. Context 1 is the result, a checksum of all the records that the tasks go through.
//!
//! ```text
//! job TABLE issue        issues the tasks, and prints the checksum as one process makes it
//! job TABLE work I N     is worker I of N
//! ```

use atomik::{Access, Atomik, Batch};
use std::{env, error::Error, process, time::Instant};

const TASKS: u64 = 200;
const RECORDS_OF_TASK: u64 = 100_000;
const OPEN_TASKS: u32 = 0;
const CHECKSUM: u32 = 1;

/// Stands in for real work.
fn hash(number: u64) -> u64 {
    let mixed = (number + 1).wrapping_mul(0x9E37_79B9_7F4A_7C15);
    (mixed ^ (mixed >> 29)).wrapping_mul(0xD6E8_FEB8_6659_FD93)
}

fn records(task: u64) -> impl Iterator<Item = u64> {
    (task * RECORDS_OF_TASK..(task + 1) * RECORDS_OF_TASK).map(hash)
}

fn main() -> Result<(), Box<dyn Error>> {
    let args: Vec<_> = env::args().skip(1).collect();
    let open = |name| Atomik::from_env()?.open_table(name, Access::ReadWrite);
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        [name, "issue"] => {
            let mut batch = Batch::new();
            for task in 0..TASKS {
                batch.accum(OPEN_TASKS, hash(task));
            }
            open(name)?.apply(&batch)?;
            let checksum = (0..TASKS).flat_map(records).fold(0, |all, one| all ^ one);
            println!("{checksum:#018x}");
        }
        [name, "work", index, workers] => {
            let table = open(name)?;
            let (lane, start, mut count) = (table.lane(..)?, Instant::now(), 0);
            for task in (index.parse()?..TASKS).step_by(workers.parse()?) {
                for record in records(task) {
                    lane.accum(CHECKSUM, record)?;
                }
                lane.accum(OPEN_TASKS, hash(task))?;
                count += RECORDS_OF_TASK;
            }
            let (process, time) = (process::id(), start.elapsed());
            println!("process {process} wrote {count} deltas to its lane in {time:.0?}");
        }
        _ => return Err("write `job TABLE issue` or `job TABLE work I N`".into()),
    }
    Ok(())
}
