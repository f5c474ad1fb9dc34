//! A live view of the tables and their rates.

use crate::output::{self, Output};
use anyhow::{ensure, Result};
use atomik::TableInfo;
use nix::{
    poll::{ppoll, PollFd, PollFlags},
    sys::{
        signal::{SigSet, Signal},
        signalfd::SignalFd,
        termios::{tcgetattr, tcsetattr, LocalFlags, SetArg, Termios},
    },
};
use serde_json::{json, Value};
use std::{
    cmp::Reverse,
    collections::HashMap,
    io::{self, IsTerminal},
    os::fd::AsFd,
    time::{Duration, Instant},
};

/// The first update comes this soon, so that the screen is not empty for a whole interval.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

/// The terminal, showing one frame at a time and giving keys at once, until this is dropped.
struct Screen {
    saved: Termios,
    signals: SignalFd,
}

impl Screen {
    fn enter() -> Result<Self> {
        // These end the view by the same way as `q`, which puts the terminal back.
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGQUIT]);
        signals.thread_block()?;
        let this = Self {
            saved: tcgetattr(io::stdin())?,
            signals: SignalFd::new(&signals)?,
        };
        let mut keys = this.saved.clone();
        keys.local_flags -= LocalFlags::ICANON | LocalFlags::ECHO;
        tcsetattr(io::stdin(), SetArg::TCSANOW, &keys)?;
        Ok(this)
    }

    /// Returns false if the user asks to quit meanwhile.
    fn pause(&self, interval: Duration) -> Result<bool> {
        let stdin = io::stdin();
        let mut fds =
            [stdin.as_fd(), self.signals.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        if ppoll(&mut fds, Some(interval.into()), None)? == 0 {
            return Ok(true);
        }
        let mut key = [b'q'];
        if fds[1].any() == Some(false) {
            nix::unistd::read(&stdin, &mut key)?;
        }
        Ok(!key.eq_ignore_ascii_case(b"q"))
    }

    fn draw(lines: &[String], out: &mut Output) -> Result<()> {
        let size = terminal_size::terminal_size();
        let (width, height) = size.map_or((80, 24), |(w, h)| (usize::from(w.0), usize::from(h.0)));
        out.text("\x1B[H")?;
        for line in lines.iter().take(height.saturating_sub(1)) {
            out.line(format_args!("\x1B[2K{line:.width$}"))?;
        }
        out.text("\x1B[J")
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        // If the terminal has gone, there is nothing to put back.
        let _ = tcsetattr(io::stdin(), SetArg::TCSANOW, &self.saved);
    }
}

/// A table, and its ACCUMs, reads, loads and swaps a second.
struct Row {
    table: TableInfo,
    rates: [u64; 4],
}

fn counts(TableInfo { counts, .. }: &TableInfo) -> [u64; 4] {
    [counts.accums, counts.reads, counts.loads, counts.swaps]
}

/// The busiest first. A table that `before` lacks is new, and started from 0.
fn rows(before: &[TableInfo], now: &[TableInfo], elapsed: Duration) -> Vec<Row> {
    let before: HashMap<_, _> = before
        .iter()
        .map(|table| (table.instance, counts(table)))
        .collect();
    let row = |table: &TableInfo| {
        let (old, new) = (
            before.get(&table.instance).unwrap_or(&[0; 4]),
            counts(table),
        );
        let rate = |n: usize| {
            (new[n].saturating_sub(old[n]) as f64 / elapsed.as_secs_f64()).round() as u64
        };
        Row {
            table: table.clone(),
            rates: std::array::from_fn(rate),
        }
    };
    let mut rows: Vec<_> = now.iter().map(row).collect();
    rows.sort_by_key(|row| Reverse(row.rates.iter().sum::<u64>()));
    rows
}

impl Row {
    fn json(&self) -> Value {
        let Self {
            table,
            rates: [accums, reads, loads, swaps],
        } = self;
        json!({
            "name": table.name,
            "accums_per_second": accums,
            "reads_per_second": reads,
            "loads_per_second": loads,
            "swaps_per_second": swaps,
            "shards": table.shards,
            "lanes": table.lanes,
            "waiters": table.waiters,
            "memory_bytes": table.memory_bytes,
        })
    }

    fn cells(&self) -> [String; 9] {
        let table = &self.table;
        // Only a table that the user may not read has no memory.
        let shown = |text: String| {
            if table.memory_bytes == 0 {
                "-".into()
            } else {
                text
            }
        };
        let [accums, reads, loads, swaps] = self.rates.map(|rate| shown(rate.to_string()));
        let [shards, lanes, waiters] =
            [table.shards, table.lanes, table.waiters].map(|n| shown(n.to_string()));
        let memory = shown(output::bytes(table.memory_bytes));
        [
            table.name.clone(),
            accums,
            reads,
            loads,
            swaps,
            shards,
            lanes,
            waiters,
            memory,
        ]
    }
}

fn frame(rows: &[Row]) -> Vec<String> {
    let header = [
        "NAME", "ACCUM/s", "READ/s", "LOAD/s", "SWAP/s", "SHARDS", "LANES", "WAITERS", "MEMORY",
    ];
    let mut lines = output::columns(header, rows.iter().map(Row::cells));
    let memory = output::bytes(rows.iter().map(|row| row.table.memory_bytes).sum());
    lines.insert(
        0,
        format!(
            "tables: {}, memory: {memory}; rates leave out ACCUMs in lanes",
            rows.len()
        ),
    );
    lines
}

pub fn run(interval: Duration, count: Option<u64>, out: &mut Output) -> Result<()> {
    let allowed = Duration::from_millis(10)..=Duration::from_secs(3600);
    ensure!(
        allowed.contains(&interval),
        "that interval is out of range: use 10ms to 1h"
    );
    let atomik = crate::commands::contexts::device()?;
    let (mut before, mut then) = (atomik.list()?, Instant::now());
    let interactive = !out.json && io::stdin().is_terminal() && io::stdout().is_terminal();
    let screen = interactive.then(Screen::enter).transpose()?;
    for update in 0..count.unwrap_or(u64::MAX) {
        match &screen {
            Some(screen) => {
                if !screen.pause(if update == 0 {
                    interval.min(FIRST_INTERVAL)
                } else {
                    interval
                })? {
                    break;
                }
            }
            None => std::thread::sleep(interval),
        }
        let now = atomik.list()?;
        let rows = rows(&before, &now, then.elapsed());
        (before, then) = (now, Instant::now());
        if interactive {
            Screen::draw(&frame(&rows), out)?;
        } else {
            out.one(frame(&rows).join("\n") + "\n", || {
                rows.iter().map(Row::json).collect()
            })?;
        }
        out.flush()?;
        if out.is_closed() {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use atomik::NewTable;

    #[test]
    fn rates_are_differences_over_time_with_the_busiest_first() {
        let atomik = atomik::Atomik::in_process();
        let old = atomik.create("a", &NewTable::new(1)).unwrap();
        (0..100).for_each(|_| old.accum(0, 1).unwrap());
        let before = atomik.list().unwrap();
        (0..4).for_each(|_| old.accum(0, 1).unwrap());
        let new = atomik.create("b", &NewTable::new(1)).unwrap();
        (0..6).for_each(|_| new.load(0, 1).unwrap());

        let rows = rows(&before, &atomik.list().unwrap(), Duration::from_secs(2));
        let rows: Vec<_> = rows
            .iter()
            .map(|row| (row.table.name.as_str(), row.rates))
            .collect();
        assert_eq!(rows, [("b", [0, 0, 3, 0]), ("a", [2, 0, 0, 0])]);
    }
}
