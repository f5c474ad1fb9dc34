//! Digests and comparisons, by the code and the options of the command line.

use crate::{
    errors::{os_error, CapacityError, OrRaise},
    numbers::{with_bytes, Count},
    raw,
};
use atomik_rows::{Comparison, Difference, Options, Overflow, Request, Side, Value};
use clap::{Args, FromArgMatches};
use pyo3::{
    exceptions::{PyRuntimeError, PyValueError},
    prelude::*,
    types::{PyMemoryView, PyTuple},
};
use std::{
    ffi::OsString,
    io,
    os::fd::{AsRawFd, OwnedFd},
    path::PathBuf,
    sync::mpsc::{self, RecvTimeoutError},
    thread,
    time::Duration,
};

/// How often the caller looks for signals while rows are read.
const SIGNAL_CHECKS: Duration = Duration::from_millis(50);

#[pyclass(module = "atomik", frozen, eq)]
#[derive(PartialEq)]
pub struct Digest(pub atomik::Digest);

#[pymethods]
impl Digest {
    #[staticmethod]
    fn from_bytes(data: &Bound<'_, PyAny>) -> PyResult<Self> {
        let digest = with_bytes(&PyMemoryView::from(data)?, atomik::Digest::from_bytes)?;
        digest.or_raise().map(Self)
    }

    #[staticmethod]
    fn load(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        py.detach(|| atomik::Digest::load(path))
            .or_raise()
            .map(Self)
    }

    fn to_bytes(&self) -> Vec<u8> {
        self.0.to_bytes()
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.save(path)).or_raise()
    }

    #[getter]
    fn capacity(&self) -> u32 {
        self.0.capacity()
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let maker = py.get_type::<Self>().getattr("from_bytes")?;
        (maker, (self.to_bytes(),)).into_pyobject(py)
    }

    fn __repr__(&self) -> String {
        format!("<atomik.Digest of capacity {}>", self.capacity())
    }
}

fn options(arguments: Vec<OsString>) -> PyResult<Options> {
    let command = Options::augment_args(clap::Command::new("atomik").no_binary_name(true));
    let matches = command.try_get_matches_from(arguments);
    (matches.and_then(|matches| Options::from_arg_matches(&matches))).map_err(|error| {
        let text = error.to_string();
        let cause = text.split("\n\n").next().unwrap_or_default();
        PyValueError::new_err(cause.trim_start_matches("error: ").to_owned())
    })
}

/// The unnamed files that hold iterables' rows, and what to call each.
#[derive(Default)]
struct Spools(Vec<(OwnedFd, String)>);

fn path_of(fd: &OwnedFd) -> PathBuf {
    format!("/proc/self/fd/{}", fd.as_raw_fd()).into()
}

impl Spools {
    /// `source` is a digest, a path or an open file.
    fn side(&mut self, source: &Bound<'_, PyAny>, which: &str) -> PyResult<Side> {
        if let Ok(digest) = source.cast::<Digest>() {
            return Ok(Side::Digest(
                format!("{which} digest"),
                digest.get().0.clone(),
            ));
        }
        if let Ok(path) = source.extract() {
            return Ok(Side::Source(path));
        }
        let fd = raw::duplicate(source)?;
        let path = path_of(&fd);
        self.0.push((fd, format!("{which} iterable")));
        Ok(Side::Source(path))
    }

    fn rename(&self, text: String) -> String {
        (self.0.iter()).fold(text, |text, (fd, name)| {
            text.replace(&format!("{:?}", path_of(fd)), name)
        })
    }

    fn exception(&self, error: anyhow::Error) -> PyErr {
        let errno = error.chain().find_map(|cause| match cause.downcast_ref() {
            Some(atomik::Error::File { source, .. }) => source.raw_os_error(),
            _ => cause.downcast_ref::<io::Error>()?.raw_os_error(),
        });
        let message = self.rename(format!("{error:#}"));
        match errno {
            Some(errno) => os_error(errno, message),
            None => PyValueError::new_err(message),
        }
    }
}

/// Runs `work` on a thread, so that Ctrl-C reaches the caller at once. The thread then finishes
/// by itself.
fn in_background<R: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> PyResult<R> + Send + 'static,
) -> PyResult<R> {
    let (sender, mut receiver) = mpsc::channel();
    let worker = thread::Builder::new().name("atomik-rows".into());
    worker.spawn(move || _ = sender.send(work()))?;
    loop {
        let receiver = &mut receiver;
        match py.detach(move || receiver.recv_timeout(SIGNAL_CHECKS)) {
            Ok(result) => return result,
            Err(RecvTimeoutError::Timeout) => py.check_signals()?,
            Err(RecvTimeoutError::Disconnected) => return Err(PyRuntimeError::new_err(
                "atomik has a fault, which it has described on standard error: please report it",
            )),
        }
    }
}

#[pyfunction]
pub fn digest_side(
    source: &Bound<'_, PyAny>,
    arguments: Vec<OsString>,
    capacity: Option<Count>,
    key_bytes: Option<Count>,
) -> PyResult<Digest> {
    let (options, mut spools, usual) = (
        options(arguments)?,
        Spools::default(),
        atomik::Digest::default(),
    );
    let capacity = capacity.map_or(usual.capacity(), |it| it.0);
    let key_bytes = key_bytes.map_or(usual.key_bytes(), |it| it.0 as usize);
    let empty = atomik::Digest::with_key_bytes(capacity, key_bytes).or_raise()?;
    let Side::Source(path) = spools.side(source, "the")? else {
        return Err(PyValueError::new_err(
            "it is a digest already: give the rows",
        ));
    };
    in_background(source.py(), move || {
        let digest = options.digest(&[path], empty);
        digest.map(Digest).map_err(|error| spools.exception(error))
    })
}

/// It becomes `bytes`.
type Text = Vec<u8>;

/// A value, or the name of the way in which there is none.
#[derive(IntoPyObject)]
pub enum Cell {
    Value(Option<Text>),
    Missing(&'static str),
}

type Row = (
    &'static str,
    Text,
    Option<u64>,
    Vec<(Text, Cell, Cell, bool)>,
);
/// Whether the sides are equal, the rows, the columns of only one side, and the notes.
type Outcome = (bool, Vec<Row>, [Vec<Text>; 2], Vec<String>);

fn row(difference: &Difference<'_>) -> Row {
    let columns = difference.columns.iter().map(|column| {
        let [old, new] = column.values.map(|value| match value {
            Value::Unknown => Cell::Missing("unknown"),
            Value::Absent => Cell::Missing("absent"),
            Value::Null => Cell::Value(None),
            Value::Text(text) => Cell::Value(Some(text.into())),
        });
        (column.name.into(), old, new, column.certain)
    });
    let (change, key) = (difference.change.verb(), difference.key.into());
    (change, key, difference.key_hash, columns.collect())
}

fn outcome(mut comparison: Comparison, spools: &Spools) -> PyResult<Outcome> {
    if let Some(Overflow {
        capacity, needed, ..
    }) = comparison.overflow
    {
        let message = atomik::Error::OverCapacity { capacity, needed }.to_string();
        return Err(CapacityError::new_err((message, capacity, needed)));
    }
    let (equal, mut rows) = (comparison.is_equal(), Vec::new());
    let listed = comparison.list(|difference| {
        rows.push(row(difference));
        Ok(true)
    });
    listed.map_err(|error| spools.exception(error))?;
    let columns = (comparison.columns).map(|side| side.iter().map(|it| it.to_vec()).collect());
    let notes = comparison.notes.into_iter().map(|note| spools.rename(note));
    Ok((equal, rows, columns, notes.collect()))
}

#[pyfunction]
pub fn compare_sides(
    py: Python<'_>,
    old: &Bound<'_, PyAny>,
    new: &Bound<'_, PyAny>,
    arguments: Vec<OsString>,
    show: bool,
) -> PyResult<Outcome> {
    let (options, mut spools) = (options(arguments)?, Spools::default());
    let (old, new) = (spools.side(old, "the old")?, spools.side(new, "the new")?);
    in_background(py, move || {
        let baseline = None;
        let comparison = options.compare(old, new, Request { show, baseline });
        outcome(comparison.map_err(|it| spools.exception(it))?, &spools)
    })
}
