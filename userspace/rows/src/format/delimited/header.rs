//! The line of column names, and what it says about the rest of the file.

use super::{
    guess,
    split::{self, Field, Quoting, Splitter},
};
use crate::{
    format::input::{self, Input},
    keys,
    names::{self, Name},
    options::{Format, Reading},
};
use anyhow::{bail, ensure, Context, Result};

const SEPARATORS: &[u8] = b",\t;|";

pub const UNCLOSED: &str = "a quote is never closed: check that the file is whole, or give \
                            --format plain if fields are never quoted";

pub struct Header {
    pub splitter: Splitter,
    /// Spreadsheets pad it with empty ones, and pandas leaves its index so.
    pub names: Vec<Name>,
    /// The mark of a program that quotes all text, and so also writes `""` for a missing value.
    pub all_quoted: bool,
    pub line_end: &'static [u8],
    /// What stands for NULL, if that is known.
    pub null: Option<Name>,
    pub trim: bool,
    /// Whether the format was given, or only assumed.
    pub format_given: bool,
    /// Whether every line is a row, as from a database.
    pub strict: bool,
    /// The length of its line without the line end, or 0 if the file has no such line.
    pub text_len: usize,
    padded: bool,
    len: usize,
}

impl Header {
    /// For rows that a database sends in PostgreSQL's text format.
    pub fn of_database(names: Vec<Name>) -> Self {
        Self {
            splitter: Splitter {
                separator: b'\t',
                format: Format::Copy,
            },
            names,
            all_quoted: false,
            line_end: b"\n",
            null: Some(br"\N".into()),
            trim: false,
            format_given: true,
            strict: true,
            text_len: 0,
            padded: false,
            len: 0,
        }
    }

    /// Reads it, and any titles above it.
    pub fn read(reading: &Reading, input: &mut Input<'_>) -> Result<Self> {
        let mut separator = reading.separator;
        input.skip_lines(|line| match line.trim_ascii_end() {
            // Excel's way to name the separator.
            b"sep=" if line[4] == b'\t' => true,
            &[b's', b'e', b'p', b'=', named] if named.is_ascii() && named != b'"' => {
                separator.get_or_insert(named);
                true
            }
            text => text.iter().all(|byte| b",\t;| ".contains(byte)) && !reading.options.no_header,
        })?;
        ensure!(
            !input.rest().is_empty(),
            "it is empty: check the command that made it, or give --format jsonl if it is JSON \
             Lines with no rows"
        );
        let format = reading.format.unwrap_or(Format::Csv);
        let separators = match &separator {
            Some(separator) => std::slice::from_ref(separator),
            None if format == Format::Copy => b"\t",
            None => SEPARATORS,
        };
        let is_open = |text: &[u8], &separator: &u8| {
            matches!(
                Splitter { separator, format }.split(text, &mut Vec::new()),
                Ok(None)
            )
        };
        while separators.iter().any(|it| is_open(input.rest(), it)) && input.read_more()? {}
        let line = input.line;
        let found = Self::find(input.rest(), separators, format, reading);
        let (start, mut header) = found.with_context(|| format!("line {line}"))?;
        input.consume(start);
        if start > 0 {
            let message = "this is taken for the header, and what is above it is skipped";
            input.voice.warn(input.line, message);
        }
        if reading.options.no_header {
            header.number_columns(input.rest());
        }
        let line = input.line;
        input.consume(header.len);
        header
            .check(reading, input.rest())
            .with_context(|| format!("line {line}"))?;
        header.settle(reading, input, line);
        Ok(header)
    }

    /// Its place in `text`, and itself.
    fn find(
        text: &[u8],
        separators: &[u8],
        format: Format,
        reading: &Reading,
    ) -> Result<(usize, Self)> {
        let options = &reading.options;
        if options.keys.is_empty() || options.no_header {
            let titles = !options.no_header && !options.header;
            let (separator, start) = guess::layout(text, separators, format, titles)?;
            return Ok((
                start,
                Self::parse(&text[start..], Splitter { separator, format })?,
            ));
        }
        let at = |start: usize| {
            let parse = |&separator| Self::parse(&text[start..], Splitter { separator, format });
            Self::choose(separators.iter().map(parse).collect(), reading)
        };
        let first = at(0);
        let fits = |header: &Self| header.missing_key(reading).is_none();
        if options.header || (first.as_ref().is_ok_and(fits) && !guess::is_comment(text)) {
            return Ok((0, first?));
        }
        let lines: Vec<_> = guess::lines(text).take(guess::MAX_LINES).collect();
        let below_titles = lines.windows(2).find_map(|pair| {
            let ((_, above), (start, line)) = (pair[0], pair[1]);
            let header = at(start).ok().filter(fits)?;
            // Otherwise it is a row that happens to hold the key's name.
            let width = header.names.len();
            let is_row = guess::shapes(above, header.splitter)
                .any(|it| it.fields == width && it.filled >= width.min(3));
            let plausible = guess::is_comment(above) || !is_row;
            (plausible && !line.starts_with(b"# ")).then_some((start, header))
        });
        below_titles.map_or_else(|| Ok((0, first?)), Ok)
    }

    fn parse(text: &[u8], splitter: Splitter) -> Result<Self> {
        let mut fields = Vec::new();
        let len = splitter.split(text, &mut fields)?.context(UNCLOSED)?.bytes;
        let row = &text[..len];
        let line_ends: [&[u8]; 2] = [b"\r\n", b"\r"];
        let line_end = (line_ends.into_iter().find(|end| row.ends_with(end))).unwrap_or(b"\n");
        let is_padded =
            |it: &Field| it.quoting == Quoting::Bare && it.raw(row).trim_ascii() != it.raw(row);
        Ok(Self {
            splitter,
            all_quoted: fields.iter().all(|field| field.quoting != Quoting::Bare),
            line_end,
            strict: false,
            text_len: len - line_end.len(),
            padded: splitter.format != Format::Copy && fields.iter().any(is_padded),
            len,
            ..Self::of_database(
                fields
                    .iter()
                    .map(|it| name(splitter, it, row, line_end))
                    .collect(),
            )
        })
    }

    /// Makes its line the first of `rows`.
    fn number_columns(&mut self, rows: &[u8]) {
        self.all_quoted = guess::shapes(rows, self.splitter).all(|row| row.all_quoted);
        self.names = (1..=self.names.len())
            .map(|it| it.to_string().into())
            .collect();
        (self.len, self.text_len, self.padded) = (0, 0, false);
    }

    fn missing_key(&self, reading: &Reading) -> Option<String> {
        let options = &reading.options;
        keys::find(&options.keys, &self.names, options.cleaning.normalize).err()
    }

    /// The reading that has the key's columns; or else, for the sake of its error, the likeliest.
    fn choose(readings: Vec<Result<Self>>, reading: &Reading) -> Result<Self> {
        let rank = |header: &Result<Self>| {
            let header = header.as_ref().ok()?;
            Some((header.missing_key(reading).is_none(), header.names.len()))
        };
        let fits = |header: &&Result<Self>| rank(header) > Some((true, 1));
        if let [a, b, ..] = readings.iter().filter(fits).flatten().collect::<Vec<_>>()[..] {
            bail!(guess::ambiguous(a.splitter.separator, b.splitter.separator));
        }
        let best = readings.into_iter().rev().max_by_key(rank);
        best.context("there is no separator to try")?
    }

    fn check(&self, reading: &Reading, below: &[u8]) -> Result<()> {
        let options = &reading.options;
        ensure!(
            !self.names.iter().flatten().any(|byte| *byte < b'\t'),
            "this is not text: unpack it, or export it as CSV"
        );
        let next = &below[..input::line_len(below).unwrap_or(0)];
        ensure!(
            !is_ruler(next) || options.header,
            "this is a table drawn for the screen, whose values cannot be told from their padding: \
             export it as CSV, as `psql --csv` does"
        );
        if let Some(key) = self.missing_key(reading) {
            let cure = match options.no_header {
                true => "With --no-header, give a column's number as --key",
                false => {
                    "Give one of those as --key; or, if these are not the column names, give \
                     --separator or --no-header"
                }
            };
            bail!(
                "there is no column {key:?} among {}. {cure}",
                names::list(&self.names)
            );
        }
        let number = |name: &[u8]| std::str::from_utf8(name).ok()?.parse::<usize>().ok();
        let counts_from =
            |first| (self.names.iter().zip(first..)).all(|(it, n)| number(it) == Some(n));
        let is_place =
            |key: &String| number(key.as_bytes()).is_some_and(|it| it <= self.names.len());
        ensure!(
            options.header
                || counts_from(0)
                || counts_from(1)
                || !keys::split_lists(&options.keys, |_| false).iter().any(is_place),
            "--key is a number, and this line may be a row: give --no-header if it is, or --header \
             if it holds the column names"
        );
        let mut names: Vec<_> = self.names.iter().filter(|name| !name.is_empty()).collect();
        names.sort_unstable();
        match names.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => bail!(
                "two columns are named {}: rename one, or give --no-header if this is a row",
                names::show(pair[0])
            ),
            None => Ok(()),
        }
    }

    /// Decides how the rows are read, and says what was assumed.
    fn settle(&mut self, reading: &Reading, input: &Input<'_>, line: u64) {
        let Splitter { separator, format } = self.splitter;
        let null = reading
            .null
            .as_deref()
            .or((format == Format::Copy).then_some(r"\N"));
        self.null = null.map(Name::from);
        (self.trim, self.format_given) = (reading.options.cleaning.trim, reading.format.is_some());
        if !self.format_given && guess::is_escaped(input.rest(), separator, self.names.len()) {
            self.splitter.format = Format::Escaped;
            let message = "below this, \\\" is read as a quote, as with --format escaped";
            input.voice.warn(line, message);
        }
        if self.padded && !self.trim {
            let message = "there are spaces around the column names. Any around the values count \
                           as part of them: give --trim, unless both data sets have them";
            input.voice.warn(line, message);
        }
    }

    /// Its names, with only the first of those that are empty.
    pub fn columns(&self) -> Vec<Name> {
        let unnamed = self.names.iter().position(Vec::is_empty);
        let names = self.names.iter().enumerate();
        (names
            .filter(|it| !it.1.is_empty() || Some(it.0) == unnamed)
            .map(|it| it.1.clone()))
        .collect()
    }
}

/// A line such as `----+----`.
fn is_ruler(line: &[u8]) -> bool {
    let joint = |part: &[u8]| memchr::memmem::find(line, part).is_some();
    line.iter().all(|byte| b"-+|: \r\n".contains(byte))
        && [&b"--+--"[..], b"--|--", b"-- | --", b"--  --"]
            .into_iter()
            .any(joint)
}

/// A field as the name of a column.
pub fn name(splitter: Splitter, field: &Field, row: &[u8], line_end: &[u8]) -> Name {
    let (raw, mut name) = (field.raw(row), Vec::new());
    match field.quoting {
        Quoting::Bare if splitter.format == Format::Copy => split::unescape(raw, &mut name),
        Quoting::Bare => name = raw.trim_ascii().into(),
        _ => splitter.unquote(raw, line_end, &mut name),
    }
    name
}
