//! `Atomik`: where tables live.

use crate::{
    errors::OrRaise,
    handle::{Handle, Held},
    numbers::Count,
    table::Table,
};
use atomik::{Access, NewTable};
use pyo3::{
    exceptions::{PyRuntimeError, PyTypeError},
    prelude::*,
    types::PyTuple,
};
use std::{env, path, path::PathBuf};

/// How another process finds the same tables.
#[derive(Clone)]
pub enum Place {
    Module,
    Daemon(PathBuf),
    InProcess,
}

impl Place {
    pub fn reopen(&self, py: Python<'_>) -> PyResult<atomik::Atomik> {
        match self {
            Self::Module => atomik::Atomik::open().or_raise(),
            Self::Daemon(path) => py.detach(|| atomik::Atomik::connect(path)).or_raise(),
            Self::InProcess => Err(PyRuntimeError::new_err(
                "a child of fork has only a copy of in-process tables, which nobody else would \
                 see: share tables through atomikd or the module",
            )),
        }
    }

    /// For `pickle`: the daemon's socket, or nothing for the module.
    pub fn socket(&self) -> PyResult<Option<PathBuf>> {
        match self {
            Self::Module => Ok(None),
            Self::Daemon(path) => Ok(Some(path.clone())),
            Self::InProcess => Err(PyTypeError::new_err(
                "in-process tables cannot be pickled: share tables through atomikd or the module",
            )),
        }
    }

    /// Lets other threads run during `call` if it waits for a daemon. Any other is over sooner
    /// than the GIL could be handed back.
    #[inline]
    pub fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce() -> atomik::Result<R> + Send,
    ) -> PyResult<R> {
        match self {
            Self::Daemon(_) => py.detach(call).or_raise(),
            _ => call().or_raise(),
        }
    }
}

#[pyclass(module = "atomik", frozen)]
pub struct Atomik {
    place: Place,
    handle: Handle<atomik::Atomik>,
}

impl Atomik {
    fn new(place: Place, atomik: atomik::Atomik) -> Self {
        let handle = Handle::new("Atomik", Some(Held::new(atomik)));
        Self { place, handle }
    }

    fn call<R: Send>(
        &self,
        py: Python<'_>,
        call: impl FnOnce(&atomik::Atomik) -> atomik::Result<R> + Send,
    ) -> PyResult<R> {
        let atomik = self.handle.get(py, || self.place.reopen(py))?;
        self.place.call(py, || call(&atomik))
    }

    fn opening(
        &self,
        py: Python<'_>,
        access: Access,
        open: impl FnOnce(&atomik::Atomik) -> atomik::Result<atomik::Table> + Send,
    ) -> PyResult<Table> {
        self.call(py, |atomik| Table::new(open(atomik)?, &self.place, access))
    }
}

/// An `atomik.TableInfo`.
pub fn describe(py: Python<'_>, info: atomik::TableInfo) -> PyResult<Bound<'_, PyAny>> {
    (py.import("atomik._info")?.getattr("TableInfo")?).call1((
        info.name,
        info.contexts,
        info.replicated,
        info.removed,
        info.mode,
        info.uid,
        info.gid,
        info.lanes,
        info.waiters,
    ))
}

#[pymethods]
impl Atomik {
    #[staticmethod]
    fn from_env(py: Python<'_>) -> PyResult<Self> {
        match env::var_os("ATOMIK_SOCKET").filter(|path| !path.is_empty()) {
            Some(path) => Self::connect(py, path.into()),
            None => Self::open(),
        }
    }

    #[staticmethod]
    fn connect(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        let atomik = py.detach(|| atomik::Atomik::connect(&path)).or_raise()?;
        Ok(Self::new(Place::Daemon(path::absolute(path)?), atomik))
    }

    #[staticmethod]
    fn open() -> PyResult<Self> {
        Ok(Self::new(Place::Module, atomik::Atomik::open().or_raise()?))
    }

    #[staticmethod]
    fn in_process() -> Self {
        Self::new(Place::InProcess, atomik::Atomik::in_process())
    }

    #[pyo3(signature = (contexts = Count(256)), text_signature = "($self, contexts=256)")]
    fn table(&self, py: Python<'_>, contexts: Count) -> PyResult<Table> {
        self.opening(py, Access::ReadWrite, |atomik| atomik.table(contexts.0))
    }

    #[pyo3(
        signature = (name, contexts = Count(256), *, mode = Count(0o600), replicated = false),
        text_signature = "($self, name, contexts=256, *, mode=0o600, replicated=False)"
    )]
    fn create(
        &self,
        py: Python<'_>,
        name: &str,
        contexts: Count,
        mode: Count,
        replicated: bool,
    ) -> PyResult<Table> {
        let new = NewTable::new(contexts.0)
            .mode(mode.0)
            .replicated(replicated);
        self.opening(py, Access::ReadWrite, |atomik| atomik.create(name, &new))
    }

    #[pyo3(
        signature = (name, contexts = Count(256), *, mode = Count(0o600), replicated = false),
        text_signature = "($self, name, contexts=256, *, mode=0o600, replicated=False)"
    )]
    fn open_or_create(
        &self,
        py: Python<'_>,
        name: &str,
        contexts: Count,
        mode: Count,
        replicated: bool,
    ) -> PyResult<Table> {
        let new = NewTable::new(contexts.0)
            .mode(mode.0)
            .replicated(replicated);
        self.opening(py, Access::ReadWrite, |it| it.open_or_create(name, &new))
    }

    #[pyo3(signature = (name, *, read_only = false))]
    fn open_table(&self, py: Python<'_>, name: &str, read_only: bool) -> PyResult<Table> {
        let access = access(read_only);
        self.opening(py, access, |atomik| atomik.open_table(name, access))
    }

    fn remove(&self, py: Python<'_>, name: &str) -> PyResult<()> {
        self.call(py, |atomik| atomik.remove(name))
    }

    fn tables<'py>(&self, py: Python<'py>) -> PyResult<Vec<Bound<'py, PyAny>>> {
        let tables = self.call(py, atomik::Atomik::list)?;
        tables.into_iter().map(|it| describe(py, it)).collect()
    }

    #[pyo3(signature = (name = None))]
    fn sync(&self, py: Python<'_>, name: Option<&str>) -> PyResult<()> {
        self.call(py, |atomik| atomik.sync(name))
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
        let class = py.get_type::<Self>();
        match self.place.socket()? {
            Some(path) => (class.getattr("connect")?, (path,)).into_pyobject(py),
            None => (class.getattr("open")?, ()).into_pyobject(py),
        }
    }

    fn __repr__(&self) -> String {
        match &self.place {
            Place::Module => "<atomik.Atomik on the module>".into(),
            Place::Daemon(path) => format!("<atomik.Atomik on the daemon at {path:?}>"),
            Place::InProcess => "<atomik.Atomik in this process>".into(),
        }
    }
}

pub fn access(read_only: bool) -> Access {
    match read_only {
        true => Access::ReadOnly,
        false => Access::ReadWrite,
    }
}
