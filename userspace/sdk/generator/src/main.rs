//! `atomik-gen` writes typed atomik objects for several languages from one schema.

mod generate;
mod info;
mod languages;
mod layout;
mod manifest;
mod names;
mod options;
mod package;
mod release;
mod render;
mod schema;
mod text;

use anyhow::Context;
use clap::{CommandFactory, Parser};
use generate::{generate, schemas_in};
use options::{Command, Options};
use schema::Schema;
use std::{
    io::{self, Write},
    process::ExitCode,
};

/// Why the program stops, by exit status.
pub enum Failure {
    /// 1: a schema is invalid.
    Schema(anyhow::Error),
    /// 2: generating, testing or publishing failed.
    Step(anyhow::Error),
    /// 3: a file could not be read or written.
    File(anyhow::Error),
}

/// Prints a line. The work goes on if nobody reads it.
fn say(line: impl AsRef<str>) {
    let _ = writeln!(io::stdout(), "{}", line.as_ref());
}

fn run(options: Options) -> Result<(), Failure> {
    let Some(command) = options.command else {
        return generate(options.schema.as_slice(), &options.target);
    };
    match command {
        Command::Generate { schema, target } => generate(&[schema], &target)?,
        Command::Batch { directory, target } => generate(&schemas_in(&directory)?, &target)?,
        Command::Validate { schema } => {
            let title = Schema::read(&schema)?.title();
            say(format!("{}: {title} is valid", schema.display()));
        }
        Command::Info { schema } => say(info::describe(&Schema::read(&schema)?)),
        Command::List => {
            for language in languages::ALL {
                say(format!("{:12}{}", language.name(), language.summary()));
            }
        }
        Command::Test { target, .. } => release::test(&target)?,
        Command::Publish { registry, target } => release::publish(&target, &registry)?,
        Command::ManPages { folder } => clap_mangen::generate_to(Options::command(), &folder)
            .with_context(|| format!("cannot write into {folder:?}"))
            .map_err(Failure::File)?,
    }
    Ok(())
}

fn main() -> ExitCode {
    let (status, error) = match run(Options::parse()) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(Failure::Schema(error)) => (1, error),
        Err(Failure::Step(error)) => (2, error),
        Err(Failure::File(error)) => (3, error),
    };
    eprintln!("atomik-gen: {error:#}");
    ExitCode::from(status)
}
