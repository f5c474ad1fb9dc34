//! `Batch`: operations that are applied at one instant.

use crate::{
    numbers::{Addr, Word},
    raw::Guarded,
};
use atomik::Action;
use pyo3::prelude::*;

#[pyclass(module = "atomik", frozen)]
pub struct Batch(pub Guarded<atomik::Batch>);

type This<'py> = Bound<'py, Batch>;

fn add(this: This<'_>, addr: Addr, action: Action) -> This<'_> {
    (this.get().0).with(this.py(), |batch| _ = batch.add(addr.0, action));
    this
}

#[pymethods]
impl Batch {
    #[new]
    fn new() -> Self {
        Self(Guarded::default())
    }

    fn load(this: Bound<'_, Self>, addr: Addr, state: Word) -> This<'_> {
        add(this, addr, Action::Load(state.0))
    }

    fn accum(this: Bound<'_, Self>, addr: Addr, delta: Word) -> This<'_> {
        add(this, addr, Action::Accum(delta.0))
    }

    fn read(this: Bound<'_, Self>, addr: Addr) -> This<'_> {
        add(this, addr, Action::Read)
    }

    fn swap(this: Bound<'_, Self>, addr: Addr) -> This<'_> {
        add(this, addr, Action::Swap)
    }

    fn exchange(this: Bound<'_, Self>, addr: Addr, state: Word) -> This<'_> {
        add(this, addr, Action::Exchange(state.0))
    }

    fn accumulator(this: Bound<'_, Self>, addr: Addr) -> This<'_> {
        add(this, addr, Action::Accumulator)
    }

    fn expect(this: Bound<'_, Self>, addr: Addr, state: Word) -> This<'_> {
        add(this, addr, Action::Expect(state.0))
    }

    fn __len__(&self, py: Python<'_>) -> usize {
        self.0.with(py, |batch| batch.len())
    }
}
