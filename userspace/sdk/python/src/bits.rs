//! Values of any width.

use crate::raw;
use pyo3::{
    exceptions::PyValueError,
    prelude::*,
    types::{PyBytes, PyInt},
};
use std::fmt::Write;

/// A number from 0. The last word of `high` is not 0.
#[derive(Clone, Default, PartialEq)]
pub struct Bits {
    low: u64,
    high: Vec<u64>,
}

#[inline(always)]
pub fn mask(width: usize) -> u64 {
    u64::MAX >> (64 - width.min(64))
}

pub fn checked_width(width: i64) -> PyResult<usize> {
    (usize::try_from(width).ok().filter(|&width| width > 0))
        .ok_or_else(|| PyValueError::new_err(format!("width must be >= 1, got {width}")))
}

impl Bits {
    pub fn narrow(low: u64) -> Self {
        let high = Vec::new();
        Self { low, high }
    }

    /// From little-endian bytes.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let word =
            |bytes: &[u8]| (bytes.iter().rev()).fold(0, |all, &it| (all << 8) | u64::from(it));
        let mut words = bytes.chunks(8).map(word);
        let mut bits = Self {
            low: words.next().unwrap_or(0),
            high: words.collect(),
        };
        bits.trim();
        bits
    }

    fn trim(&mut self) {
        while self.high.last() == Some(&0) {
            self.high.pop();
        }
    }

    /// The low `width` bits.
    pub fn cut(mut self, width: usize) -> Self {
        let high_words = (width - 1) / 64;
        self.low &= mask(width);
        self.high.truncate(high_words);
        if let Some(top) = self.high.get_mut(high_words.wrapping_sub(1)) {
            *top &= mask(width - 64 * high_words);
        }
        self.trim();
        self
    }

    /// The low `width` bits of any integer, negative ones included.
    #[inline(always)]
    pub fn of(number: &Bound<'_, PyAny>, width: usize) -> PyResult<Self> {
        match width {
            ..=64 => Ok(Self::narrow(raw::low_bits(number)? & mask(width))),
            _ => Self::of_wide(number, width),
        }
    }

    fn of_wide(number: &Bound<'_, PyAny>, width: usize) -> PyResult<Self> {
        let py = number.py();
        let number = py.import("operator")?.call_method1("index", (number,))?;
        let low = number.bitand(PyInt::new(py, 1).lshift(width)?.sub(1)?)?;
        let bytes = low.call_method1("to_bytes", (width.div_ceil(8), "little"))?;
        Ok(Self::from_bytes(bytes.cast::<PyBytes>()?.as_bytes()))
    }

    pub fn to_python<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        if self.high.is_empty() {
            return Ok(PyInt::new(py, self.low).into_any());
        }
        let words = [&self.low].into_iter().chain(&self.high);
        let bytes: Vec<_> = words.flat_map(|word| word.to_le_bytes()).collect();
        (py.get_type::<PyInt>()).call_method1("from_bytes", (PyBytes::new(py, &bytes), "little"))
    }

    #[inline(always)]
    pub fn xor(&mut self, other: &Self) {
        self.low ^= other.low;
        if !other.high.is_empty() {
            self.xor_high(&other.high);
        }
    }

    fn xor_high(&mut self, other: &[u64]) {
        self.high.resize(self.high.len().max(other.len()), 0);
        (self.high.iter_mut().zip(other)).for_each(|(own, other)| *own ^= other);
        self.trim();
    }

    pub fn is_zero(&self) -> bool {
        self.low == 0 && self.high.is_empty()
    }

    pub fn hex(&self, width: usize) -> String {
        let mut digits = String::new();
        for word in self.high.iter().rev().chain([&self.low]) {
            let _ = write!(digits, "{word:016x}");
        }
        let digits = digits.trim_start_matches('0');
        format!("0x{}{digits}", "0".repeat(width.div_ceil(4) - digits.len()))
    }
}
