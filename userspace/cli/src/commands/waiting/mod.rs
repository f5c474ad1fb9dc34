//! wait, watch and top.

mod top;
mod watch;

use super::contexts::{open, print_value, Place};
use crate::{
    output::{self, Output},
    parse, Status,
};
use anyhow::Result;
use atomik::{Access, Error, Until};
use std::time::Duration;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Goal {
    /// Until the state is V
    #[arg(long, value_name = "V", value_parser = parse::value, allow_negative_numbers = true)]
    equals: Option<u64>,
    /// Until the state is not V
    #[arg(long, value_name = "V", value_parser = parse::value, allow_negative_numbers = true)]
    differs: Option<u64>,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Sleep until a context's state equals or differs from a value, and print that state
    Wait {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        goal: Goal,
        /// Compare only these bits
        #[arg(long, value_name = "M", value_parser = parse::value, allow_negative_numbers = true)]
        mask: Option<u64>,
        /// Give up, with exit status 1, after this long: 5s, 250ms
        #[arg(long, value_parser = parse::duration, allow_negative_numbers = true)]
        timeout: Option<Duration>,
    },
    /// Print what dump prints, then a line for each change
    ///
    /// Changes that come faster than they can be printed are merged: the last line for a context
    /// always has its latest state. With --json, each line is an object.
    Watch {
        /// The table
        name: String,
    },
    /// Show the tables and their operations a second, until q
    Top {
        /// The time between updates
        #[arg(long, default_value = "1s", value_parser = parse::duration)]
        interval: Duration,
        /// Stop after this many updates
        #[arg(short = 'n', long, value_name = "N")]
        count: Option<u64>,
    },
}

/// Returns the state that ends the wait, or `None` if the timeout does.
fn wait(place: &Place, goal: Goal, mask: u64, timeout: Option<Duration>) -> Result<Option<u64>> {
    let value = goal.equals.or(goal.differs).unwrap_or_default();
    let until = match goal.equals {
        Some(_) => Until::equals(value),
        None => Until::differs(value),
    };
    match open(&place.name, Access::ReadOnly)?.wait(place.addr, until.masked(mask), timeout) {
        Err(Error::TimedOut) => Ok(None),
        state => Ok(Some(state?)),
    }
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        match self {
            Self::Wait {
                place,
                goal,
                mask,
                timeout,
            } => {
                let Some(state) = wait(&place, goal, mask.unwrap_or(u64::MAX), timeout)? else {
                    output::note(Error::TimedOut);
                    return Ok(Status::Different);
                };
                print_value(out, place.addr, state)?;
            }
            Self::Watch { name } => watch::run(&open(&name, Access::ReadOnly)?, out)?,
            Self::Top { interval, count } => top::run(interval, count, out)?,
        }
        Ok(Status::Done)
    }
}
