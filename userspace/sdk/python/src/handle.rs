//! What a Python object holds of the library: something that can be closed while other threads use
//! it, and that a new process opens again for itself.

use crate::raw::Guarded;
use atomik::bindings::Unforked;
use pyo3::{exceptions::PyValueError, prelude::*};
use std::{mem, ops::Deref, sync::Arc};

enum Slot<T> {
    Unopened,
    Open(Held<T>),
    Closed,
}

pub struct Handle<T> {
    what: &'static str,
    slot: Guarded<Slot<T>>,
}

/// Keeps the value open for as long as a call uses it.
pub struct Held<T>(Arc<Unforked<T>>);

impl<T> Held<T> {
    pub fn new(value: T) -> Self {
        Self(Arc::new(Unforked::new(value)))
    }
}

impl<T> Clone for Held<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Deref for Held<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        (self.0.get()).expect("the process forked in the middle of a call")
    }
}

impl<T> Handle<T> {
    /// With no value, the first use opens one.
    pub fn new(what: &'static str, value: Option<Held<T>>) -> Self {
        let slot = Guarded::new(value.map_or(Slot::Unopened, Slot::Open));
        Self { what, slot }
    }

    /// `open` is called if this process has not opened the value yet.
    #[inline]
    pub fn get(&self, py: Python<'_>, open: impl FnOnce() -> PyResult<T>) -> PyResult<Held<T>> {
        if let Some(held) = self.look(py)? {
            return Ok(held);
        }
        let new = Held::new(open()?);
        // Another thread may have opened or closed it meanwhile.
        Ok(self.look(py)?.unwrap_or_else(|| {
            self.put(py, Slot::Open(new.clone()));
            new
        }))
    }

    #[inline]
    fn look(&self, py: Python<'_>) -> PyResult<Option<Held<T>>> {
        self.slot.with(py, |slot| match slot {
            Slot::Open(held) if held.0.get().is_some() => Ok(Some(held.clone())),
            Slot::Closed => Err(PyValueError::new_err(format!(
                "the {} is closed: open it again",
                self.what
            ))),
            _ => Ok(None),
        })
    }

    fn put(&self, py: Python<'_>, new: Slot<T>) {
        drop(self.slot.with(py, |slot| mem::replace(slot, new)));
    }

    pub fn close(&self, py: Python<'_>) {
        self.put(py, Slot::Closed);
    }
}
