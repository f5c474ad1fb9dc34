//! All that is unsafe: data that the GIL guards, and what PyO3 has no safe way to ask.

use pyo3::{buffer::PyUntypedBuffer, ffi, prelude::*};
use std::{
    cell::RefCell,
    os::fd::{BorrowedFd, OwnedFd, RawFd},
    slice,
};

// An object's header is larger where there is no GIL.
const _: () = assert!(
    size_of::<ffi::PyObject>() <= 2 * size_of::<usize>(),
    "atomik cannot be built for free-threaded Python: use an interpreter with the GIL"
);

/// Data that only the holder of the GIL can reach, at no cost in atomic instructions.
#[derive(Default)]
pub struct Guarded<T>(RefCell<T>);

// SAFETY: `with` takes a proof of the GIL. If its closure let the GIL go, the next thread to come
// would find the cell borrowed, and panic.
unsafe impl<T: Send> Sync for Guarded<T> {}

impl<T> Guarded<T> {
    pub fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }

    /// No other thread runs meanwhile, since `action` must run no Python code.
    #[inline(always)]
    pub fn with<R>(&self, _py: Python<'_>, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.0.borrow_mut())
    }
}

/// `number & (2**64 - 1)`.
#[inline(always)]
pub fn low_bits(number: &Bound<'_, PyAny>) -> PyResult<u64> {
    // SAFETY: The object is alive, and this thread is attached.
    match unsafe { ffi::PyLong_AsUnsignedLongLongMask(number.as_ptr()) } {
        u64::MAX => PyErr::take(number.py()).map_or(Ok(u64::MAX), Err),
        bits => Ok(bits),
    }
}

/// The memory of a buffer, if it is one run in the order of its elements.
pub fn bytes_of(buffer: &PyUntypedBuffer) -> Option<&[u8]> {
    buffer.is_c_contiguous().then(|| match buffer.len_bytes() {
        0 => &[][..],
        // SAFETY: The exporter keeps that much memory in place until the buffer is released. It is
        // only read as numbers, so a write by someone else meanwhile can change only the result.
        len => unsafe { slice::from_raw_parts(buffer.buf_ptr().cast(), len) },
    })
}

/// `bytes` as words, if they are aligned.
pub fn words_of(bytes: &[u8]) -> Option<&[u64]> {
    // SAFETY: Any 8 bytes are a `u64`.
    match unsafe { bytes.align_to() } {
        ([], words, []) => Some(words),
        _ => None,
    }
}

pub fn bytes_of_words(words: &[u64]) -> &[u8] {
    // SAFETY: A `u64` has no padding.
    unsafe { slice::from_raw_parts(words.as_ptr().cast(), size_of_val(words)) }
}

/// A descriptor of our own for a Python file.
pub fn duplicate(file: &Bound<'_, PyAny>) -> PyResult<OwnedFd> {
    let fd = file.call_method0("fileno")?.extract::<u32>()? as RawFd;
    // SAFETY: The file is open, and no Python code runs that could close it.
    Ok(unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned()?)
}
