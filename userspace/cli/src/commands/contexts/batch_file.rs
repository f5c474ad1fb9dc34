//! The text form of a batch.

use crate::parse;
use anyhow::{anyhow, bail, Context, Result};
use atomik::{Action, Batch};
use std::io::{BufReader, Read};

/// Of a line without its comment, in bytes.
const MAX_LINE: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// From 1.
    pub line: usize,
    pub addr: u32,
    pub action: Action,
}

impl Step {
    fn parse(line: usize, text: &[u8]) -> Result<Option<Self>, String> {
        // Besides spaces: a byte-order mark where files were joined, the zero-width space that
        // comes with pasted text, and DOS's end-of-file mark.
        let blank = |c: char| c.is_whitespace() || matches!(c, '\u{FEFF}' | '\u{200B}' | '\x1A');
        let text = String::from_utf8_lossy(text);
        let words: Vec<_> = text.split(blank).filter(|word| !word.is_empty()).collect();
        let Some((word, arguments)) = words.split_first() else {
            return Ok(None);
        };
        let verb = word.to_ascii_lowercase();
        let usage = |arguments| Err(format!("write `{verb} {arguments}`"));
        let action = match (verb.as_str(), arguments) {
            ("load", [_, value]) => Action::Load(parse::value(value)?),
            ("accum", [_, value]) => Action::Accum(parse::value(value)?),
            ("expect", [_, value]) => Action::Expect(parse::value(value)?),
            ("swap", [_, value]) => Action::Exchange(parse::value(value)?),
            ("swap", [_]) => Action::Swap,
            ("read", [_]) => Action::Read,
            ("accumulator", [_]) => Action::Accumulator,
            ("load" | "accum" | "expect", _) => return usage("ADDR VALUE"),
            ("swap", _) => return usage("ADDR [NEW]"),
            ("read" | "accumulator", _) => return usage("ADDR"),
            _ => {
                return Err(format!(
                    "{word:?} is not an operation: use load, accum, read, swap, accumulator or \
                     expect, with spaces between the words"
                ))
            }
        };
        Ok(Some(Self {
            line,
            addr: parse::index(arguments[0])?,
            action,
        }))
    }
}

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Script {
    pub steps: Vec<Step>,
}

impl Script {
    /// Stops reading at the first fault. A line ends with LF, CRLF or CR.
    pub fn parse(source: impl Read) -> Result<Self> {
        let mut script = Self::default();
        let (mut line, mut text, mut in_comment, mut previous) = (1, Vec::new(), false, 0);
        for byte in BufReader::new(source).bytes().chain([Ok(b'\n')]) {
            let byte = byte.context("cannot read the batch")?;
            match byte {
                b'\n' if previous == b'\r' => {}
                b'\n' | b'\r' => {
                    script
                        .push(line, &text)
                        .map_err(|e| anyhow!("line {line}: {e}; nothing was applied"))?;
                    text.clear();
                    (line, in_comment) = (line + 1, false);
                }
                b'#' => in_comment = true,
                _ if in_comment => {}
                _ if text.len() < MAX_LINE => text.push(byte),
                _ => {
                    bail!("line {line} is longer than {MAX_LINE} bytes: write one operation a line")
                }
            }
            previous = byte;
        }
        Ok(script)
    }

    fn push(&mut self, line: usize, text: &[u8]) -> Result<(), String> {
        self.steps.extend(Step::parse(line, text)?);
        if self.steps.len() > Batch::MAX_OPS {
            return Err(format!(
                "a batch holds at most {} operations: split the file where the parts need not be \
                 atomic together",
                Batch::MAX_OPS
            ));
        }
        Ok(())
    }

    pub fn writes(&self) -> bool {
        self.steps.iter().any(|step| step.action.writes())
    }

    pub fn batch(&self) -> Batch {
        let mut batch = Batch::new();
        for step in &self.steps {
            batch.add(step.addr, step.action);
        }
        batch
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atomik_rows::text;

    const CLEAN: &str = "# café\nload 0 0xff\n\naccum 3 1_000 # why\nswap 0 0\nread 3\n";

    fn parse(bytes: impl Into<Vec<u8>>) -> Result<Script> {
        Script::parse(text::decode(std::io::Cursor::new(bytes.into()))?)
    }

    fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
        text.encode_utf16().flat_map(bytes).collect()
    }

    #[test]
    fn however_it_was_saved_it_reads_the_same() {
        let steps = [
            (2, 0, Action::Load(255)),
            (4, 3, Action::Accum(1000)),
            (5, 0, Action::Exchange(0)),
            (6, 3, Action::Read),
        ];
        let steps = steps.map(|(line, addr, action)| Step { line, addr, action });
        let (crlf, marked) = (CLEAN.replace('\n', "\r\n"), format!("\u{FEFF}{CLEAN}"));
        for variant in [
            CLEAN.into(),
            crlf.clone().into(),
            CLEAN.replace('\n', "\r").into(),
            CLEAN.replace(' ', "\t").into(),
            CLEAN.replace(' ', "\u{A0} ").into(),
            CLEAN.to_uppercase().into(),
            CLEAN.trim_end().into(),
            format!("{crlf}\x1A").into(),
            CLEAN.chars().map(|c| c as u8).collect(),
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&crlf, u16::to_le_bytes),
            utf16(&crlf, u16::to_be_bytes),
        ] {
            let variant: Vec<u8> = variant;
            assert_eq!(parse(variant.clone()).unwrap().steps, steps, "{variant:?}");
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for (line, message) in [
            ("xor 1 2", "\"xor\" is not an operation"),
            ("accum 1", "write `accum ADDR VALUE`"),
            ("read 1 2", "write `read ADDR`"),
            ("load 1 0xfg", "\"0xfg\" is not a number"),
            ("read -1", "\"-1\" is negative"),
        ] {
            let error = parse(format!("read 0\r\n\r\n{line}\r\n"))
                .unwrap_err()
                .to_string();
            assert!(error.starts_with(&format!("line 3: {message}")), "{error}");
        }
    }

    #[test]
    fn limits_are_met_without_reading_on() {
        assert_eq!(parse("read 0\n".repeat(4096)).unwrap().steps.len(), 4096);
        let endless = std::io::Cursor::new("read 0\n".repeat(4097)).chain(std::io::repeat(b'\n'));
        let error = Script::parse(endless).unwrap_err().to_string();
        assert!(
            error.starts_with("line 4097: a batch holds at most 4096"),
            "{error}"
        );
        let error = Script::parse(std::io::repeat(0)).unwrap_err().to_string();
        assert!(error.starts_with("line 1 is longer"), "{error}");
    }
}
