//! `Lane`, `View` and `Watch`, which each cover a range of a table.

use crate::{
    errors::OrRaise,
    handle::{Handle, Held},
    numbers::{with_deltas, Addr, Word},
    table::{sleep, Origin},
};
use atomik::Table;
use pyo3::{
    exceptions::{PyRuntimeError, PyValueError},
    prelude::*,
    types::{PyRange, PyRangeMethods, PyTuple},
};
use std::{
    ops::Range,
    os::fd::{AsRawFd, RawFd},
    sync::{Arc, Mutex},
};

/// A range of a table.
pub struct Part {
    origin: Arc<Origin>,
    range: Range<u32>,
}

/// Something that was opened on a table, and the table, which stays open as long.
struct Opened<T> {
    value: T,
    _table: Held<Table>,
}

type Open<T> = fn(&Table, Range<u32>) -> atomik::Result<T>;

impl Part {
    pub fn new(origin: &Arc<Origin>, addresses: Option<&Bound<'_, PyRange>>) -> PyResult<Self> {
        let (origin, mut range) = (origin.clone(), 0..origin.contexts);
        if let Some(addresses) = addresses {
            if addresses.step()? != 1 {
                return Err(PyValueError::new_err("the range has gaps: use a step of 1"));
            }
            let end = |name| PyResult::Ok(addresses.getattr(name)?.extract::<Addr>()?.0);
            range = end("start")?..end("stop")?;
        }
        Ok(Self { origin, range })
    }

    fn open<T: Send>(
        &self,
        py: Python<'_>,
        table: Held<Table>,
        open: Open<T>,
    ) -> PyResult<Opened<T>> {
        let value = (self.origin.place).call(py, || open(&table, self.range.clone()))?;
        Ok(Opened {
            value,
            _table: table,
        })
    }

    #[cold]
    fn reopen<T: Send>(&self, py: Python<'_>, open: Open<T>) -> PyResult<Opened<T>> {
        self.open(py, Held::new(self.origin.reopen(py)?), open)
    }

    fn addresses<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyRange>> {
        PyRange::new(py, self.range.start as isize, self.range.end as isize)
    }
}

/// Threads take turns on it. Each holds the GIL throughout its turn, so none ever waits for the lock.
#[pyclass(module = "atomik", frozen)]
pub struct Lane {
    part: Part,
    handle: Handle<Opened<Mutex<atomik::Lane>>>,
}

impl Lane {
    const OPEN: Open<Mutex<atomik::Lane>> = |table, range| table.lane(range).map(Mutex::new);

    pub fn open(py: Python<'_>, part: Part, table: Held<Table>) -> PyResult<Self> {
        let handle = Handle::new("lane", Some(Held::new(part.open(py, table, Self::OPEN)?)));
        Ok(Self { part, handle })
    }

    #[inline]
    fn write(
        &self,
        py: Python<'_>,
        write: impl FnOnce(&atomik::Lane) -> atomik::Result<()>,
    ) -> PyResult<()> {
        let opened = self.handle.get(py, || self.part.reopen(py, Self::OPEN))?;
        let lane = opened.value.lock().expect("no write has panicked");
        write(&lane).or_raise()
    }
}

#[pymethods]
impl Lane {
    #[getter]
    fn addresses<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyRange>> {
        self.part.addresses(py)
    }

    fn accum(&self, py: Python<'_>, addr: Addr, delta: Word) -> PyResult<()> {
        self.write(py, |lane| lane.accum(addr.0, delta.0))
    }

    fn accum_array(&self, py: Python<'_>, first: Addr, deltas: &Bound<'_, PyAny>) -> PyResult<()> {
        with_deltas(deltas, |words| {
            self.write(py, |lane| lane.accum_slice(first.0, words))
        })
    }

    fn close(&self, py: Python<'_>) {
        self.handle.close(py);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close(_exception.py());
    }
}

#[pyclass(module = "atomik", frozen)]
pub struct View {
    part: Part,
    handle: Handle<Opened<atomik::View>>,
}

impl View {
    pub fn open(py: Python<'_>, part: Part, table: Held<Table>) -> PyResult<Self> {
        let handle = Handle::new("view", Some(Held::new(part.open(py, table, Table::view)?)));
        Ok(Self { part, handle })
    }

    #[inline]
    fn held(&self, py: Python<'_>) -> PyResult<Held<Opened<atomik::View>>> {
        self.handle.get(py, || self.part.reopen(py, Table::view))
    }
}

#[pymethods]
impl View {
    #[getter]
    fn addresses<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyRange>> {
        self.part.addresses(py)
    }

    fn read(&self, py: Python<'_>, addr: Addr) -> PyResult<u64> {
        self.held(py)?.value.read(addr.0).or_raise()
    }

    fn changed(&self, py: Python<'_>) -> PyResult<bool> {
        self.held(py)?.value.changed().or_raise()
    }

    fn close(&self, py: Python<'_>) {
        self.handle.close(py);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close(_exception.py());
    }
}

#[pyclass(module = "atomik", frozen)]
pub struct Watch {
    origin: Arc<Origin>,
    handle: Handle<Opened<atomik::Watch>>,
}

impl Watch {
    pub fn open(py: Python<'_>, part: &Part, table: Held<Table>) -> PyResult<Self> {
        let watch = Held::new(part.open(py, table, Table::watch)?);
        Ok(Self::holding(&part.origin, watch))
    }

    fn holding(origin: &Arc<Origin>, watch: Held<Opened<atomik::Watch>>) -> Self {
        let (origin, handle) = (origin.clone(), Handle::new("watch", Some(watch)));
        Self { origin, handle }
    }

    /// A new watch would miss what has changed since the fork.
    fn held(&self, py: Python<'_>) -> PyResult<Held<Opened<atomik::Watch>>> {
        self.handle.get(py, || {
            Err(PyRuntimeError::new_err(
                "the watch was opened before a fork: open a new one in the child",
            ))
        })
    }
}

#[pymethods]
impl Watch {
    fn fileno(&self, py: Python<'_>) -> PyResult<RawFd> {
        Ok(self.held(py)?.value.as_raw_fd())
    }

    fn take(&self, py: Python<'_>) -> PyResult<bool> {
        let watch = self.held(py)?;
        self.origin.place.call(py, || watch.value.take())
    }

    #[pyo3(signature = (timeout = None))]
    fn wait(&self, py: Python<'_>, timeout: Option<f64>) -> PyResult<()> {
        let watch = self.held(py)?;
        sleep(py, timeout, |left| watch.value.wait(left))
    }

    #[pyo3(signature = (timeout = None))]
    fn wait_async<'py>(
        &self,
        py: Python<'py>,
        timeout: Option<f64>,
    ) -> PyResult<Bound<'py, PyAny>> {
        // As a wait that sleeps, this one goes on if the watch is closed.
        let own = Self::holding(&self.origin, self.held(py)?);
        (py.import("atomik._asyncio")?).call_method1("wait_for_change", (own, timeout))
    }

    fn close(&self, py: Python<'_>) {
        self.handle.close(py);
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, _exception: &Bound<'_, PyTuple>) {
        self.close(_exception.py());
    }
}
