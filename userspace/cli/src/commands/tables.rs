//! create, list, remove and info.

use super::contexts::{
    device,
    socket::{self, Reply, Socket},
};
use crate::{
    output::{self, hex, printable, Output},
    parse, Status,
};
use anyhow::Result;
use atomik::{Atomik, NewTable, TableInfo};
use nix::unistd::{Group, User};
use redis_protocol::resp2::types::Resp2Frame;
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
    /// Describe the module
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
                if let Some(mut socket) = Socket::connect()? {
                    let mut options = format!("CONTEXTS {contexts} MODE {mode:o}");
                    options.extend(group.map(|gid| format!(" GROUP {gid}")));
                    options.extend(replicated.then_some(" REPLICATED"));
                    let words = ["CREATE", &name].into_iter().chain(options.split(' '));
                    socket.call(words.map(String::from).collect())?;
                    return Ok(Status::Done);
                }
                let mut new = NewTable::new(contexts).mode(mode).replicated(replicated);
                if let Some(gid) = group {
                    new = new.group(gid);
                }
                device()?.create(&name, &new)?;
            }
            Self::List => list(&tables()?, out)?,
            Self::Remove { name } => remove(name)?,
            Self::Info => info(&device()?, out)?,
        }
        Ok(Status::Done)
    }
}

fn remove(name: String) -> Result<()> {
    if let Some(mut socket) = Socket::connect()? {
        return socket.call(vec!["REMOVE".into(), name]).map(drop);
    }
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

/// What `list` shows of a table.
struct Listed {
    name: String,
    contexts: u32,
    mode: u32,
    uid: u32,
    gid: u32,
    replicated: bool,
    instance: u64,
    handles: u32,
    memory_bytes: u64,
    /// Why it is not being replicated. Only the daemon knows.
    problem: String,
}

impl Listed {
    fn new(table: &TableInfo) -> Self {
        Self {
            name: table.name.clone(),
            contexts: table.contexts,
            mode: table.mode,
            uid: table.uid,
            gid: table.gid,
            replicated: table.replicated,
            instance: table.instance,
            handles: table.handles,
            memory_bytes: table.memory_bytes,
            problem: String::new(),
        }
    }

    fn from_reply(reply: &Reply) -> Option<Self> {
        let Reply::Array(fields) = reply else {
            return None;
        };
        let field = |name| {
            let mut pairs = fields.chunks_exact(2);
            pairs.find(|pair| pair[0].as_str() == Some(name))?[1].as_str()
        };
        Some(Self {
            name: printable(field("name")?).into(),
            contexts: field("contexts")?.parse().ok()?,
            mode: parse::mode(field("mode")?).ok()?,
            uid: field("uid")?.parse().ok()?,
            gid: field("gid")?.parse().ok()?,
            replicated: field("replicated")? == "1",
            instance: parse::value(field("instance")?).ok()?,
            handles: field("handles")?.parse().ok()?,
            memory_bytes: field("memory_bytes")?.parse().ok()?,
            problem: field("problem")?.into(),
        })
    }
}

fn tables() -> Result<Vec<Listed>> {
    let Some(mut socket) = Socket::connect()? else {
        let all = device()?.list()?;
        let shown = |other: &&TableInfo| !all.iter().any(|table| other.holds_unsent_of(table));
        return Ok(all.iter().filter(shown).map(Listed::new).collect());
    };
    let tables = match socket.call(vec!["LIST".into()])? {
        Reply::Array(tables) => tables.iter().map(Listed::from_reply).collect(),
        _ => None,
    };
    tables.ok_or_else(socket::strange)
}

fn owner(table: &Listed) -> String {
    let user = User::from_uid(table.uid.into()).ok().flatten();
    user.map_or(table.uid.to_string(), |user| printable(&user.name).into())
}

fn group(table: &Listed) -> String {
    let group = Group::from_gid(table.gid.into()).ok().flatten();
    group.map_or(table.gid.to_string(), |group| printable(&group.name).into())
}

fn describe(table: &Listed) -> Value {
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

fn list(tables: &[Listed], out: &mut Output) -> Result<()> {
    for Listed { name, problem, .. } in tables.iter().filter(|table| !table.problem.is_empty()) {
        output::note(format_args!("table {name:?} is not in step: {problem}"));
    }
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
