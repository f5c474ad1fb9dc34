//! `atomik-core`'s context and table: of any width, and private to the process.
//!
//! A method first converts its arguments, which can run Python code, and then changes the state in
//! one step that runs none. Under the GIL, that makes it atomic.

use crate::{
    bits::{checked_width, mask, Bits},
    numbers::{bounded, combined, with_deltas},
    raw::Guarded,
};
use pyo3::{
    exceptions::{PyIndexError, PyValueError},
    prelude::*,
    types::{PyDict, PyTuple, PyType},
};
use std::{mem, sync::Arc};

const MAX_CONTEXTS: i64 = 1 << 24;

#[derive(Clone)]
struct State {
    width: usize,
    reference: Bits,
    accumulator: Bits,
    count: i64,
}

impl State {
    fn new(width: usize, reference: Bits) -> Self {
        Self {
            width,
            reference,
            accumulator: Bits::default(),
            count: 0,
        }
    }

    #[inline(always)]
    fn accum(&mut self, delta: &Bits, count: i64) {
        self.accumulator.xor(delta);
        self.count = self.count.wrapping_add(count);
    }

    fn read(&self) -> Bits {
        let mut state = self.reference.clone();
        state.xor(&self.accumulator);
        state
    }

    fn swap(&mut self, reference: Option<Bits>) -> Bits {
        let state = self.read();
        *self = Self::new(self.width, reference.unwrap_or_else(|| state.clone()));
        state
    }
}

#[pyclass(module = "atomik", frozen, subclass)]
pub struct AtomikContext(Guarded<State>);

impl AtomikContext {
    fn holding(state: State) -> Self {
        Self(Guarded::new(state))
    }

    fn state(&self, py: Python<'_>) -> State {
        self.0.with(py, |state| state.clone())
    }

    #[inline(always)]
    fn bits(&self, number: &Bound<'_, PyAny>) -> PyResult<Bits> {
        Bits::of(number, self.width(number.py()))
    }
}

#[pymethods]
impl AtomikContext {
    /// The arguments are for `__init__`, which a subclass may replace.
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(width=64, initial_state=0)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self::holding(State::new(64, Bits::default()))
    }

    #[pyo3(signature = (width = 64, initial_state = None))]
    fn __init__(
        &self,
        py: Python<'_>,
        width: i64,
        initial_state: Option<&Bound<'_, PyAny>>,
    ) -> PyResult<()> {
        let width = checked_width(width)?;
        let reference = initial_state.map(|it| Bits::of(it, width)).transpose()?;
        let new = State::new(width, reference.unwrap_or_default());
        self.0.with(py, |state| *state = new);
        Ok(())
    }

    fn load(&self, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let bits = self.bits(value)?;
        (self.0).with(value.py(), |state| *state = State::new(state.width, bits));
        Ok(())
    }

    #[inline(always)]
    fn accum(&self, delta: &Bound<'_, PyAny>) -> PyResult<()> {
        let bits = self.bits(delta)?;
        self.0.with(delta.py(), |state| state.accum(&bits, 1));
        Ok(())
    }

    fn accum_many(&self, deltas: &Bound<'_, PyAny>) -> PyResult<()> {
        let (all, count) = with_deltas(deltas, |words| Ok((combined(words), words.len())))?;
        self.0.with(deltas.py(), |state| {
            state.accum(&Bits::narrow(all & mask(state.width)), count as i64);
        });
        Ok(())
    }

    fn read<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.0.with(py, |state| state.read()).to_python(py)
    }

    #[pyo3(signature = (new_reference = None))]
    fn swap<'py>(
        &self,
        py: Python<'py>,
        new_reference: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let reference = new_reference.map(|it| self.bits(it)).transpose()?;
        self.0.with(py, |state| state.swap(reference)).to_python(py)
    }

    fn rollback(&self, delta: &Bound<'_, PyAny>) -> PyResult<()> {
        self.accum(delta)
    }

    fn merge(&self, py: Python<'_>, other: &Self) {
        let other = other.state(py);
        self.0.with(py, |state| {
            state.accum(&other.accumulator.cut(state.width), other.count);
        });
    }

    #[getter]
    fn reference<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.state(py).reference.to_python(py)
    }

    #[getter]
    fn accumulator<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        self.state(py).accumulator.to_python(py)
    }

    #[getter]
    fn is_clean(&self, py: Python<'_>) -> bool {
        self.0.with(py, |state| state.accumulator.is_zero())
    }

    #[getter]
    fn delta_count(&self, py: Python<'_>) -> i64 {
        self.0.with(py, |state| state.count)
    }

    #[getter]
    #[inline(always)]
    fn width(&self, py: Python<'_>) -> usize {
        self.0.with(py, |state| state.width)
    }

    fn snapshot<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let (state, snapshot) = (self.state(py), PyDict::new(py));
        snapshot.set_item("width", state.width)?;
        snapshot.set_item("reference", state.reference.to_python(py)?)?;
        snapshot.set_item("accumulator", state.accumulator.to_python(py)?)?;
        snapshot.set_item("state", state.read().to_python(py)?)?;
        snapshot.set_item("delta_count", state.count)?;
        Ok(snapshot)
    }

    #[classmethod]
    fn from_snapshot<'py>(
        class: &Bound<'py, PyType>,
        snap: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, Self>> {
        let width = checked_width(snap.get_item("width")?.extract()?)?;
        let new = State {
            width,
            reference: Bits::of(&snap.get_item("reference")?, width)?,
            accumulator: Bits::of(&snap.get_item("accumulator")?, width)?,
            count: snap.call_method1("get", ("delta_count", 0))?.extract()?,
        };
        let context = class
            .call_method1("__new__", (class,))?
            .cast_into::<Self>()?;
        context.get().0.with(snap.py(), |state| *state = new);
        Ok(context)
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyTuple>> {
        let py = this.py();
        let maker = this.get_type().getattr("from_snapshot")?;
        let attributes = this.getattr_opt("__dict__")?;
        (maker, (this.get().snapshot(py)?,), attributes).into_pyobject(py)
    }

    fn __enter__(this: Py<Self>) -> Py<Self> {
        this
    }

    #[pyo3(signature = (*_exception))]
    fn __exit__(&self, py: Python<'_>, _exception: &Bound<'_, PyTuple>) {
        self.0.with(py, |state| state.swap(Some(Bits::default())));
    }

    fn __eq__(&self, py: Python<'_>, other: &Self) -> bool {
        let [own, other] = [self, other].map(|it| it.state(py));
        own.width == other.width && own.read() == other.read()
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let state = self.state(py);
        let [all, reference, accumulator] =
            [&state.read(), &state.reference, &state.accumulator].map(|it| it.hex(state.width));
        let count = state.count;
        format!("AtomikContext(state={all}, ref={reference}, acc={accumulator}, deltas={count})")
    }
}

type Contexts = Arc<[Py<AtomikContext>]>;

/// Its contexts hold no reference to anything, so it can be in no cycle. Until `__init__`, it has
/// none.
#[pyclass(module = "atomik", frozen, subclass)]
pub struct AtomikTable(Guarded<Contexts>);

impl AtomikTable {
    fn contexts(&self, py: Python<'_>) -> Contexts {
        self.0.with(py, |contexts| contexts.clone())
    }

    fn replace(&self, py: Python<'_>, new: Contexts) {
        drop(self.0.with(py, |contexts| mem::replace(contexts, new)));
    }
}

#[pymethods]
impl AtomikTable {
    #[new]
    #[pyo3(signature = (*_args, **_kwargs), text_signature = "(num_contexts=256, width=64)")]
    fn new(_args: &Bound<'_, PyTuple>, _kwargs: Option<&Bound<'_, PyDict>>) -> Self {
        Self(Guarded::default())
    }

    #[pyo3(signature = (num_contexts = 256, width = 64))]
    fn __init__(&self, py: Python<'_>, num_contexts: i64, width: i64) -> PyResult<()> {
        if !(1..=MAX_CONTEXTS).contains(&num_contexts) {
            return Err(PyValueError::new_err(format!(
                "num_contexts must be >= 1 and <= {MAX_CONTEXTS}, got {num_contexts}"
            )));
        }
        let blank = State::new(checked_width(width)?, Bits::default());
        let contexts =
            (0..num_contexts).map(|_| Py::new(py, AtomikContext::holding(blank.clone())));
        self.replace(py, contexts.collect::<PyResult<_>>()?);
        Ok(())
    }

    #[inline(always)]
    fn context<'py>(&self, addr: &Bound<'py, PyAny>) -> PyResult<Bound<'py, AtomikContext>> {
        let py = addr.py();
        let refusal = |addr: String| {
            let last = self.num_contexts(py).saturating_sub(1);
            PyIndexError::new_err(format!("address {addr} out of range [0, {last}]"))
        };
        let index: isize = bounded(addr, refusal)?;
        let find = |all: &mut Contexts| Some(all.get(index as usize)?.bind(py).clone());
        (self.0.with(py, find)).ok_or_else(|| refusal(index.to_string()))
    }

    fn load(&self, addr: &Bound<'_, PyAny>, initial_state: &Bound<'_, PyAny>) -> PyResult<()> {
        self.context(addr)?.get().load(initial_state)
    }

    fn accum(&self, addr: &Bound<'_, PyAny>, delta: &Bound<'_, PyAny>) -> PyResult<()> {
        self.context(addr)?.get().accum(delta)
    }

    fn read<'py>(&self, addr: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyAny>> {
        self.context(addr)?.get().read(addr.py())
    }

    #[pyo3(signature = (addr, new_reference = None))]
    fn swap<'py>(
        &self,
        addr: &Bound<'py, PyAny>,
        new_reference: Option<&Bound<'py, PyAny>>,
    ) -> PyResult<Bound<'py, PyAny>> {
        self.context(addr)?.get().swap(addr.py(), new_reference)
    }

    fn batch_accum(&self, deltas: &Bound<'_, PyAny>) -> PyResult<()> {
        let mut checked = Vec::new();
        for item in deltas.call_method0("items")?.try_iter()? {
            let (addr, delta): (Bound<'_, PyAny>, Bound<'_, PyAny>) = item?.extract()?;
            let context = self.context(&addr)?;
            checked.push((context.get().bits(&delta)?, context));
        }
        for (delta, context) in &checked {
            (context.get().0).with(deltas.py(), |state| state.accum(delta, 1));
        }
        Ok(())
    }

    fn snapshot<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        let read = |context: &Py<AtomikContext>| context.get().0.with(py, |state| state.read());
        let contexts = self.contexts(py);
        let states = contexts.iter().map(read).enumerate();
        let states: Vec<_> = states.filter(|(_, state)| !state.is_zero()).collect();
        let snapshot = PyDict::new(py);
        for (addr, state) in states {
            snapshot.set_item(addr, state.to_python(py)?)?;
        }
        Ok(snapshot)
    }

    #[getter]
    fn num_contexts(&self, py: Python<'_>) -> usize {
        self.0.with(py, |contexts| contexts.len())
    }

    #[getter]
    fn width(&self, py: Python<'_>) -> usize {
        (self.contexts(py).first()).map_or(0, |context| context.get().width(py))
    }

    /// Copies of the contexts, from one instant, and the attributes of a subclass.
    fn __getstate__<'py>(this: &Bound<'py, Self>) -> PyResult<Bound<'py, PyTuple>> {
        let (py, contexts) = (this.py(), this.get().contexts(this.py()));
        let copy = |context: &Py<AtomikContext>| AtomikContext::holding(context.get().state(py));
        let copies: Vec<_> = contexts.iter().map(copy).collect();
        (copies, this.getattr_opt("__dict__")?).into_pyobject(py)
    }

    fn __setstate__(
        this: &Bound<'_, Self>,
        state: (Vec<Py<AtomikContext>>, Option<Bound<'_, PyAny>>),
    ) -> PyResult<()> {
        this.get().replace(this.py(), state.0.into());
        if let Some(attributes) = state.1 {
            (this.getattr("__dict__")?).call_method1("update", (attributes,))?;
        }
        Ok(())
    }

    fn __repr__(&self, py: Python<'_>) -> String {
        let used = |state: &mut State| !(state.reference.is_zero() && state.accumulator.is_zero());
        let all = self.contexts(py);
        let active = all.iter().filter(|it| it.get().0.with(py, used)).count();
        let (contexts, width) = (all.len(), self.width(py));
        format!("AtomikTable(contexts={contexts}, width={width}, active={active})")
    }
}
