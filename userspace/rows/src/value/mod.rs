//! Making values equal that differ only in their spelling.

mod number;
pub mod time;

use crate::format::json;
use std::io::Write;

/// Starts a JSON value that is not a string, under `--typed`. No string has this byte.
pub const NOT_A_STRING: u8 = 0xFF;

/// What is done to each value before it is compared.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::Args)]
#[command(next_help_heading = "Values")]
pub struct Cleaning {
    /// Take the spaces off both ends of each value and key
    #[arg(long)]
    pub trim: bool,
    /// Round numbers to this many digits after the point
    #[arg(long, value_name = "DIGITS", value_parser = clap::value_parser!(u8).range(..=100))]
    pub round: Option<u8>,
    /// Take all spellings of a number, boolean, timestamp, JSON value or column name as equal
    #[arg(long)]
    pub normalize: bool,
    /// Take the empty string for NULL, as pandas and psql write the two alike
    #[arg(long)]
    pub empty_as_null: bool,
    /// In JSON, let 1 differ from "1", and true from "true"; such a digest matches no CSV's
    #[arg(long)]
    pub typed: bool,
}

pub fn trim(text: &[u8]) -> &[u8] {
    let text = text.trim_ascii();
    match (text.first(), text.last()) {
        (Some(0x80..), _) | (_, Some(0x80..)) => {
            std::str::from_utf8(text).map_or(text, |text| text.trim().as_bytes())
        }
        _ => text,
    }
}

/// SQLite has only 1 and 0, so those are the spelling that all can reach.
fn word(text: &[u8]) -> Option<&'static str> {
    Some(match text {
        b"t" | b"true" | b"True" | b"TRUE" => "1",
        b"f" | b"false" | b"False" | b"FALSE" => "0",
        b"Infinity" | b"infinity" | b"Inf" => "inf",
        b"-Infinity" | b"-infinity" | b"-Inf" => "-inf",
        b"nan" => "NaN",
        _ => return None,
    })
}

/// Writes text that has a CR, with LF for each line end.
fn line_ends(text: &[u8], out: &mut Vec<u8>) -> bool {
    if memchr::memchr(b'\r', text).is_none() {
        return false;
    }
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            b'\r' if text.get(at + 1) == Some(&b'\n') => {}
            b'\r' => out.push(b'\n'),
            _ => out.push(byte),
        }
    }
    true
}

impl Cleaning {
    /// Whether it leaves every value as it is.
    pub fn is_idle(self) -> bool {
        !(self.trim || self.normalize || self.empty_as_null || self.round.is_some())
    }

    /// What either does. Its own rounding comes first.
    pub fn or(self, other: Self) -> Self {
        Self {
            trim: self.trim || other.trim,
            round: self.round.or(other.round),
            normalize: self.normalize || other.normalize,
            empty_as_null: self.empty_as_null || other.empty_as_null,
            typed: self.typed || other.typed,
        }
    }

    /// As on a command line.
    pub fn flags(self) -> Vec<String> {
        let flags = [
            (self.trim, "--trim"),
            (self.normalize, "--normalize"),
            (self.empty_as_null, "--empty-as-null"),
            (self.typed, "--typed"),
        ];
        let flags = flags.into_iter().filter(|it| it.0).map(|it| it.1.into());
        (flags.chain(self.round.map(|digits| format!("--round {digits}")))).collect()
    }

    /// The value as it is compared, which may be in `out`. `None` is NULL.
    pub fn value<'a>(self, value: Option<&'a [u8]>, out: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        let whole = value.map(|text| if self.trim { trim(text) } else { text });
        let whole = whole.filter(|text| !(self.empty_as_null && text.is_empty()))?;
        let marked = self.typed && whole.first() == Some(&NOT_A_STRING);
        let (mark, text) = whole.split_at(marked.into());
        out.clear();
        out.extend(mark);
        if self.number(text, out) {
            return Some(out);
        }
        if !self.normalize {
            return Some(whole);
        }
        let respelled = match word(text).filter(|_| !marked) {
            Some(word) => out.write_all(word.as_bytes()).is_ok(),
            None => time::respell(text, out) || self.json(text, out) || line_ends(text, out),
        };
        Some(if respelled { out } else { whole })
    }

    /// A part of a key as it is compared. It is never rounded, and `t` is not renamed to `1`.
    pub fn key<'a>(self, part: Option<&'a [u8]>, out: &'a mut Vec<u8>) -> Option<&'a [u8]> {
        let text = part.map(|text| if self.trim { trim(text) } else { text });
        let text = text.filter(|text| !(self.empty_as_null && text.is_empty()))?;
        out.clear();
        let respelled =
            self.normalize && (number::respell(text, None, out) || time::respell(text, out));
        Some(if respelled { out } else { text })
    }

    /// Appends `text` to `out` in another spelling, if it is a number that gets one.
    pub fn number(self, text: &[u8], out: &mut Vec<u8>) -> bool {
        (self.normalize || self.round.is_some()) && number::respell(text, self.round, out)
    }

    fn json(self, text: &[u8], out: &mut Vec<u8>) -> bool {
        let (len, bare) = (out.len(), text.trim_ascii());
        let enclosed = matches!(bare, [b'{', .., b'}'] | [b'[', .., b']']);
        let written = enclosed && json::canonical::write(bare, self, out).is_ok();
        if !written {
            out.truncate(len);
        }
        written
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(cleaning: Cleaning, cases: &[(&str, &str)]) {
        for (text, expected) in cases {
            let found = (cleaning.value(Some(text.as_bytes()), &mut Vec::new())).map(Vec::from);
            assert_eq!(
                String::from_utf8(found.unwrap()).unwrap(),
                *expected,
                "{text}"
            );
        }
    }

    const NORMALIZE: Cleaning = Cleaning {
        trim: false,
        round: None,
        normalize: true,
        empty_as_null: false,
        typed: false,
    };

    #[test]
    fn each_value_has_one_spelling() {
        let cases = [
            ("1.50", "1.5"),
            ("100", "100"),
            ("-0.0", "0"),
            (".5", "0.5"),
            ("1e-07", "0.0000001"),
            ("1.0E+3", "1000"),
            ("0E-10", "0"),
            ("12345678901234567890123.10", "12345678901234567890123.1"),
            ("True", "1"),
            ("f", "0"),
            ("2024-03-01T00:30:00.120+01:00", "2024-02-29 23:30:00.12"),
            ("2024-03-01 10:00-0530", "2024-03-01 15:30:00"),
            ("2024-03-01T00:00:00.000Z", "2024-03-01"),
            ("07:08:09.500000000", "07:08:09.5"),
            (
                r#"{"b": [1.0, "1.0"], "a": true}"#,
                r#"{"a":true,"b":[1,"1.0"]}"#,
            ),
            ("a\r\nb", "a\nb"),
        ];
        check(NORMALIZE, &cases);
    }

    #[test]
    fn what_only_looks_like_one_stays_text() {
        let texts = "007 +44 1. 1.2.3 1,5 - . e5 0e123 1e 1e9999 F no 2023-02-29T10:00 \
                     2024-01-01T24:00 2024-01-01T10:00+99 2024-01-01T10:00:00. {1,2} [1,]";
        let cases: Vec<_> = texts.split(' ').map(|text| (text, text)).collect();
        check(NORMALIZE, &cases);
    }

    #[test]
    fn rounding_is_decimal_and_exact() {
        let cases = [
            ("0.30000000000000004", "0.3"),
            ("2.675", "2.68"),
            ("-9.995", "-10"),
            ("-0.004", "0"),
            ("0.005", "0.01"),
            ("5e-4", "0"),
            ("9007199254740993", "9007199254740993"),
            ("true", "true"),
        ];
        check(
            Cleaning {
                round: Some(2),
                ..Cleaning::default()
            },
            &cases,
        );
        let whole = Cleaning {
            round: Some(0),
            ..Cleaning::default()
        };
        check(whole, &[("0.5", "1"), ("99.5", "100"), ("0.05", "0")]);
    }
}
