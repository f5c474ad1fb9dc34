//! Finding files, unpacking them, and telling what they hold by their first bytes.

use crate::text;
use anyhow::{bail, ensure, Context, Result};
use atomik::Digest;
use std::{
    fs::{self, File},
    io::{self, Cursor, Read},
    path::{Path, PathBuf},
};

/// Enough to see the mark of a tar archive.
const START: u64 = 262;
/// A file may be packed twice by mistake. One that is packed more often may hold itself.
const MAX_PACKINGS: usize = 3;

pub type Stream = Box<dyn Read + Send>;

pub enum Content {
    Digest(Digest),
    #[cfg(feature = "parquet")]
    Parquet(File),
    Text(Stream),
}

pub fn name(path: &Path) -> String {
    match path.to_str() {
        Some("-") => "standard input".into(),
        _ => format!("{path:?}"),
    }
}

/// Spark and others leave files such as `_SUCCESS` and `.part.crc` beside the parts.
fn is_part(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    !name.starts_with(b".") && !name.starts_with(b"_")
}

/// The files that `path` stands for: itself, those in a folder, or those that match a pattern.
pub fn expand(path: &Path) -> Result<Vec<PathBuf>> {
    let pattern = path.to_str().filter(|text| text.contains(['*', '?', '[']));
    let mut paths: Vec<_> = if path.is_dir() {
        let entries = fs::read_dir(path).and_then(|it| it.map(|entry| Ok(entry?.path())).collect());
        entries.with_context(|| format!("cannot read {path:?}"))?
    } else if let Some(pattern) = pattern.filter(|_| !path.exists()) {
        let matches = glob::glob(pattern).with_context(|| format!("cannot read {path:?}"))?;
        matches.collect::<Result<_, _>>()?
    } else {
        return Ok(vec![path.into()]);
    };
    paths.retain(|path| is_part(path));
    paths.sort_unstable();
    if let Some(folder) = paths.iter().find(|path| path.is_dir()) {
        bail!("{folder:?} is a folder within {path:?}: give a pattern that matches only the files");
    }
    ensure!(
        !paths.is_empty(),
        "there are no files in {path:?}: check the name"
    );
    Ok(paths)
}

/// What a file is that has no rows which can be read, and what to do about it.
fn unsupported(start: &[u8]) -> Option<&'static str> {
    let text = start
        .strip_prefix("\u{FEFF}".as_bytes())
        .unwrap_or(start)
        .trim_ascii_start();
    let is_markup = |tag: &&[u8]| {
        text.get(..tag.len())
            .is_some_and(|it| it.eq_ignore_ascii_case(tag))
    };
    Some(match start {
        [b'P', b'K', 3 | 5, 4 | 6, ..] => {
            "a spreadsheet (.xlsx, .ods) or a zip archive: save the sheet as CSV, or unzip it"
        }
        [0xD0, 0xCF, 0x11, 0xE0, ..] => "a spreadsheet (.xls): save the sheet as CSV",
        [b'B', b'Z', b'h', _, b'1', b'A', b'Y', ..] => "packed with bzip2: pass it through `bzcat`",
        [0xFD, b'7', b'z', b'X', b'Z', ..] => "packed with xz: pass it through `xzcat`",
        [0x04, 0x22, 0x4D, 0x18, ..] => "packed with lz4: pass it through `lz4cat`",
        [b'7', b'z', 0xBC, 0xAF, ..] => "a 7-Zip archive: unpack it",
        _ if start.get(257..) == Some(b"ustar") && start.contains(&0) => "a tar archive: unpack it",
        _ if start.starts_with(b"SQLite format 3\0") => {
            "an SQLite database: export a table, as `sqlite3 -csv -header` does"
        }
        _ if start.starts_with(b"PGDMP\x01") => {
            "an archive from pg_dump: restore it, and give the database as postgresql://"
        }
        _ if start.starts_with(b"ARROW1\0") => "an Arrow file: export it as Parquet or CSV",
        _ if start.starts_with(b"Obj\x01") => "an Avro file: export it as Parquet or CSV",
        _ if start.starts_with(b"%PDF-") => "a PDF document: export the table as CSV",
        _ if [&b"<?xml"[..], b"<!doctype", b"<html", b"<table"]
            .iter()
            .any(is_markup) =>
        {
            "HTML or XML: export the table as CSV"
        }
        _ => return None,
    })
}

/// Names the packing in the errors of its reader.
struct Unpacked<R>(R, &'static str);

impl<R: Read> Read for Unpacked<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| {
            let message = format!(
                "cannot unpack its {} ({error}): check that it is whole",
                self.1
            );
            io::Error::new(error.kind(), message)
        })
    }
}

pub fn missing_feature(feature: &str) -> anyhow::Error {
    anyhow::anyhow!("this atomik was built without {feature}: build it with `--features {feature}`")
}

/// `file` is the same as `stream`, if that can be read in any order.
fn identify(mut stream: Stream, file: Option<File>, packings: usize) -> Result<Content> {
    let mut start = Vec::new();
    stream.by_ref().take(START).read_to_end(&mut start)?;
    if let Some(what) = unsupported(&start) {
        bail!("it is {what}");
    }
    let mut stream: Stream = Box::new(Cursor::new(start.clone()).chain(stream));
    let unpacked: Stream = match start[..] {
        [0x1F, 0x8B, ..] => Box::new(Unpacked(flate2::read::MultiGzDecoder::new(stream), "gzip")),
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
            #[cfg(not(feature = "zstd"))]
            return Err(missing_feature("zstd"));
            #[cfg(feature = "zstd")]
            Box::new(Unpacked(zstd::Decoder::new(stream)?, "zstd"))
        }
        [b'P', b'A', b'R', b'1' | b'E', fifth, ..]
            if fifth.is_ascii_control() && !fifth.is_ascii_whitespace() =>
        {
            return parquet(stream, file);
        }
        _ if start.starts_with(&Digest::MAGIC) => {
            let mut bytes = Vec::new();
            stream
                .by_ref()
                .take(u32::MAX.into())
                .read_to_end(&mut bytes)?;
            return Ok(Content::Digest(Digest::from_bytes(&bytes)?));
        }
        _ => return Ok(Content::Text(text::decode(stream)?)),
    };
    ensure!(
        packings < MAX_PACKINGS,
        "it is packed again and again: unpack it"
    );
    identify(unpacked, None, packings + 1)
}

/// Parquet is read from its end, so a pipe is first copied to a file.
#[cfg(feature = "parquet")]
fn parquet(mut stream: Stream, file: Option<File>) -> Result<Content> {
    let copy = || -> Result<File> {
        let mut file = crate::spill::scratch::Scratch::new()?.file;
        io::copy(&mut stream, &mut file)?;
        Ok(file)
    };
    file.map_or_else(copy, Ok).map(Content::Parquet)
}

#[cfg(not(feature = "parquet"))]
fn parquet(_: Stream, _: Option<File>) -> Result<Content> {
    Err(missing_feature("parquet"))
}

/// Opens a file, or standard input for `-`.
pub fn open(path: &Path) -> Result<Content> {
    if path == Path::new("-") {
        return identify(Box::new(io::stdin()), None, 0).context(name(path));
    }
    let opened = File::open(path).and_then(|file| {
        let twin = file.metadata()?.is_file().then(|| file.try_clone());
        Ok((file, twin.transpose()?))
    });
    let (file, twin) = opened.with_context(|| format!("cannot read {path:?}"))?;
    identify(Box::new(file), twin, 0).context(name(path))
}
