//! What is said on standard error while rows are read.

use crate::terminal;
use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
    time::{Duration, Instant},
};

const FIRST_ON_TERMINAL: Duration = Duration::from_secs(1);
const STEP_ON_TERMINAL: Duration = Duration::from_millis(200);
/// In a log, each line comes after twice the time of the last.
const FIRST_IN_LOG: Duration = Duration::from_secs(5);
const CLEAR_LINE: &str = "\r\x1B[K";

pub struct Progress {
    name: String,
    quiet: bool,
    terminal: bool,
    start: Instant,
    due: Duration,
    bytes: u64,
    /// Whether the terminal's last line is ours to overwrite.
    drawn: bool,
}

impl Progress {
    pub fn new(name: String, quiet: bool) -> Self {
        let terminal = io::stderr().is_terminal();
        Self {
            name,
            quiet,
            terminal,
            start: Instant::now(),
            due: if terminal {
                FIRST_ON_TERMINAL
            } else {
                FIRST_IN_LOG
            },
            bytes: 0,
            drawn: false,
        }
    }

    /// Counts `bytes` more. `lines` have been dealt with in all.
    pub fn advance(&mut self, bytes: usize, lines: u64) {
        self.bytes += bytes as u64;
        let elapsed = self.start.elapsed();
        if self.quiet || lines == 0 || elapsed < self.due {
            return;
        }
        let (size, seconds) = (terminal::bytes(self.bytes), elapsed.as_secs());
        let text = format!("read {lines} lines, {size}, in {seconds} s");
        if self.terminal {
            let _ = write!(io::stderr(), "{CLEAR_LINE}atomik: {text}");
            (self.due, self.drawn) = (elapsed + STEP_ON_TERMINAL, true);
        } else {
            terminal::note(format_args!("{}: {text}", self.name));
            self.due = 2 * elapsed;
        }
    }

    pub fn warn(&mut self, line: u64, message: impl Display) {
        if !self.quiet {
            self.clear();
            terminal::note(format_args!(
                "warning: {}: line {line}: {message}",
                self.name
            ));
        }
    }

    fn clear(&mut self) {
        if std::mem::take(&mut self.drawn) {
            let _ = write!(io::stderr(), "{CLEAR_LINE}");
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.clear();
    }
}
