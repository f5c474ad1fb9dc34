//! Text files, however they were saved.

use anyhow::{Context, Result};
use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::{
    fs::File,
    io::{self, Cursor, Read},
    path::Path,
};

/// Opens a file, or standard input for `-`, and [decodes](decode) it.
pub fn open(path: &Path) -> Result<Box<dyn Read + Send>> {
    let opened = match path.to_str() {
        Some("-") => decode(io::stdin()),
        _ => File::open(path).and_then(decode),
    };
    opened.with_context(|| format!("cannot read {path:?}"))
}

/// Drops a byte-order mark and turns UTF-16 into UTF-8. Any other bytes pass as they are.
pub fn decode(mut source: impl Read + Send + 'static) -> io::Result<Box<dyn Read + Send>> {
    let mut start = Vec::new();
    source.by_ref().take(4).read_to_end(&mut start)?;
    let unmarked = match start[..] {
        [0xFF, 0xFE, 0, 0] | [0, 0, 0xFE, 0xFF] | [1..=255, 0, 0, 0] | [0, 0, 0, 1..=255] => {
            return Err(io::Error::other(
                "it is UTF-32 or not text: save it as UTF-8",
            ));
        }
        // No text in another encoding has a NUL beside its first character.
        [1..=255, 0, ..] => Some(UTF_16LE),
        [0, 1..=255, ..] => Some(UTF_16BE),
        _ => None,
    };
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true);
    Ok(Box::new(decoder.build(Cursor::new(start).chain(source))))
}
