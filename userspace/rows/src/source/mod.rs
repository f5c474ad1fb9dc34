//! Where rows come from: files, or a database.

mod file;
#[cfg(feature = "parquet")]
mod parquet;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "redis")]
mod redis;

use crate::{
    format::{
        input::{Input, Voice},
        Layout,
    },
    names::{self, Name, Pairing},
    options::Reading,
    plan::Plan,
    progress::Progress,
    sink::Sink,
    spill::{groups::Repeat, Spill},
    tally::Tally,
    threads, Options,
};
use anyhow::{bail, ensure, Context, Result};
use atomik::Digest;
use file::Content;
use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Delimited,
    Json,
    #[cfg_attr(not(feature = "parquet"), allow(dead_code))]
    Parquet,
    Postgres,
    Redis,
}

/// A file or a table, of which no more than the columns have been read.
trait Part: Send {
    fn kind(&self) -> Kind;

    fn columns(&self) -> Vec<Name>;

    /// The key when none is given. If that is empty, whole rows are compared.
    fn own_key(&self) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// Returns the number of lines or rows.
    fn read(self: Box<Self>, sinks: &mut [Sink<'_>]) -> Result<u64>;
}

impl Part for (Layout, Input<'static>) {
    fn kind(&self) -> Kind {
        self.0.kind()
    }

    fn columns(&self) -> Vec<Name> {
        self.0.columns()
    }

    fn read(self: Box<Self>, sinks: &mut [Sink<'_>]) -> Result<u64> {
        self.0.read(self.1, sinks)
    }
}

/// A source, opened as far as it takes to tell data from a digest.
pub enum Opened {
    Digest(String, Digest),
    Data(Unread),
}

pub struct Unread(Start);

enum Start {
    Files {
        name: String,
        first: Content,
        paths: Vec<PathBuf>,
    },
    Database(Kind, String),
}

/// The kind of database that `source` names, if it names one.
fn database(source: &Path) -> Result<Option<(Kind, String)>> {
    let Some(text) = source.to_str().filter(|_| !source.exists()) else {
        return Ok(None);
    };
    let is_scheme = |scheme: &str| {
        scheme
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || c == '+')
    };
    let kind = match text.split_once(':') {
        Some(("postgresql" | "postgres", _)) => Kind::Postgres,
        Some(("redis" | "rediss" | "redis+unix" | "valkey" | "valkeys", _)) => Kind::Redis,
        // The rest may hold a password.
        Some((scheme, rest)) if is_scheme(scheme) && rest.starts_with("//") => bail!(
            "cannot read from {scheme}://, only from files, postgresql:// and redis://: export the \
             rows, and give the file or a pipe"
        ),
        _ => return Ok(None),
    };
    Ok(Some((kind, text.into())))
}

/// Opens one source, or several files that are to be read as one.
pub fn open(sources: &[PathBuf]) -> Result<Opened> {
    let mut paths = Vec::new();
    for source in sources {
        if let Some((kind, address)) = database(source)? {
            ensure!(
                sources.len() == 1,
                "a database cannot be one of several sources: give it alone"
            );
            return Ok(Opened::Data(Unread(Start::Database(kind, address))));
        }
        paths.extend(file::expand(source)?);
    }
    // A job that had no rows for a part may leave it without even a header.
    let is_empty = |path: &PathBuf| {
        path.metadata()
            .is_ok_and(|it| it.is_file() && it.len() == 0)
    };
    if !paths.iter().all(is_empty) {
        paths.retain(|path| !is_empty(path));
    }
    let name = match sources {
        [] => bail!("there is no source: give a file"),
        [one] => file::name(one),
        [first, more @ ..] => format!("{} and {} more", file::name(first), more.len()),
    };
    Ok(match file::open(&paths[0])? {
        Content::Digest(digest) if paths.len() == 1 => Opened::Digest(name, digest),
        first => Opened::Data(Unread(Start::Files { name, first, paths })),
    })
}

fn begin(
    content: Content,
    path: &Path,
    reading: &Reading,
    progress: &Arc<Progress>,
) -> Result<Box<dyn Part>> {
    let voice = Voice {
        name: file::name(path),
        progress: progress.clone(),
    };
    let part = || -> Result<Box<dyn Part>> {
        match content {
            Content::Digest(_) => bail!("it is a digest, and holds no rows: give the data"),
            #[cfg(feature = "parquet")]
            Content::Parquet(file) => Ok(Box::new(parquet::Table::open(file, voice.progress)?)),
            Content::Text(stream) => {
                let mut input = Input::new(stream, voice);
                Ok(Box::new((Layout::find(&mut input, reading)?, input)))
            }
        }
    };
    part().context(file::name(path))
}

#[cfg(any(feature = "postgres", feature = "redis"))]
#[allow(
    deprecated,
    reason = "the daemon uses ring too, and the other provider is slow to build"
)]
fn cryptography() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

/// A table, and what to call it without giving away a password.
#[cfg_attr(
    not(all(feature = "postgres", feature = "redis")),
    allow(unused_variables)
)]
fn connect(
    kind: Kind,
    address: &str,
    reading: &Reading,
    progress: &Arc<Progress>,
) -> Result<(String, Box<dyn Part>)> {
    match kind {
        #[cfg(feature = "postgres")]
        Kind::Postgres => postgres::open(address, reading, progress),
        #[cfg(feature = "redis")]
        Kind::Redis => redis::open(address, &reading.options, progress),
        _ => Err(file::missing_feature(if kind == Kind::Redis {
            "redis"
        } else {
            "postgres"
        })),
    }
}

/// Rows, of which no more than the columns have been read.
pub struct Data {
    pub name: String,
    pub kind: Kind,
    /// Of JSON, only those of the first rows.
    pub columns: Vec<Name>,
    first: Box<dyn Part>,
    /// All the files, if it is not a database.
    paths: Vec<PathBuf>,
    reading: Reading,
    progress: Arc<Progress>,
}

impl Data {
    pub fn new(unread: Unread, reading: Reading, progress: &Arc<Progress>) -> Result<Self> {
        let ((name, first), paths) = match unread.0 {
            Start::Files { name, first, paths } => {
                ((name, begin(first, &paths[0], &reading, progress)?), paths)
            }
            Start::Database(kind, address) => {
                (connect(kind, &address, &reading, progress)?, Vec::new())
            }
        };
        progress.begin(&name);
        Ok(Self {
            name,
            kind: first.kind(),
            columns: first.columns(),
            first,
            paths,
            reading,
            progress: progress.clone(),
        })
    }

    /// The names of the key's columns, as given or as the database has them.
    pub fn key(&self, options: &Options) -> Result<Vec<String>> {
        match options.keys.is_empty() && !options.no_key {
            true => self.first.own_key(),
            false => Ok(options.keys.clone()),
        }
    }

    pub fn read(self, plan: &Plan) -> Result<Rows> {
        let mut sinks: Vec<_> = (0..threads::count()).map(|_| Sink::new(plan)).collect();
        let (mut parts, mut lines, mut next) = (Vec::new(), 0, Some(self.first));
        for index in 0..self.paths.len().max(1) {
            let name = self
                .paths
                .get(index)
                .map_or(self.name.clone(), |path| file::name(path));
            let part = next.take().map_or_else(
                || {
                    let path = &self.paths[index];
                    let part = begin(file::open(path)?, path, &self.reading, &self.progress)?;
                    check_alike(self.kind, &self.columns, &*part).context(name.clone())?;
                    anyhow::Ok(part)
                },
                Ok,
            )?;
            sinks.iter_mut().for_each(|sink| sink.lines_before = lines);
            parts.push((lines, name.clone()));
            lines += part.read(&mut sinks).context(name)?;
        }
        let (tallies, writers): (_, Vec<_>) = sinks.into_iter().map(Sink::finish).unzip();
        Ok(Rows {
            name: self.name,
            kind: self.kind,
            tally: Tally::merge(tallies, &self.columns),
            spill: Spill::new(writers)?,
            parts,
        })
    }
}

/// Fails unless `part` goes with a first file of that kind and with those columns.
fn check_alike(kind: Kind, columns: &[Name], part: &dyn Part) -> Result<()> {
    ensure!(
        kind == part.kind(),
        "it is not of the same format as the file before it: give only the parts of one export"
    );
    let pairing = Pairing::new(columns, &part.columns(), false);
    let odd = (pairing.only.iter().flatten()).chain(pairing.respelled().map(|pair| &pair[1]));
    let odd: Vec<_> = odd.filter(|name| !name.is_empty()).collect();
    ensure!(
        kind == Kind::Json || odd.is_empty(),
        "only one of it and the first file has {}: give only the parts of one export",
        names::list(&odd)
    );
    Ok(())
}

/// All the rows of one side.
pub struct Rows {
    pub name: String,
    pub kind: Kind,
    pub tally: Tally,
    pub spill: Spill,
    /// The lines before each file, and its name.
    parts: Vec<(u64, String)>,
}

impl Rows {
    fn place(&self, place: u64) -> String {
        let (before, name) =
            &self.parts[self.parts.partition_point(|part| part.0 < place).max(1) - 1];
        let is_text = matches!(self.kind, Kind::Delimited | Kind::Json);
        let unit = if is_text { "line" } else { "row" };
        match self.parts.len() {
            1 => format!("{unit} {place}"),
            _ => format!("{unit} {} of {name}", place - before),
        }
    }

    /// Fails with the first of `repeats`. A scan of Redis may return a key twice.
    pub fn check_repeats<'a>(
        &self,
        plan: &Plan,
        repeats: impl Iterator<Item = &'a Option<Repeat>>,
    ) -> Result<()> {
        let scanned = self.kind == Kind::Redis && plan.keys == ["key"] && plan.cleaning.is_idle();
        let Some(repeat) = repeats.flatten().min().filter(|_| !scanned) else {
            return Ok(());
        };
        let cleaned = match plan.cleaning.trim || plan.cleaning.normalize {
            true => " once it is trimmed or normalized",
            false => "",
        };
        bail!(
            "{}: {} and {} have the same key, {}{cleaned}: add a --key that tells them apart, or \
             give --no-key in its place to compare whole rows",
            self.name,
            self.place(repeat.first),
            self.place(repeat.second),
            names::show(&repeat.key)
        )
    }
}
