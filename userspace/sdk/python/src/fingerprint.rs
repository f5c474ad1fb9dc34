//! Fingerprints of anything that has the buffer protocol.

use crate::{
    bits::{checked_width, Bits},
    numbers::with_bytes,
};
use pyo3::{
    exceptions::PyTypeError,
    prelude::*,
    types::{PyBytes, PyMemoryView},
};

/// Less than this takes no longer than handing over the GIL.
const LARGE: usize = 1 << 20;

fn reduce<R: Send>(data: &Bound<'_, PyAny>, how: impl Fn(&[u8]) -> R + Sync) -> PyResult<R> {
    let run = |bytes: &[u8]| match bytes.len() < LARGE {
        true => how(bytes),
        false => data.py().detach(|| how(bytes)),
    };
    if let Ok(bytes) = data.cast::<PyBytes>() {
        return Ok(run(bytes.as_bytes()));
    }
    let memory = PyMemoryView::from(data)?;
    let format: String = memory
        .getattr(pyo3::intern!(data.py(), "format"))?
        .extract()?;
    // The names of a structure's fields stand between colons.
    if format.split(':').step_by(2).any(|it| it.contains('O')) {
        return Err(PyTypeError::new_err(
            "the array holds the addresses of objects, not their contents: convert it to numbers \
             or bytes",
        ));
    }
    with_bytes(&memory, run)
}

#[pyfunction]
pub fn fingerprint(data: &Bound<'_, PyAny>) -> PyResult<u64> {
    reduce(data, |bytes| atomik::Fingerprint::of(bytes).0)
}

#[pyfunction]
#[pyo3(signature = (data, width = 64))]
pub fn fold<'py>(data: &Bound<'py, PyAny>, width: i64) -> PyResult<Bound<'py, PyAny>> {
    let width = checked_width(width)?;
    let size = (width / 8).max(1);
    let word = reduce(data, |bytes| {
        // Words that divide 8 bytes can be folded as those first.
        let folded = (8 % size == 0).then(|| atomik::fold(bytes).to_le_bytes());
        let bytes = folded.as_ref().map_or(bytes, |folded| folded);
        let mut word = vec![0; size.min(bytes.len())];
        for chunk in bytes.chunks(size) {
            word.iter_mut().zip(chunk).for_each(|(all, it)| *all ^= it);
        }
        word
    })?;
    Bits::from_bytes(&word).cut(width).to_python(data.py())
}
