//! Printing a comparison, as lines or as JSON.

use crate::output::{hex, Output};
use anyhow::Result;
use atomik::Key;
use atomik_rows::{ColumnChange, Comparison, Difference, Value};
use serde_json::{json, Value as Json};
use std::fmt::Write;

fn value(value: Value<'_>) -> Option<String> {
    match value {
        Value::Unknown => Some("?".into()),
        Value::Absent => None,
        Value::Null => Some("NULL".into()),
        Value::Text(text) => Some(format!(
            "\"{}\"",
            Key::escape(text).to_string().replace('"', "\"\"")
        )),
    }
}

fn column_line(column: &ColumnChange<'_>, changed: bool) -> String {
    let name = Key::escape(column.name);
    let doubt = if column.certain { "" } else { " (perhaps)" };
    match column.values.map(value) {
        _ if column.values == [Value::Unknown; 2] => format!("  {name}{doubt}"),
        [Some(only), None] | [None, Some(only)] if !changed => format!("  {name}: {only}"),
        values => {
            let [old, new] = values.map(|value| value.unwrap_or("absent".into()));
            format!("  {name}: {old} -> {new}{doubt}")
        }
    }
}

/// Appends the lines of a difference.
fn write_lines(
    text: &mut String,
    difference: &Difference<'_>,
    escaped_keys: bool,
) -> std::fmt::Result {
    text.extend([difference.change.verb(), " "]);
    // Backslashes that are escaped already stay as they are.
    for (index, piece) in difference
        .key
        .split(|&it| escaped_keys && it == b'\\')
        .enumerate()
    {
        write!(
            text,
            "{}{}",
            if index > 0 { "\\" } else { "" },
            Key::escape(piece)
        )?;
    }
    if let Some(hash) = difference.key_hash {
        write!(text, "...{hash:#018x}")?;
    }
    text.push('\n');
    let changed = difference.change == atomik_rows::Change::Changed;
    (difference.columns.iter()).try_for_each(|it| writeln!(text, "{}", column_line(it, changed)))
}

/// Sets a member to some text, and another to its bytes if they are not UTF-8.
fn set_text(object: &mut Json, name: &str, bytes: &[u8]) {
    object[name] = String::from_utf8_lossy(bytes).into();
    if std::str::from_utf8(bytes).is_err() {
        object[format!("{name}_bytes")] = bytes.into();
    }
}

fn column_json(column: &ColumnChange<'_>) -> Json {
    let mut object = json!({});
    set_text(&mut object, "name", column.name);
    for (name, value) in ["old", "new"].into_iter().zip(column.values) {
        match value {
            Value::Unknown | Value::Absent => {}
            Value::Null => object[name] = Json::Null,
            Value::Text(text) => set_text(&mut object, name, text),
        }
    }
    if !column.certain {
        object["certain"] = false.into();
    }
    object
}

fn difference_json(difference: &Difference<'_>, show: bool) -> Json {
    let mut object = json!({ "change": difference.change.verb() });
    set_text(&mut object, "key", difference.key);
    if let Some(hash) = difference.key_hash {
        object["key_hash"] = hex(hash);
    }
    if show {
        object["columns"] = difference.columns.iter().map(column_json).collect();
    }
    object
}

fn json(comparison: &mut Comparison, show: bool, out: &mut Output) -> Result<()> {
    out.text(format_args!("{{\"equal\":{}", comparison.is_equal()))?;
    for (name, columns) in ["columns_removed", "columns_added"]
        .iter()
        .zip(&comparison.columns)
    {
        if !columns.is_empty() {
            let columns: Json = columns
                .iter()
                .map(|it| String::from_utf8_lossy(it))
                .collect();
            out.text(format_args!(",\"{name}\":{columns}"))?;
        }
    }
    if comparison.overflow.is_some() {
        return out.line(",\"differences\":null}");
    }
    out.text(",\"differences\":[")?;
    let mut comma = "";
    comparison.list(|difference| {
        let comma = std::mem::replace(&mut comma, ",");
        out.text(format_args!("{comma}{}", difference_json(difference, show)))?;
        Ok(!out.is_closed())
    })?;
    out.line("]}")
}

pub fn print(comparison: &mut Comparison, show: bool, out: &mut Output) -> Result<()> {
    let (escaped_keys, mut text) = (comparison.escaped_keys, String::new());
    if out.json {
        json(comparison, show, out)?;
    } else {
        comparison.list(|difference| {
            text.clear();
            write_lines(&mut text, difference, escaped_keys)?;
            out.bytes(text.as_bytes()).map(|()| !out.is_closed())
        })?;
    }
    out.flush()
}
