//! Commands for installers and packages.

mod saved;

use crate::{output::Output, Cli, Status};
use anyhow::{Context, Result};
use clap::CommandFactory;
use std::path::PathBuf;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Save every named table into a folder, as is done at shutdown
    SaveAll {
        /// The folder; it is created if need be
        folder: PathBuf,
        /// Then remove the tables, so that the module can be unloaded; none may be open
        #[arg(long)]
        remove: bool,
    },
    /// Create the tables that save-all saved, with their owners and modes, as is done at boot
    ///
    /// Each file is restored once: NAME.snapshot then becomes NAME.restored. A table that is
    /// already there is never overwritten.
    RestoreAll {
        /// The folder
        folder: PathBuf,
    },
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
            Self::SaveAll { folder, remove } => saved::save_all(&folder, remove)?,
            Self::RestoreAll { folder } => saved::restore_all(&folder)?,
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
