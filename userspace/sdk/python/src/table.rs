//! `Table`: an open table of any backend.

use crate::{
    batch::Batch,
    errors::{exception, os_error, OrRaise},
    handle::{Handle, Held},
    numbers::{combined, with_deltas, Addr, Word},
    ranges::{Lane, Part, View, Watch},
    rows::Digest,
    store::{access, describe, Place},
};
use atomik::{Access, Epoch, Error, Until};
use pyo3::{
    exceptions::{PyRuntimeError, PyTypeError, PyValueError},
    prelude::*,
    types::{IntoPyDict, PyDict, PyRange, PyTuple},
};
use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

/// How another process finds the same table.
pub struct Origin {
    pub place: Place,
    /// Empty if it has none.
    name: String,
    instance: u64,
    pub contexts: u32,
    access: Access,
}

const UNNAMED: &str = "a table with no name cannot go to another process: create a named one";

impl Origin {
    pub fn reopen(&self, py: Python<'_>) -> PyResult<atomik::Table> {
        let atomik = self.place.reopen(py)?;
        if self.name.is_empty() {
            return Err(PyRuntimeError::new_err(UNNAMED));
        }
        let open = || {
            let table = atomik.open_table(&self.name, self.access)?;
            Ok((table.info()?.instance == self.instance).then_some(table))
        };
        self.place.call(py, open)?.ok_or_else(|| {
            let name = &self.name;
            let message = format!("table {name:?} was removed and made again: open the new one");
            os_error(libc::ENOENT, message)
        })
    }
}

#[pyclass(module = "atomik", frozen)]
pub struct Table {
    origin: Arc<Origin>,
    handle: Handle<atomik::Table>,
}

#[pyfunction]
pub fn unpickle_table(
    socket: Option<PathBuf>,
    name: String,
    instance: u64,
    contexts: u32,
    read_only: bool,
) -> Table {
    let origin = Arc::new(Origin {
        place: socket.map_or(Place::Module, Place::Daemon),
        name,
        instance,
        contexts,
        access: access(read_only),
    });
    // An error in unpickling would end a pool's worker. At the first use, it reaches the caller.
    let handle = Handle::new("table", None);
    Table { origin, handle }
}

/// Sleeps without the GIL. After a signal it runs Python's handlers, and goes on if none raises.
pub fn sleep<R: Send>(
    py: Python<'_>,
    timeout: Option<f64>,
    wait: impl Fn(Option<Duration>) -> atomik::Result<R> + Sync,
) -> PyResult<R> {
    if timeout.is_some_and(f64::is_nan) {
        let message = "the timeout is NaN: give seconds, or None to wait for ever";
        return Err(PyValueError::new_err(message));
    }
    let timeout = timeout.and_then(|seconds| Duration::try_from_secs_f64(seconds.max(0.0)).ok());
    let start = Instant::now();
    loop {
        py.check_signals()?;
        match py.detach(|| wait(timeout.map(|all| all.saturating_sub(start.elapsed())))) {
            Err(Error::Interrupted) => {}
            other => return other.or_raise(),
        }
    }
}

impl Table {
    pub fn new(table: atomik::Table, place: &Place, access: Access) -> atomik::Result<Self> {
        let info = table.info()?;
        let origin = Arc::new(Origin {
            place: place.clone(),
            name: info.name,
            instance: info.instance,
            contexts: info.contexts,
            access,
        });
        let handle = Handle::new("table", Some(Held::new(table)));
        Ok(Self { origin, handle })
    }

    #[inline]
    fn held(&self, py: Python<'_>) -> PyResult<Held<atomik::Table>> {
        self.handle.get(py, || self.origin.reopen(py))
    }

    #[inline]
    fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&atomik::Table) -> atomik::Result<R> + Send,
    ) -> PyResult<R> {
        let table = self.held(py)?;
        self.origin.place.call(py, || call(&table))
    }

    /// For a call on the whole table, which can take long on any backend.
    fn long_call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&atomik::Table) -> atomik::Result<R> + Send,
    ) -> PyResult<R> {
        let table = self.held(py)?;
        py.detach(|| call(&table)).or_raise()
    }
}

#[pymethods]
impl Table {
    #[getter]
    fn name(&self) -> Option<&str> {
        Some(self.origin.name.as_str()).filter(|name| !name.is_empty())
    }

    fn __len__(&self) -> usize {
        self.origin.contexts as usize
    }

    fn info<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        describe(py, self.call(py, atomik::Table::info)?)
    }

    fn load(&self, py: Python<'_>, addr: Addr, state: Word) -> PyResult<()> {
        self.call(py, |table| table.load(addr.0, state.0))
    }

    fn accum(&self, py: Python<'_>, addr: Addr, delta: Word) -> PyResult<()> {
        self.call(py, |table| table.accum(addr.0, delta.0))
    }

    fn accum_many(&self, addr: Addr, deltas: &Bound<'_, PyAny>) -> PyResult<()> {
        let delta = with_deltas(deltas, |words| Ok(combined(words)))?;
        self.accum(deltas.py(), addr, Word(delta))
    }

    fn accum_array(&self, first: Addr, deltas: &Bound<'_, PyAny>) -> PyResult<()> {
        let mut batch = atomik::Batch::new();
        with_deltas(deltas, |words| {
            if words.len() > atomik::Batch::MAX_OPS {
                return Err(exception(Error::TooManyOps(words.len())));
            }
            for (offset, &delta) in (0..).zip(words) {
                batch.accum(first.0.saturating_add(offset), delta);
            }
            Ok(())
        })?;
        self.call(deltas.py(), |table| table.apply(&batch).map(drop))
    }

    fn read(&self, py: Python<'_>, addr: Addr) -> PyResult<u64> {
        self.call(py, |table| table.read(addr.0))
    }

    fn swap(&self, py: Python<'_>, addr: Addr) -> PyResult<u64> {
        self.call(py, |table| table.swap(addr.0))
    }

    fn exchange(&self, py: Python<'_>, addr: Addr, state: Word) -> PyResult<u64> {
        self.call(py, |table| table.exchange(addr.0, state.0))
    }

    fn accumulator(&self, py: Python<'_>, addr: Addr) -> PyResult<u64> {
        self.call(py, |table| table.accumulator(addr.0))
    }

    fn apply(&self, py: Python<'_>, batch: &Batch) -> PyResult<Vec<u64>> {
        let batch = batch.0.with(py, |batch| batch.clone());
        self.call(py, |table| table.apply(&batch))
    }

    fn snapshot(&self, py: Python<'_>) -> PyResult<Vec<u64>> {
        self.long_call(py, |table| {
            Ok(table.snapshot()?.iter().map(|it| it.state()).collect())
        })
    }

    #[pyo3(signature = (epoch = 0))]
    fn changes_since<'py>(
        &self,
        py: Python<'py>,
        epoch: u64,
    ) -> PyResult<(Bound<'py, PyDict>, u64)> {
        let changes = self.long_call(py, |table| table.changes_since(Epoch(epoch), u32::MAX))?;
        let states = changes.iter().map(|it| (it.addr, it.context.state()));
        Ok((states.into_py_dict(py)?, changes.epoch().0))
    }

    fn digest(&self, py: Python<'_>) -> PyResult<Digest> {
        self.long_call(py, atomik::Table::digest).map(Digest)
    }

    #[pyo3(signature = (addr, *, equals = None, differs = None, mask = None, timeout = None))]
    fn wait(
        &self,
        py: Python<'_>,
        addr: Addr,
        equals: Option<Word>,
        differs: Option<Word>,
        mask: Option<Word>,
        timeout: Option<f64>,
    ) -> PyResult<u64> {
        let until = match (equals, differs) {
            (Some(value), None) => Until::equals(value.0),
            (None, Some(value)) => Until::differs(value.0),
            _ => return Err(PyTypeError::new_err("give either equals= or differs=")),
        };
        let (table, until) = (self.held(py)?, until.masked(mask.map_or(!0, |it| it.0)));
        sleep(py, timeout, |left| table.wait(addr.0, until, left))
    }

    #[pyo3(signature = (addr, *, equals = None, differs = None, mask = None, timeout = None))]
    fn wait_async<'py>(
        this: &Bound<'py, Self>,
        addr: Addr,
        equals: Option<Word>,
        differs: Option<Word>,
        mask: Option<Word>,
        timeout: Option<f64>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (py, table) = (this.py(), this.get());
        // As a wait that sleeps, this one goes on if the table is closed.
        let own = Self {
            origin: table.origin.clone(),
            handle: Handle::new("table", Some(table.held(py)?)),
        };
        let [equals, differs, mask] = [equals, differs, mask].map(|word| Some(word?.0));
        let arguments = (own, addr.0, equals, differs, mask, timeout);
        (py.import("atomik._asyncio")?).call_method1("wait_for_state", arguments)
    }

    #[pyo3(signature = (addresses = None))]
    fn watch(&self, py: Python<'_>, addresses: Option<&Bound<'_, PyRange>>) -> PyResult<Watch> {
        Watch::open(py, &Part::new(&self.origin, addresses)?, self.held(py)?)
    }

    #[pyo3(signature = (addresses = None))]
    fn lane(&self, py: Python<'_>, addresses: Option<&Bound<'_, PyRange>>) -> PyResult<Lane> {
        Lane::open(py, Part::new(&self.origin, addresses)?, self.held(py)?)
    }

    #[pyo3(signature = (addresses = None))]
    fn view(&self, py: Python<'_>, addresses: Option<&Bound<'_, PyRange>>) -> PyResult<View> {
        View::open(py, Part::new(&self.origin, addresses)?, self.held(py)?)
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

    fn __reduce__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyTuple>> {
        let origin = &*self.origin;
        let socket = origin.place.socket()?;
        let name = self.name().ok_or_else(|| PyTypeError::new_err(UNNAMED))?;
        let read_only = origin.access == Access::ReadOnly;
        let maker = py.import("atomik._native")?.getattr("unpickle_table")?;
        let arguments = (socket, name, origin.instance, origin.contexts, read_only);
        (maker, arguments).into_pyobject(py)
    }

    fn __repr__(&self) -> String {
        let name = self.name().map(|name| format!(" {name:?}"));
        let (name, contexts) = (name.unwrap_or_default(), self.origin.contexts);
        format!("<atomik.Table{name} of {contexts} contexts>")
    }
}
