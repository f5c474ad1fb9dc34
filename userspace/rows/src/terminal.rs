//! Words for people, which may quote their data and must not steer their terminal.

use std::{
    borrow::Cow,
    fmt::Display,
    io::{self, Write},
};

/// `text` with whatever would steer a terminal or break the line written as an escape.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}');
    if !text.contains(steers) {
        return text.into();
    }
    let escape = |c: char| {
        if steers(c) {
            c.escape_default().to_string()
        } else {
            c.into()
        }
    };
    text.chars().map(escape).collect::<String>().into()
}

/// Writes lines to standard error. If that is closed, there is nobody to tell.
pub fn to_stderr(text: &str) {
    let lines: Vec<_> = text.lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "{}", lines.join("\n"));
}

/// Says something that is not a result.
pub fn note(message: impl Display) {
    to_stderr(&format!("atomik: {message}"));
}

/// A size for people.
pub fn bytes(count: u64) -> String {
    match count {
        ..1024 => format!("{count}B"),
        1024..0x10_0000 => format!("{:.1}KiB", count as f64 / 1024.0),
        _ => format!("{:.1}MiB", count as f64 / 1024.0 / 1024.0),
    }
}
