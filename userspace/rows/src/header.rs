//! The line of column names, and what it says about the rest of the file.

use super::{
    input::Input,
    split::{self, Extent, Quoting, Splitter},
    Format, Options,
};
use anyhow::{bail, ensure, Context, Result};

const SEPARATORS: &[u8] = b",\t;|";

pub const UNCLOSED: &str = "a quote is never closed: check that the file is whole, or give \
                            --format plain if fields are never quoted";

pub struct Header {
    pub splitter: Splitter,
    pub names: Vec<Vec<u8>>,
    /// The mark of a program that quotes all text, and so also writes `""` for a missing value.
    pub all_quoted: bool,
    pub line_end: &'static [u8],
    padded: bool,
    extent: Extent,
}

fn show(name: &[u8]) -> String {
    let text = String::from_utf8_lossy(name);
    format!("{:?}", text.chars().take(60).collect::<String>())
}

impl Header {
    /// Reads it, with whichever separator gives it the key's columns.
    pub fn read(options: &Options, format: Format, input: &mut Input) -> Result<Self> {
        let mut separator = options.separator;
        input.skip_lines(|line| match line.trim_ascii_end() {
            // Excel's way to name the separator.
            b"sep=" if line[4] == b'\t' => true,
            &[b's', b'e', b'p', b'=', named] if named.is_ascii() => {
                separator.get_or_insert(named);
                true
            }
            text => text.iter().all(|byte| b",\t;| ".contains(byte)),
        })?;
        ensure!(
            !input.rest().is_empty(),
            "it is empty: check the command that made it, or give --format jsonl if it is JSON \
             Lines with no rows"
        );
        let separators = match &separator {
            Some(separator) => std::slice::from_ref(separator),
            None if format == Format::Copy => b"\t",
            None => SEPARATORS,
        };
        let line = input.line;
        let readings = (separators.iter()).map(|&separator| Self::parse(input, separator, format));
        let header = Self::choose(readings.collect(), options)
            .and_then(|header| header.check(options).map(|()| header))
            .with_context(|| format!("line {line}"))?;
        if header.padded {
            let message = "there are spaces around the column names. Any around the values count \
                           as part of them: remove them, unless both data sets have them";
            input.progress.warn(line, message);
        }
        input.consume(header.extent);
        Ok(header)
    }

    fn parse(input: &mut Input, separator: u8, format: Format) -> Result<Self> {
        let quotes = format == Format::Csv;
        let (splitter, mut fields) = (Splitter { separator, quotes }, Vec::new());
        let extent = loop {
            match splitter.split(input.rest(), &mut fields)? {
                Some(extent) => break extent,
                None => ensure!(input.read_more()?, UNCLOSED),
            }
        };
        let row = &input.rest()[..extent.bytes];
        let line_ends: [&[u8]; 2] = [b"\r\n", b"\r"];
        let line_end = (line_ends.into_iter().find(|end| row.ends_with(end))).unwrap_or(b"\n");
        let mut padded = false;
        let name = |field: &split::Field| {
            let (raw, mut name) = (field.raw(row), Vec::new());
            match field.quoting {
                Quoting::Bare if format == Format::Copy => split::unescape(raw, &mut name),
                Quoting::Bare => {
                    name = raw.trim_ascii().into();
                    padded |= name != raw;
                }
                _ => split::unquote(raw, line_end, &mut name),
            }
            name
        };
        Ok(Self {
            splitter,
            names: fields.iter().map(name).collect(),
            all_quoted: fields.iter().all(|field| field.quoting != Quoting::Bare),
            line_end,
            padded,
            extent,
        })
    }

    pub fn position(&self, name: &str) -> Option<usize> {
        self.names.iter().position(|own| own == name.as_bytes())
    }

    /// The reading that has the key's columns; or else, for the sake of its error, the likeliest.
    fn choose(readings: Vec<Result<Self>>, options: &Options) -> Result<Self> {
        let rank = |reading: &Result<Self>| {
            let header = reading.as_ref().ok()?;
            let has_keys = (options.keys.iter()).all(|key| header.position(key).is_some());
            Some((has_keys, header.names.len()))
        };
        let fits = |reading: &&Result<Self>| rank(reading) > Some((true, 1));
        if let [a, b, ..] = readings.iter().filter(fits).flatten().collect::<Vec<_>>()[..] {
            let [a, b] = [a, b].map(|header| char::from(header.splitter.separator));
            bail!("the separator could be {a:?} or {b:?}: give --separator");
        }
        let best = readings.into_iter().rev().max_by_key(rank);
        best.context("there is no separator to try")?
    }

    fn check(&self, options: &Options) -> Result<()> {
        if let Some(key) = options.keys.iter().find(|key| self.position(key).is_none()) {
            let mut bytes = self.names.iter().flatten();
            ensure!(
                !bytes.any(|byte| *byte < b'\t'),
                "this is not text: unpack it, or export it as CSV"
            );
            let names: Vec<_> = self.names.iter().take(30).map(|name| show(name)).collect();
            bail!(
                "there is no column {key:?} among {}. Give one of those as --key; or, if these are \
                 not the column names, make those the first line or give --separator",
                names.join(", ")
            );
        }
        let mut names: Vec<_> = self.names.iter().filter(|name| !name.is_empty()).collect();
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => bail!("two columns are named {}: rename one", show(pair[0])),
            None => Ok(()),
        }
    }
}
