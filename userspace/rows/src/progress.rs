//! What is said on standard error while rows are read and compared.

use crate::terminal;
use anyhow::{ensure, Result};
use std::{
    fmt::{self, Display},
    io::{self, IsTerminal, Write},
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        Mutex, MutexGuard,
    },
    time::{Duration, Instant},
};

const FIRST_ON_TERMINAL: Duration = Duration::from_secs(1);
const STEP_ON_TERMINAL: Duration = Duration::from_millis(200);
/// In a log, each line comes after twice the time of the last.
const FIRST_IN_LOG: Duration = Duration::from_secs(5);
const CLEAR_LINE: &str = "\r\x1B[K";

/// The error of a side that stopped because the other had failed.
#[derive(Debug)]
pub struct Stopped;

impl Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the other side could not be read")
    }
}

#[derive(Default)]
struct State {
    /// What is being read.
    names: Vec<String>,
    due: Duration,
    bytes: u64,
    lines: u64,
    /// Whether the terminal's last line is ours to overwrite.
    drawn: bool,
}

pub struct Progress {
    quiet: bool,
    terminal: bool,
    start: Instant,
    stopped: AtomicBool,
    state: Mutex<State>,
}

impl Progress {
    pub fn new(quiet: bool) -> Self {
        let terminal = io::stderr().is_terminal();
        let due = if terminal {
            FIRST_ON_TERMINAL
        } else {
            FIRST_IN_LOG
        };
        Self {
            quiet,
            terminal,
            start: Instant::now(),
            stopped: AtomicBool::new(false),
            state: Mutex::new(State {
                due,
                ..State::default()
            }),
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn begin(&self, name: &str) {
        self.state().names.push(name.into());
    }

    /// Counts what was read, and fails after [`Progress::stop`].
    pub fn advance(&self, bytes: usize, lines: u64) -> Result<()> {
        let mut state = self.state();
        state.bytes += bytes as u64;
        state.lines += lines;
        let (bytes, lines) = (state.bytes, state.lines);
        self.show(&mut state, || {
            format!("read {lines} lines, {},", terminal::bytes(bytes))
        });
        ensure!(!self.stopped.load(Relaxed), Stopped);
        Ok(())
    }

    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    pub fn matched(&self, done: usize, all: usize) {
        let text = || format!("matched {}% of the keys", 100 * done / all);
        self.show(&mut self.state(), text);
    }

    fn show(&self, state: &mut State, text: impl FnOnce() -> String) {
        let elapsed = self.start.elapsed();
        if self.quiet || elapsed < state.due {
            return;
        }
        let text = format!("{} in {} s", text(), elapsed.as_secs());
        if self.terminal {
            let _ = write!(io::stderr(), "{CLEAR_LINE}atomik: {text}");
            (state.due, state.drawn) = (elapsed + STEP_ON_TERMINAL, true);
        } else {
            terminal::note(format_args!("{}: {text}", state.names.join(" and ")));
            state.due = 2 * elapsed;
        }
    }

    pub fn warn(&self, message: impl Display) {
        if !self.quiet {
            let _state = self.clear();
            terminal::note(format_args!("warning: {message}"));
        }
    }

    fn clear(&self) -> MutexGuard<'_, State> {
        let mut state = self.state();
        if std::mem::take(&mut state.drawn) {
            let _ = write!(io::stderr(), "{CLEAR_LINE}");
        }
        state
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        drop(self.clear());
    }
}
