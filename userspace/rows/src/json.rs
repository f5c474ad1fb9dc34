//! JSON Lines.
//!
//! Values stay as the text that they were written in, so that no number is rounded.

use super::{input::Input, keys, Options, Rows};
use anyhow::{anyhow, bail, ensure, Context, Result};
use atomik::Row;
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::{borrow::Cow, fmt};

const MAX_DEPTH: u32 = 128;
/// Starts a value that is not a string, under `--typed`. No string has this byte.
const NOT_A_STRING: &[u8] = &[0xFF];

/// An object's names and values, not yet decoded.
struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::with_capacity(16)))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<M: MapAccess<'a>>(mut self, mut map: M) -> Result<Self, M::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}

/// `serde_json` counts lines and columns from the start of what it was given, so they go.
fn invalid(error: serde_json::Error) -> anyhow::Error {
    let message = error.to_string();
    let cause = message
        .rsplit_once(" at line ")
        .map_or(&*message, |it| it.0);
    anyhow!(
        "this is not one JSON object ({cause}): check that the file is whole, and put each row on \
         a line of its own, as `jq -c .` does"
    )
}

/// The text of a JSON string.
fn string(json: &str) -> Result<Cow<'_, str>> {
    Ok(match json.contains('\\') {
        true => Cow::Owned(serde_json::from_str(json).map_err(invalid)?),
        false => Cow::Borrowed(&json[1..json.len() - 1]),
    })
}

/// An object's names, in order, each with its value's JSON.
fn members(json: &str) -> Result<Vec<(Cow<'_, str>, &str)>> {
    let Members(raw) = serde_json::from_str(json).map_err(invalid)?;
    let mut members = Vec::with_capacity(raw.len());
    for (name, value) in raw {
        members.push((string(name.get())?, value.get()));
    }
    members.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    if let Some(pair) = members.windows(2).find(|pair| pair[0].0 == pair[1].0) {
        bail!("an object has {:?} twice: keep one", pair[0].0);
    }
    Ok(members)
}

/// Writes `json` with no spaces, with names in order, and with strings escaped in one way.
fn canonical(json: &str, depth: u32, out: &mut Vec<u8>) -> Result<()> {
    ensure!(
        depth <= MAX_DEPTH,
        "a value is nested more than {MAX_DEPTH} deep: export it as a string"
    );
    let (items, brackets): (Vec<_>, _) = match json.as_bytes()[0] {
        b'{' => {
            let named = |(name, value)| (Some(name), value);
            (members(json)?.into_iter().map(named).collect(), b"{}")
        }
        b'[' => {
            let items: Vec<&RawValue> = serde_json::from_str(json).map_err(invalid)?;
            (items.iter().map(|item| (None, item.get())).collect(), b"[]")
        }
        b'"' => return Ok(serde_json::to_writer(out, &string(json)?)?),
        _ => {
            out.extend(json.as_bytes());
            return Ok(());
        }
    };
    out.push(brackets[0]);
    for (index, (name, value)) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        if let Some(name) = name {
            serde_json::to_writer(&mut *out, &name)?;
            out.push(b':');
        }
        canonical(value, depth + 1, out)?;
    }
    out.push(brackets[1]);
    Ok(())
}

/// A value as CSV would hold it, after `mark` if it is not a string. `None` is NULL.
fn value<'a>(json: &'a str, mark: &[u8]) -> Result<Option<Cow<'a, [u8]>>> {
    Ok(match json.as_bytes()[0] {
        b'n' => None,
        b'"' => Some(match string(json)? {
            Cow::Borrowed(text) => text.as_bytes().into(),
            Cow::Owned(text) => text.into_bytes().into(),
        }),
        first if mark.is_empty() && !b"{[".contains(&first) => Some(json.as_bytes().into()),
        _ => {
            let mut text = mark.to_vec();
            canonical(json, 1, &mut text)?;
            Some(text.into())
        }
    })
}

/// The row on a line. Its key is left in `key`.
fn row(options: &Options, line: &[u8], key: &mut Vec<u8>) -> Result<Row> {
    let json = std::str::from_utf8(line).ok();
    let members = members(json.context("JSON must be UTF-8 or UTF-16: convert it with iconv")?)?;
    let mut keyed = false;
    key.clear();
    for (index, name) in options.keys.iter().enumerate() {
        let Some((_, json)) = members.iter().find(|member| member.0 == **name) else {
            let names: Vec<_> = members.iter().take(30).map(|member| &member.0).collect();
            bail!("there is no {name:?} among {names:?}: give a --key that every row has");
        };
        let part = value(json, &[])?;
        keyed |= part.is_some();
        keys::append(key, part.as_deref(), index, options.keys.len() > 1);
    }
    ensure!(keyed, keys::NULL_KEY);
    let mark = if options.typed { NOT_A_STRING } else { &[] };
    let mut fields = (members.iter()).filter(|it| !options.keys.iter().any(|key| *key == it.0));
    fields.try_fold(Row::new(key), |row, (name, json)| {
        Ok(match value(json, mark)? {
            Some(value) => row.field(&**name, value),
            None => row.null(&**name),
        })
    })
}

pub fn read(options: &Options, mut input: Input, rows: &mut Rows) -> Result<()> {
    ensure!(
        options.null.is_none() && options.separator.is_none(),
        "--null and --separator are not for JSON Lines: leave them out"
    );
    let mut key = Vec::new();
    while let Some(extent) = input.next_line()? {
        let (text, line) = (input.rest()[..extent.bytes].trim_ascii(), input.line);
        if !text.is_empty() {
            let row = row(options, text, &mut key).with_context(|| format!("line {line}"))?;
            rows.add(line, &key, row);
        }
        input.consume(extent);
    }
    Ok(())
}
