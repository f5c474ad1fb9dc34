//! The user's text, made safe for where it goes.

const COMMENT_WIDTH: usize = 72;

/// With the characters spelled out that a terminal or a compiler would act on.
pub fn visible(text: &str) -> String {
    let mut visible = String::new();
    for c in text.chars() {
        let hidden = matches!(
            c,
            '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{feff}'
        ) || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{fffe}'..='\u{ffff}');
        match hidden || c.is_control() {
            true => visible += &format!("<U+{:04X}>", u32::from(c)),
            false => visible.push(c),
        }
    }
    visible
}

pub fn one_line(text: &str) -> String {
    visible(&text.split_whitespace().collect::<Vec<_>>().join(" "))
}

/// One line, as a string of JSON or of TOML.
pub fn quoted(text: &str) -> String {
    serde_json::Value::from(one_line(text)).to_string()
}

/// Lines that each start with `marker`, such as `//`. The `>` after it keeps a line from being
/// taken for a directive to some tool.
pub fn comment(marker: &str, text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in one_line(text).split(' ') {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < COMMENT_WIDTH => *line += &format!(" {word}"),
            _ => lines.push(word.into()),
        }
    }
    let finish = |line: &String| {
        // In C, either would carry the comment on to the next line.
        let joins = line.ends_with('\\') || line.ends_with("??/");
        format!("{marker} > {line}{}", if joins { " <" } else { "" })
    };
    lines.iter().map(finish).collect::<Vec<_>>().join("\n")
}
