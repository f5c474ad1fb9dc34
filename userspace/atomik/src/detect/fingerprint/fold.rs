//! The plain XOR fold.

use std::io::{self, Read};

/// The words of one turn of the loop: enough independent vectors to keep up with the loads.
const LANES: usize = 16;

/// The XOR of the little-endian 8-byte words of `bytes`, the last padded with zeros, as
/// `atomik-core` computes it.
///
/// This is for interchange. It is blind to exchanged words, to the same bits flipped in two words,
/// to a word added twice and to trailing zeros. [`Fingerprint`](crate::Fingerprint) sees them all.
///
/// ```
/// assert_eq!(atomik::fold(b"abc"), 0x636261);
/// assert_eq!(atomik::fold(b"first...second.."), atomik::fold(b"second..first..."));
/// ```
pub fn fold(bytes: &[u8]) -> u64 {
    // A load that spans two cache lines costs two.
    let (head, rest) = bytes.split_at(bytes.as_ptr().align_offset(64).min(bytes.len()));
    fold_words(head) ^ fold_vectors(rest).rotate_left(8 * head.len() as u32)
}

/// The [`fold`] of all that `reader` gives.
///
/// ```
/// assert_eq!(atomik::fold_reader(&b"abc"[..])?, 0x636261);
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn fold_reader(reader: impl Read) -> io::Result<u64> {
    super::xor_chunks(reader, |_, chunk| fold(chunk))
}

#[inline(always)]
fn word(bytes: &[u8]) -> u64 {
    let mut padded = [0; 8];
    padded[..bytes.len()].copy_from_slice(bytes);
    u64::from_le_bytes(padded)
}

fn fold_words(bytes: &[u8]) -> u64 {
    let words = bytes.chunks_exact(8);
    let tail = word(words.remainder());
    words.fold(tail, |all, bytes| all ^ word(bytes))
}

fn fold_vectors(bytes: &[u8]) -> u64 {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        /// # Safety
        ///
        /// The CPU has AVX2.
        #[target_feature(enable = "avx2")]
        unsafe fn with_avx2(bytes: &[u8]) -> u64 {
            fold_lanes(bytes)
        }
        // SAFETY: The CPU has AVX2.
        return unsafe { with_avx2(bytes) };
    }
    fold_lanes(bytes)
}

/// The compiler turns this into whichever vectors its caller may use.
#[inline(always)]
fn fold_lanes(bytes: &[u8]) -> u64 {
    let (blocks, mut lanes) = (bytes.chunks_exact(8 * LANES), [0; LANES]);
    let tail = fold_words(blocks.remainder());
    for block in blocks {
        for (lane, bytes) in lanes.iter_mut().zip(block.chunks_exact(8)) {
            *lane ^= word(bytes);
        }
    }
    lanes.iter().fold(tail, |all, lane| all ^ lane)
}
