// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The keyed hash of memory fingerprints.
//!
//! It is NH, the hash inside UMAC, on 64-bit words, cut to 64 bits by multiply-shift. Both are
//! universal: for any two different inputs of one length that were chosen without the key, at
//! most one key in 2^62 gives them the same hash. A seed does not do that for xxHash.

/// How many random words a key for inputs of up to `words` words has.
pub(crate) const fn key_words(words: usize) -> usize {
    2 + words.next_multiple_of(2)
}

/// Hashes an input that is given as pairs of words; an odd last word is paired with 0.
#[inline(always)]
pub(crate) fn hash(key: &[u64], pairs: impl Iterator<Item = [u64; 2]>) -> u64 {
    let mut key = key.chunks_exact(2).map(|pair| [pair[0], pair[1]]);
    let [high, low] = key.next().unwrap_or_default().map(u128::from);
    let sum = pairs.zip(key).fold(0u128, |sum, (pair, key)| {
        let [a, b] = [0, 1].map(|n| u128::from(pair[n].wrapping_add(key[n])));
        sum.wrapping_add(a.wrapping_mul(b))
    });
    (sum.wrapping_mul((high << 64) | low | 1) >> 64) as u64
}
