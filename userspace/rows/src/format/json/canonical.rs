//! JSON values in one spelling. Numbers stay as the text that they were written in, so that none is
//! rounded.

use crate::value::Cleaning;
use anyhow::{anyhow, bail, ensure, Context, Result};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::{borrow::Cow, fmt};

const MAX_DEPTH: u32 = 128;

/// An object's names and values, not yet decoded.
pub struct Members<'a>(pub Vec<(&'a RawValue, &'a RawValue)>);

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
pub fn invalid(error: serde_json::Error) -> anyhow::Error {
    let message = error.to_string();
    let cause = message
        .rsplit_once(" at line ")
        .map_or(&*message, |it| it.0);
    not_an_object(cause)
}

pub fn not_an_object(cause: &str) -> anyhow::Error {
    anyhow!(
        "this is not one JSON object ({cause}): check that the file is whole, and that it has an \
         object on each line or is an array of them"
    )
}

/// The text of a JSON string.
pub fn string(json: &[u8]) -> Result<Cow<'_, [u8]>> {
    Ok(match json.contains(&b'\\') {
        true => serde_json::from_slice::<String>(json)
            .map_err(invalid)?
            .into_bytes()
            .into(),
        false => json[1..json.len() - 1].into(),
    })
}

/// Fails if `sorted` has a name twice.
pub fn check_distinct<'a>(sorted: impl Iterator<Item = &'a [u8]> + Clone) -> Result<()> {
    if let Some((name, _)) = sorted.clone().zip(sorted.skip(1)).find(|(a, b)| a == b) {
        bail!("an object has {} twice: keep one", crate::names::show(name));
    }
    Ok(())
}

type Member<'a> = (Cow<'a, [u8]>, &'a [u8]);

/// An object's names, in order, each with its value's JSON.
fn members(json: &[u8]) -> Result<Vec<Member<'_>>> {
    let Members(raw) = serde_json::from_slice(json).map_err(invalid)?;
    let mut members = Vec::with_capacity(raw.len());
    for (name, value) in raw {
        members.push((string(name.get().as_bytes())?, value.get().as_bytes()));
    }
    members.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    check_distinct(members.iter().map(|member| &*member.0)).map(|()| members)
}

pub fn write_string(text: &[u8], out: &mut Vec<u8>) -> Result<()> {
    Ok(serde_json::to_writer(out, std::str::from_utf8(text)?)?)
}

fn write_at(depth: u32, json: &[u8], cleaning: Cleaning, out: &mut Vec<u8>) -> Result<()> {
    ensure!(
        depth <= MAX_DEPTH,
        "a value is nested more than {MAX_DEPTH} deep: export it as a string"
    );
    let (items, brackets): (Vec<_>, _) = match json[0] {
        b'{' => {
            let named = |(name, value)| (Some(name), value);
            (members(json)?.into_iter().map(named).collect(), b"{}")
        }
        b'[' => {
            let items: Vec<&RawValue> = serde_json::from_slice(json).map_err(invalid)?;
            (
                items
                    .iter()
                    .map(|item| (None, item.get().as_bytes()))
                    .collect(),
                b"[]",
            )
        }
        b'"' => return write_string(&string(json)?, out),
        _ => {
            if !cleaning.number(json, out) {
                out.extend_from_slice(json);
            }
            return Ok(());
        }
    };
    out.push(brackets[0]);
    for (index, (name, value)) in items.into_iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        if let Some(name) = name {
            write_string(&name, out)?;
            out.push(b':');
        }
        write_at(depth + 1, value, cleaning, out)?;
    }
    out.push(brackets[1]);
    Ok(())
}

/// Appends `json` with no spaces, with names in order, and with strings escaped in one way.
pub fn write(json: &[u8], cleaning: Cleaning, out: &mut Vec<u8>) -> Result<()> {
    write_at(1, json, cleaning, out)
}

/// The member of `object` that `path` names, with a dot for each step down, as CSV would hold it.
pub fn member(object: Option<&[u8]>, path: &str) -> Result<Option<Vec<u8>>> {
    let object = object
        .map(super::unmarked)
        .filter(|it| it.trim_ascii_start().starts_with(b"{"));
    let members = members(object.context("its column does not hold an object")?)?;
    let steps = path
        .rmatch_indices('.')
        .map(|(at, _)| (&path[..at], Some(&path[at + 1..])));
    let found = [(path, None)]
        .into_iter()
        .chain(steps)
        .find_map(|(name, deeper)| {
            let member = members
                .iter()
                .find(|member| *member.0 == *name.as_bytes())?;
            Some((member.1, deeper))
        });
    let (json, deeper) = found.context("the object has no such member")?;
    match (deeper, json[0]) {
        (Some(deeper), _) => member(Some(json), deeper),
        (None, b'n') => Ok(None),
        (None, b'"') => Ok(Some(string(json)?.into())),
        (None, _) => {
            let mut text = Vec::new();
            write(json, Cleaning::default(), &mut text).map(|()| Some(text))
        }
    }
}
