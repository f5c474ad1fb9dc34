//! load, accum, read, swap, dump and batch.

mod batch_file;

use crate::{
    output::{self, hex, Hex, Output},
    parse, Status,
};
use anyhow::{bail, Result};
use atomik::{Access, Action, Atomik, Batch, Context, Error, Table};
use atomik_rows::text;
use batch_file::Script;
use serde_json::{json, Value};
use std::path::{Path, PathBuf};

/// One context of one table.
#[derive(clap::Args)]
pub struct Place {
    /// The table
    pub name: String,
    /// The context's address, from 0
    #[arg(value_parser = parse::index, allow_negative_numbers = true)]
    pub addr: u32,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Set a context's state, and clear its accumulator
    Load {
        #[command(flatten)]
        place: Place,
        /// The new state
        #[arg(value_parser = parse::value, allow_negative_numbers = true)]
        value: u64,
    },
    /// XOR a delta into a context; the same delta again takes it back
    Accum {
        #[command(flatten)]
        place: Place,
        /// The delta
        #[arg(value_parser = parse::value, allow_negative_numbers = true)]
        value: u64,
    },
    /// Print a context's state
    Read {
        #[command(flatten)]
        place: Place,
        /// Print its accumulator instead, which is 0 if it is clean
        #[arg(long)]
        accumulator: bool,
    },
    /// Print a context's state, and clear its accumulator
    Swap {
        #[command(flatten)]
        place: Place,
        /// The new state, which may be 0 [default: the state stays]
        #[arg(value_parser = parse::value, allow_negative_numbers = true)]
        new: Option<u64>,
    },
    /// Print each context's address and state, all from one instant
    Dump {
        /// The table
        name: String,
    },
    /// Apply up to 4096 operations at one instant, and print their results
    ///
    /// A line is one of `load ADDR VALUE`, `accum ADDR VALUE`, `read ADDR`, `swap ADDR [NEW]`,
    /// `accumulator ADDR` and `expect ADDR VALUE`; `#` starts a comment. If an expect does not
    /// hold, nothing is applied and the exit status is 1.
    Batch {
        /// The table
        name: String,
        /// The operations; - is standard input
        #[arg(default_value = "-")]
        file: PathBuf,
    },
}

/// The daemon's tables if `ATOMIK_SOCKET` is set, and else the module's.
pub fn device() -> Result<Atomik> {
    match Atomik::from_env() {
        Err(error @ Error::Connect { .. }) => bail!("ATOMIK_SOCKET is set: {error}"),
        atomik => Ok(atomik?),
    }
}

fn access(writes: bool) -> Access {
    match writes {
        true => Access::ReadWrite,
        false => Access::ReadOnly,
    }
}

pub fn open(name: &str, access: Access) -> Result<Table> {
    Ok(device()?.open_table(name, access)?)
}

fn result(addr: u32, value: u64) -> Value {
    json!({ "addr": addr, "value": hex(value) })
}

pub fn print_value(out: &mut Output, addr: u32, value: u64) -> Result<()> {
    out.one(Hex(value), || result(addr, value))
}

pub fn context_line((addr, context): (u32, Context)) -> String {
    format!("{addr} {}", Hex(context.state()))
}

pub fn context_json((addr, context): (u32, Context)) -> Value {
    let mut json = result(addr, context.state());
    json["reference"] = hex(context.reference);
    json["accumulator"] = hex(context.accumulator);
    json
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        let (Place { name, addr }, action) = match self {
            Self::Load { place, value } => (place, Action::Load(value)),
            Self::Accum { place, value } => (place, Action::Accum(value)),
            Self::Read { place, accumulator } if accumulator => (place, Action::Accumulator),
            Self::Read { place, .. } => (place, Action::Read),
            Self::Swap { place, new } => (place, new.map_or(Action::Swap, Action::Exchange)),
            Self::Dump { name } => {
                let snapshot = open(&name, Access::ReadOnly)?.snapshot()?;
                out.many((0..).zip(snapshot.iter()), context_line, context_json)?;
                return Ok(Status::Done);
            }
            Self::Batch { name, file } => return batch(&name, &file, out),
        };
        let table = open(&name, access(action.writes()))?;
        if let Some(value) = table.apply(Batch::new().add(addr, action))?.pop() {
            print_value(out, addr, value)?;
        }
        Ok(Status::Done)
    }
}

fn batch(name: &str, file: &Path, out: &mut Output) -> Result<Status> {
    let script = Script::parse(text::open(file)?)?;
    let values = match open(name, access(script.writes()))?.apply(&script.batch()) {
        Err(error @ Error::Unexpected { index, .. }) => {
            output::note(format_args!("line {}: {error}", script.steps[index].line));
            return Ok(Status::Different);
        }
        Err(error @ Error::OutOfRange { addr, .. }) => {
            let step = script
                .steps
                .iter()
                .find(|step| u64::from(step.addr) == addr);
            let line = step.map_or(0, |step| step.line);
            bail!("line {line}: {error}; nothing was applied")
        }
        values => values?,
    };
    let results = script
        .steps
        .iter()
        .filter(|step| step.action.has_result())
        .zip(values);
    out.many(
        results,
        |(_, value)| Hex(value),
        |(step, value)| result(step.addr, value),
    )?;
    Ok(Status::Done)
}
