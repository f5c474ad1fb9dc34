//! create, list, remove, sync and info.

use super::contexts::device;
use crate::{
    output::{self, hex, printable, Output},
    parse, Status,
};
use anyhow::{bail, Result};
use atomik::{Atomik, Error, NewTable, TableInfo};
use nix::unistd::{Group, User};
use serde_json::{json, Value};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Create a named table, which lasts until it is removed
    Create {
        /// 1 to 63 letters, digits, '.', '_' or '-'
        name: String,
        /// Its size, up to 1048576
        #[arg(long, value_name = "N", default_value = "256", value_parser = parse::index, allow_negative_numbers = true)]
        contexts: u32,
        /// Who may read and write it, as for a file
        #[arg(long, default_value = "0600", value_parser = parse::mode)]
        mode: u32,
        /// Its group, by name or number [default: your own]
        #[arg(long, value_name = "G", value_parser = parse::group)]
        group: Option<u32>,
        /// Have atomikd keep it in step with other machines; it then refuses load and swap.
        /// The atomikd service needs --mode 0660 --group atomik
        #[arg(long)]
        replicated: bool,
    },
    /// List the named tables
    List,
    /// Remove a table; those who have it open can go on using it
    Remove {
        /// The table
        name: String,
    },
    /// Return once atomikd has all earlier writes on disk and in NATS, whichever it uses
    ///
    /// A replicated table then also has all that NATS held. This needs ATOMIK_SOCKET.
    Sync {
        /// The table [default: all]
        name: Option<String>,
    },
    /// Describe the module, or the daemon
    Info,
}

impl Command {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        match self {
            Self::Create {
                name,
                contexts,
                mode,
                group,
                replicated,
            } => {
                let mut new = NewTable::new(contexts).mode(mode).replicated(replicated);
                if let Some(gid) = group {
                    new = new.group(gid);
                }
                let atomik = device()?;
                atomik.create(&name, &new)?;
                if replicated {
                    note_problem(&atomik, &name)?;
                }
            }
            Self::List => list(&device()?, out)?,
            Self::Sync { name } => match device() {
                Err(error)
                    if matches!(
                        error.downcast_ref(),
                        Some(Error::NoModule | Error::DeviceDenied)
                    ) =>
                {
                    bail!(Error::NoDaemon)
                }
                atomik => atomik?.sync(name.as_deref())?,
            },
            Self::Remove { name } => remove(name)?,
            Self::Info => info(&device()?, out)?,
        }
        Ok(Status::Done)
    }
}

/// For a replicated table that has just been made.
pub fn note_problem(atomik: &Atomik, name: &str) -> Result<()> {
    for (_, problem) in atomik.problems()?.iter().filter(|p| p.0 == name) {
        output::note(format_args!("table {name:?} is not in step: {problem}"));
    }
    Ok(())
}

fn remove(name: String) -> Result<()> {
    let atomik = device()?;
    let tables = atomik.list()?;
    atomik.remove(&name)?;
    if let Some(table) = tables.iter().find(|table| table.name == name) {
        for holder in tables.iter().filter(|other| other.holds_unsent_of(table)) {
            // The daemon may have been first.
            let _ = atomik.remove_instance(&holder.name, holder.instance);
        }
    }
    Ok(())
}

fn owner(table: &TableInfo) -> String {
    let user = User::from_uid(table.uid.into()).ok().flatten();
    user.map_or(table.uid.to_string(), |user| printable(&user.name).into())
}

fn group(table: &TableInfo) -> String {
    let group = Group::from_gid(table.gid.into()).ok().flatten();
    group.map_or(table.gid.to_string(), |group| printable(&group.name).into())
}

fn describe(table: &TableInfo) -> Value {
    json!({
        "name": table.name,
        "contexts": table.contexts,
        "mode": format!("{:04o}", table.mode),
        "owner": owner(table),
        "group": group(table),
        "uid": table.uid,
        "gid": table.gid,
        "replicated": table.replicated,
        "instance": hex(table.instance),
        "handles": table.handles,
        "memory_bytes": table.memory_bytes,
    })
}

fn list(atomik: &Atomik, out: &mut Output) -> Result<()> {
    let all = atomik.list()?;
    for (name, problem) in atomik.problems()? {
        let replicated = all
            .iter()
            .any(|table| table.name == name && table.replicated);
        let state = if replicated { "in step" } else { "on disk" };
        output::note(format_args!("table {name:?} is not {state}: {problem}"));
    }
    let shown = |other: &&TableInfo| !all.iter().any(|table| other.holds_unsent_of(table));
    let tables: Vec<_> = all.iter().filter(shown).cloned().collect();
    if out.json {
        return out.line(tables.iter().map(describe).collect::<Value>());
    }
    if tables.is_empty() {
        return Ok(());
    }
    let rows = tables.iter().map(|table| {
        [
            table.name.clone(),
            table.contexts.to_string(),
            format!("{:04o}", table.mode),
            owner(table),
            group(table),
            if table.replicated {
                "replicated"
            } else {
                "local"
            }
            .into(),
        ]
    });
    let lines = output::columns(["NAME", "CONTEXTS", "MODE", "OWNER", "GROUP", "KIND"], rows);
    out.line(lines.join("\n"))
}

fn info(atomik: &Atomik, out: &mut Output) -> Result<()> {
    let info = atomik.info()?;
    let fields = json!({
        "interface_version": info.interface_version,
        "module_version": info.version,
        "backend": "software",
        "tables": atomik.list()?.len(),
        "quota_tables": info.quota_tables,
        "quota_contexts": info.quota_contexts.map(|count| count.to_string()),
        "ops_total": info.ops_total.to_string(),
        "fp_checks": info.fp_checks.to_string(),
        "fp_bytes_saved": info.fp_bytes_saved.to_string(),
    });
    if out.json {
        return out.line(fields);
    }
    fields
        .as_object()
        .into_iter()
        .flatten()
        .try_for_each(|(key, value)| {
            let text = value.as_str().map_or(value.to_string(), String::from);
            out.line(format_args!("{key:18} {text}"))
        })
}
