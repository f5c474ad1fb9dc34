//! Commands for installers and packages.

use crate::{output::Output, Cli, Status};
use anyhow::{Context, Result};
use clap::CommandFactory;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a completion script for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the manual pages into a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        match self {
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "atomik", &mut script);
                out.text(String::from_utf8_lossy(&script))?;
            }
            Self::ManPages { folder } => clap_mangen::generate_to(Cli::command(), &folder)
                .with_context(|| format!("cannot write into {folder:?}"))?,
        }
        Ok(Status::Done)
    }
}
