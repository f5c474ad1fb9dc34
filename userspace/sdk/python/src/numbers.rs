//! Integers and arrays of them for shared tables, which refuse what does not fit.

use crate::raw;
use pyo3::{
    buffer::PyUntypedBuffer,
    exceptions::{PyIndexError, PyOverflowError, PyTypeError, PyValueError},
    prelude::*,
    types::{PyBytes, PyDict, PyMemoryView},
};
use std::fmt::Display;

/// Extracts an integer, with `refusal` for one that is out of range.
#[inline(always)]
pub fn bounded<'py, T>(
    number: &Bound<'py, PyAny>,
    refusal: impl FnOnce(String) -> PyErr,
) -> PyResult<T>
where
    T: for<'a> FromPyObject<'a, 'py, Error = PyErr>,
{
    number.extract().map_err(|error: PyErr| {
        match error.is_instance_of::<PyOverflowError>(number.py()) {
            // Python refuses to print an integer of thousands of digits.
            true => refusal((number.str()).map_or("this".into(), |text| text.to_string())),
            false => error,
        }
    })
}

pub struct Addr(pub u32);

impl FromPyObject<'_, '_> for Addr {
    type Error = PyErr;

    #[inline]
    fn extract(addr: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let refusal = |addr| {
            PyIndexError::new_err(format!(
                "address {addr} is out of range: use 0 to one less than the table's length"
            ))
        };
        bounded(&addr, refusal).map(Self)
    }
}

/// A size or a mode.
pub struct Count(pub u32);

impl FromPyObject<'_, '_> for Count {
    type Error = PyErr;

    fn extract(count: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let refusal = |count| PyValueError::new_err(format!("{count} is negative or too large"));
        bounded(&count, refusal).map(Self)
    }
}

/// A state, a delta or a mask.
pub struct Word(pub u64);

fn not_a_word(number: impl Display) -> PyErr {
    PyOverflowError::new_err(format!(
        "{number} does not fit a context: use 0 to 2**64 - 1, or take its low bits with \
         `& (2**64 - 1)`"
    ))
}

impl FromPyObject<'_, '_> for Word {
    type Error = PyErr;

    #[inline]
    fn extract(word: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        bounded(&word, not_a_word).map(Self)
    }
}

/// Calls `read` with the bytes of a buffer's elements, in their order.
pub fn with_bytes<R>(
    memory: &Bound<'_, PyMemoryView>,
    read: impl FnOnce(&[u8]) -> R,
) -> PyResult<R> {
    let buffer = PyUntypedBuffer::get(memory).ok();
    match buffer.as_ref().and_then(raw::bytes_of) {
        Some(bytes) => Ok(read(bytes)),
        None => Ok(read(
            memory
                .call_method0("tobytes")?
                .cast::<PyBytes>()?
                .as_bytes(),
        )),
    }
}

/// Calls `apply` once with all the deltas of a buffer or an iterable, if each of them is valid.
pub fn with_deltas<R>(
    deltas: &Bound<'_, PyAny>,
    apply: impl FnOnce(&[u64]) -> PyResult<R>,
) -> PyResult<R> {
    let memory = match PyMemoryView::from(deltas) {
        Ok(memory) => memory,
        Err(error) if !error.is_instance_of::<PyTypeError>(deltas.py()) => return Err(error),
        Err(_) if deltas.is_instance_of::<PyDict>() => {
            return Err(PyTypeError::new_err(
                "a dict would give its keys as the deltas: pass a list or an array",
            ))
        }
        Err(_) => {
            let words = deltas.try_iter()?.map(|it| Ok(it?.extract::<Word>()?.0));
            return apply(&words.collect::<PyResult<Vec<_>>>()?);
        }
    };
    if is_masked(deltas)? {
        return Err(PyTypeError::new_err(
            "the buffer of a masked array has the hidden values too: pass its filled(0)",
        ));
    }
    let (signed, swapped) = element_type(&memory)?;
    with_bytes(&memory, |bytes| {
        let copy: Vec<_>;
        let words = match raw::words_of(bytes).filter(|_| !swapped) {
            Some(words) => words,
            None => {
                let native = |bytes: &[u8]| u64::from_ne_bytes(bytes.try_into().expect("8 bytes"));
                let mend = |word: u64| if swapped { word.swap_bytes() } else { word };
                copy = bytes.chunks_exact(8).map(native).map(mend).collect();
                &copy
            }
        };
        if signed && words.iter().fold(0, |all, word| all | word) >> 63 != 0 {
            let least = words.iter().map(|&word| word as i64).min();
            return Err(not_a_word(least.unwrap_or_default()));
        }
        apply(words)
    })?
}

fn is_masked(array: &Bound<'_, PyAny>) -> PyResult<bool> {
    Ok(array.get_type().name()? == "MaskedArray")
}

/// Whether a buffer's 64-bit integers are signed, and whether their bytes are in the other order.
fn element_type(memory: &Bound<'_, PyMemoryView>) -> PyResult<(bool, bool)> {
    let py = memory.py();
    let number = |name| memory.getattr(name)?.extract::<usize>();
    let format: String = memory.getattr(pyo3::intern!(py, "format"))?.extract()?;
    let code = format.trim_start_matches(['@', '=', '<', '>', '!']);
    if number(pyo3::intern!(py, "itemsize"))? != 8
        || !["Q", "L", "N", "q", "l", "n"].contains(&code)
    {
        return Err(PyTypeError::new_err(format!(
            "deltas must be 64-bit integers, not of format {format:?}: use array('Q') or numpy's \
             uint64, or for raw bytes memoryview(data).cast('Q')"
        )));
    }
    let dimensions = number(pyo3::intern!(py, "ndim"))?;
    if dimensions != 1 {
        return Err(PyValueError::new_err(format!(
            "an array of deltas must have one dimension, not {dimensions}: flatten it"
        )));
    }
    let swapped = match cfg!(target_endian = "little") {
        true => format.starts_with(['>', '!']),
        false => format.starts_with('<'),
    };
    Ok((code.starts_with(char::is_lowercase), swapped))
}

/// The one delta that does what all of `deltas` do.
pub fn combined(deltas: &[u64]) -> u64 {
    atomik::fold(raw::bytes_of_words(deltas)).to_le()
}
