// SPDX-License-Identifier: GPL-2.0

//! The kernel's xxHash and its random numbers.

use kernel::{bindings, prelude::*};

extern "C" {
    // `<linux/xxhash.h>`
    fn xxh64(input: *const c_void, length: usize, seed: u64) -> u64;
}

pub(crate) fn hash(words: &[u64], seed: u64) -> u64 {
    // SAFETY: It reads that many bytes, all of them within the slice.
    unsafe { xxh64(words.as_ptr().cast(), size_of_val(words), seed) }
}

pub(crate) fn random() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { bindings::get_random_u64() }
}
