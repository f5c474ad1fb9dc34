//! Completion tracking across processes, in one context.
//!
//! Each task has a random id, which is XORed in when the task is issued and again when it is done.
//! So the state is 0 when all are done, however many there were and whoever issued them. It is 0
//! by accident with a chance of 2^-64 at each step.
//!
//! Run it with `cargo run --example completion`, where `ATOMIK_SOCKET` is set or the module is loaded.

use atomik::{Access, Atomik, Batch, NewTable, Table, Until};
use std::{
    env,
    error::Error,
    hash::{BuildHasher, RandomState},
    process::{self, Command},
    time::Duration,
};

type Result = std::result::Result<(), Box<dyn Error>>;

/// Issues `count` tasks, each to a process of its own, and takes back the caller's own id.
fn hand_over(table: &Table, name: &str, own_id: u64, count: u32, depth: u32) -> Result {
    let ids: Vec<u64> = (0..count).map(|n| RandomState::new().hash_one(n)).collect();
    // One batch, so that the state is not 0 between this task's end and the next ones' start.
    let mut batch = Batch::new();
    for &id in ids.iter().chain([&own_id]) {
        batch.accum(0, id);
    }
    table.apply(&batch)?;
    for id in ids {
        // Nobody waits for these processes: the table says when their work is done.
        Command::new(env::current_exe()?)
            .args([name, &id.to_string(), &depth.to_string()])
            .spawn()?;
    }
    Ok(())
}

fn task(name: &str, id: u64, depth: u32) -> Result {
    let table = Atomik::from_env()?.open_table(name, Access::ReadWrite)?;
    println!("process {} did task {id:#018x}", process::id());
    hand_over(&table, name, id, if depth == 1 { 2 } else { 0 }, depth + 1)
}

fn owner() -> Result {
    let (atomik, name) = (Atomik::from_env()?, format!("completion-{}", process::id()));
    let table = atomik.create(&name, &NewTable::new(1))?;
    let outcome = hand_over(&table, &name, 0, 4, 1)
        .and_then(|()| Ok(table.wait(0, Until::equals(0), Some(Duration::from_secs(120)))?));
    atomik.remove(&name)?;
    outcome?;
    println!("all done");
    Ok(())
}

fn main() -> Result {
    match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [name, id, depth] => task(name, id.parse()?, depth.parse()?),
        _ => owner(),
    }
}
