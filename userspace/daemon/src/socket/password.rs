//! The password of `--listen`.

use anyhow::{ensure, Context, Result};
use std::{fs::File, io::Read, path::Path};
use subtle::ConstantTimeEq;

/// A word of a request has no more.
const MAX_LEN: usize = 512;

pub struct Password(String);

/// UTF-8, or UTF-16 as Windows saves it.
fn text(bytes: &[u8]) -> Option<String> {
    let unit = match bytes {
        [0xFF, 0xFE, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.into()).ok(),
    };
    let units = bytes.chunks(2).map(|pair| pair.try_into().ok().map(unit));
    String::from_utf16(&units.collect::<Option<Vec<_>>>()?).ok()
}

impl Password {
    pub fn read(path: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let read = File::open(path).and_then(|file| file.take(1 << 16).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read the password in {path:?}"))?;
        let text = text(&bytes).unwrap_or_default();
        let line = text.trim_start_matches('\u{FEFF}').trim();
        ensure!(
            (1..=MAX_LEN).contains(&line.len()) && !line.contains(char::is_control),
            "{path:?} holds no password: write one line of text there, of 1 to {MAX_LEN} bytes"
        );
        Ok(Self(line.into()))
    }

    pub fn is(&self, word: &[u8]) -> bool {
        self.0.as_bytes().ct_eq(word).into()
    }
}
