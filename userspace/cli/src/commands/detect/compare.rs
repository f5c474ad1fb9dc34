//! compare.

use crate::{
    commands::contexts,
    output::{self, hex, printable, Output},
    Status,
};
use anyhow::{Context, Result};
use atomik::{Access, Difference, Digest, Error};
use serde_json::{json, Value};
use std::path::{Path, PathBuf};

#[derive(clap::Args)]
pub struct Args {
    /// The earlier digest: a file, or table:NAME
    old: PathBuf,
    /// The later one
    new: PathBuf,
}

impl Args {
    pub fn run(self, out: &mut Output) -> Result<Status> {
        let differences = match load(&self.old)?.compare(&load(&self.new)?) {
            Err(Error::OverCapacity { capacity, needed }) => {
                output::note(over_capacity(capacity, needed));
                if out.json {
                    out.line(json!({ "equal": false, "differences": null }))?;
                }
                return Ok(Status::Different);
            }
            differences => differences?,
        };
        let equal = differences.is_empty();
        if out.json {
            let differences: Value = differences.iter().map(describe).collect();
            out.line(json!({ "equal": equal, "differences": differences }))?;
        } else if equal {
            output::note("the digests are equal");
        } else {
            let mut lines = differences.iter().map(Difference::to_string);
            lines.try_for_each(|line| out.line(printable(&line)))?;
        }
        Ok(if equal {
            Status::Done
        } else {
            Status::Different
        })
    }
}

fn load(source: &Path) -> Result<Digest> {
    match source.to_str().and_then(|text| text.strip_prefix("table:")) {
        Some(name) => (contexts::open(name, Access::ReadOnly)?.digest())
            .with_context(|| format!("table {name:?}")),
        None => Ok(Digest::load(source)?),
    }
}

fn over_capacity(capacity: u32, needed: Option<u32>) -> String {
    let larger = needed.unwrap_or(16 * capacity).min(Digest::MAX_CAPACITY);
    let cure = if larger > capacity {
        let more = if needed.is_some() { "" } else { " or more" };
        format!("Make both again with `atomik digest --capacity {larger}`{more}")
    } else {
        "No digest is larger: split the rows by key, and make a digest of each part".into()
    };
    let cause = match needed {
        Some(_) => "",
        None => ". If a column was added, dropped or renamed, every row has changed",
    };
    format!(
        "the digests differ in more rows than their capacity ({capacity} changed, or twice as many \
         added and removed), so none is listed. {cure}{cause}"
    )
}

fn describe(difference: &Difference) -> Value {
    let key = difference.key();
    let mut fields = json!({ "change": difference.verb() });
    match std::str::from_utf8(key.bytes()) {
        Ok(text) => fields["key"] = text.into(),
        Err(_) => {
            fields["key"] = String::from_utf8_lossy(key.bytes()).into();
            fields["key_bytes"] = key.bytes().into();
        }
    }
    if let Some(hash) = key.hash() {
        fields["key_hash"] = hex(hash);
    }
    fields
}
