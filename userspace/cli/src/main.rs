//! `atomik`: parses a command, calls the library, prints.

mod commands;
mod output;
mod parse;

use clap::{Parser, Subcommand};
use commands::{contexts, detect, files, system, tables, waiting};
use output::Output;
use std::process::ExitCode;

/// Tables of 64-bit contexts that many processes update at once and read exactly.
///
/// A context's state is its reference XOR its accumulator. Numbers are decimal or 0x hex, and may
/// hold underscores. Values are printed as 0x and 16 hex digits.
///
/// The tables are those of the atomikd whose socket ATOMIK_SOCKET names, or else the module's.
#[derive(Parser)]
#[command(name = "atomik", version, max_term_width = 100)]
#[command(after_help = "Exit status: 0 done or same, 1 different or timed out, 2 error.")]
struct Cli {
    /// Print JSON, with 64-bit values as strings
    #[arg(long, global = true, display_order = 100)]
    json: bool,

    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Tables(tables::Command),
    #[command(flatten)]
    Contexts(contexts::Command),
    #[command(flatten)]
    Waiting(waiting::Command),
    #[command(flatten)]
    Files(files::Command),
    #[command(flatten)]
    Detect(detect::Command),
    #[command(flatten)]
    System(system::Command),
}

/// How a command ended, if not with an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Status {
    /// Done, or the same.
    Done = 0,
    /// Different, or timed out.
    Different = 1,
}

fn run(cli: Cli) -> anyhow::Result<Status> {
    let out = &mut Output::new(cli.json);
    let status = match cli.command {
        Command::Tables(command) => command.run(out),
        Command::Contexts(command) => command.run(out),
        Command::Waiting(command) => command.run(out),
        Command::Files(command) => command.run(out),
        Command::Detect(command) => command.run(out),
        Command::System(command) => command.run(out),
    };
    let flushed = out.flush();
    status.and_then(|status| flushed.map(|()| status))
}

fn main() -> ExitCode {
    match Cli::try_parse().map(run) {
        Ok(Ok(status)) => return ExitCode::from(status as u8),
        Ok(Err(error)) => output::note(format_args!("{error:#}")),
        // The message quotes the arguments, which may hold anything.
        Err(error) if error.use_stderr() => output::to_stderr(&error.to_string()),
        Err(help) => help.exit(),
    }
    ExitCode::from(2)
}
