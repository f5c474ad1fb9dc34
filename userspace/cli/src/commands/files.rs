//! save, restore, diff, squash, apply and revert.

use super::contexts::{device, open};
use crate::{
    output::{hex, Hex, Output},
    Status,
};
use anyhow::{bail, Context, Result};
use atomik::{Access, Edit, Error, Patch, Snapshot};
use serde_json::json;
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Patching {
    /// The table
    name: String,
    /// A file from diff or squash
    patch: PathBuf,
    /// Check only the contexts that the patch changes, even on a table that it was not made from
    #[arg(long)]
    any_table: bool,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a table, from one instant, to a snapshot file
    Save {
        /// The table
        name: String,
        /// The file; a crash or a full disk leaves the old one whole
        file: PathBuf,
        /// Swap every context at that instant, so that each delta is in exactly one snapshot
        #[arg(long)]
        swap: bool,
    },
    /// Replace a table's contents, at one instant, from a snapshot file; create it if need be
    Restore {
        /// The table
        name: String,
        /// A file from save
        file: PathBuf,
        /// Create the table with the saved owner, group and mode, not as yours with 0600
        #[arg(long)]
        same_owner: bool,
    },
    /// Print the address, old state and new state of each context in which two snapshots differ
    Diff {
        /// The earlier snapshot file
        old: PathBuf,
        /// The later one
        new: PathBuf,
        /// Write the difference as a patch file instead; the exit status is still 1 if there is one
        #[arg(short, long, value_name = "PATCH")]
        output: Option<PathBuf>,
    },
    /// Join consecutive patches into one
    Squash {
        /// The patches, the oldest first
        #[arg(required = true)]
        patches: Vec<PathBuf>,
        /// The file to write
        #[arg(short, long, value_name = "PATCH")]
        output: PathBuf,
    },
    /// Check a patch's base and apply it, at one instant
    ///
    /// The contexts that the patch changes must be in their old states. On a table other than
    /// those that the snapshots came from, all the others must be too.
    Apply(Patching),
    /// Take a patch back, with the same checks as apply
    Revert(Patching),
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        match self {
            Self::Save {
                name,
                file,
                swap: true,
            } => open(&name, Access::ReadWrite)?.checkpoint_to(file)?,
            Self::Save {
                name,
                file,
                swap: false,
            } => open(&name, Access::ReadOnly)?.snapshot()?.save(file)?,
            Self::Restore {
                name,
                file,
                same_owner,
            } => restore(&name, &Snapshot::load(file)?, same_owner)?,
            Self::Diff { old, new, output } => return diff(&old, &new, output, out),
            Self::Squash { patches, output } => squash(&patches)?.save(output)?,
            Self::Apply(patching) => patching.apply(&Patch::load(&patching.patch)?)?,
            Self::Revert(patching) => patching.apply(&Patch::load(&patching.patch)?.inverse())?,
        }
        Ok(Status::Done)
    }
}

pub fn restore(name: &str, snapshot: &Snapshot, same_owner: bool) -> Result<()> {
    let atomik = device()?;
    atomik.restore(name, snapshot, same_owner)?;
    match snapshot.is_replicated() {
        true => super::tables::note_problem(&atomik, name),
        false => Ok(()),
    }
}

fn diff(old: &Path, new: &Path, output: Option<PathBuf>, out: &mut Output) -> Result<Status> {
    let patch = Patch::between(&Snapshot::load(old)?, &Snapshot::load(new)?)?;
    match output {
        Some(path) => patch.save(path)?,
        None => out.many(
            patch.edits(),
            |&Edit { addr, old, new, .. }| format!("{addr} {} {}", Hex(old), Hex(new)),
            |&Edit { addr, old, new, .. }| json!({ "addr": addr, "old": hex(old), "new": hex(new) }),
        )?,
    }
    Ok(if patch.edits().is_empty() {
        Status::Done
    } else {
        Status::Different
    })
}

fn squash(paths: &[PathBuf]) -> Result<Patch> {
    let (first, rest) = paths.split_first().context("give at least one patch")?;
    rest.iter().try_fold(Patch::load(first)?, |all, path| match all.squash(&Patch::load(path)?) {
        Err(Error::WrongBase) => {
            bail!("{path:?} does not start where the patch before it ends: give them oldest first, with none left out")
        }
        squashed => Ok(squashed?),
    })
}

impl Patching {
    fn apply(&self, patch: &Patch) -> Result<()> {
        let table = open(&self.name, Access::ReadWrite)?;
        match if self.any_table {
            table.apply_edits(patch)
        } else {
            table.apply_patch(patch)
        } {
            Err(error @ Error::WrongBase) => {
                bail!("{error}; or give --any-table to check only the contexts that it changes")
            }
            result => Ok(result?),
        }
    }
}
