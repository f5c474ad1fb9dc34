//! Finding a key's columns, and writing a key of several parts as a row of CSV.

use crate::names;
use anyhow::{bail, ensure, Result};

pub const NULL_KEY: &str = "the key is empty or NULL: give a --key that every row has";

/// One column of a key, or a member within one.
pub struct Part {
    /// As the user gave it.
    pub name: String,
    pub column: usize,
    /// The way to a member of the JSON object in that column, if it is not the whole value.
    pub path: Option<String>,
}

fn find_part<T: AsRef<[u8]>>(name: &str, columns: &[T], normalize: bool) -> Option<Part> {
    let members = (name.rmatch_indices('.')).map(|(at, _)| (&name[..at], Some(&name[at + 1..])));
    let mut readings = [(name, None)].into_iter().chain(members);
    readings.find_map(|(column, path)| {
        Some(Part {
            name: name.into(),
            column: names::find(columns, column.as_bytes(), normalize)?,
            path: path.map(String::from),
        })
    })
}

/// The names in `given`, where one that `is_name` denies is a list with commas.
pub fn split_lists(given: &[String], is_name: impl Fn(&str) -> bool) -> Vec<String> {
    let split = |text: &String| match text.contains(',') && !is_name(text) {
        true => text.split(',').map(|name| name.trim().into()).collect(),
        false => vec![text.clone()],
    };
    given.iter().flat_map(split).collect()
}

/// The parts of the key, or the first name that is not among `columns`.
pub fn find<T: AsRef<[u8]>>(
    given: &[String],
    columns: &[T],
    normalize: bool,
) -> Result<Vec<Part>, String> {
    let is_name = |name: &str| names::find(columns, name.as_bytes(), normalize).is_some();
    let names = split_lists(given, is_name).into_iter();
    (names.map(|name| find_part(&name, columns, normalize).ok_or(name))).collect()
}

pub fn check_distinct(names: &[String]) -> Result<()> {
    for (index, name) in names.iter().enumerate() {
        let repeated = names[..index].contains(name);
        ensure!(!repeated, "--key {name:?} is given twice: give it once");
    }
    Ok(())
}

/// Fails unless the two are the same columns, however they are spelled.
pub fn check_same(a: &[String], b: &[String]) -> Result<()> {
    let fold = |names: &[String]| -> Vec<_> {
        let names = split_lists(names, |_| false).into_iter();
        (names.map(|name| names::fold(name.as_bytes(), true))).collect()
    };
    if fold(a) != fold(b) {
        let [a, b] = [a, b].map(|names| match names {
            [] => "no key".into(),
            names => names::list(names),
        });
        bail!("the two are keyed by different columns ({a}; {b}): use the same --key for both");
    }
    Ok(())
}

/// Appends part number `index` of a key. A key of `several` parts is written as a row of CSV.
#[inline(always)]
pub fn append(key: &mut Vec<u8>, part: Option<&[u8]>, index: usize, several: bool) {
    if index > 0 {
        key.push(b',');
    }
    match part {
        Some(text) if several && (text.is_empty() || text.iter().any(|it| b",\"".contains(it))) => {
            key.push(b'"');
            for &byte in text {
                key.extend((byte == b'"').then_some(byte));
                key.push(byte);
            }
            key.push(b'"');
        }
        text => key.extend_from_slice(text.unwrap_or_default()),
    }
}

/// The parts of a key of several, with their quotes.
pub fn parts(key: &[u8]) -> Vec<&[u8]> {
    let mut quoted = false;
    let ends_part = |&byte: &u8| {
        quoted ^= byte == b'"';
        byte == b',' && !quoted
    };
    key.split(ends_part).collect()
}
