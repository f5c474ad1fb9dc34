//! Finding the bytes that give a row its shape, 64 at a time.

const BLOCK: usize = 64;

/// A bit for each byte of `block` that is `separator`, a quote or a line end.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn marks(block: &[u8; BLOCK], separator: u8) -> u64 {
    use std::arch::x86_64::*;
    block.chunks_exact(16).rev().fold(0, |bits, chunk| {
        // SAFETY: Every x86-64 has SSE2, and the load is of the chunk's 16 bytes.
        let found = unsafe {
            let bytes = _mm_loadu_si128(chunk.as_ptr().cast());
            let equal = |byte: u8| _mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8));
            let line_ends = _mm_or_si128(equal(b'\n'), equal(b'\r'));
            let others = _mm_or_si128(equal(separator), equal(b'"'));
            _mm_movemask_epi8(_mm_or_si128(line_ends, others))
        };
        (bits << 16) | found as u64
    })
}

#[cfg(not(target_arch = "x86_64"))]
use portable_marks as marks;

#[cfg(any(test, not(target_arch = "x86_64")))]
fn portable_marks(block: &[u8; BLOCK], separator: u8) -> u64 {
    let is_mark = |byte: &u8| u64::from([separator, b'"', b'\n', b'\r'].contains(byte));
    (block.iter().rev()).fold(0, |bits, byte| (bits << 1) | is_mark(byte))
}

/// The place and value of each separator, quote and line end in some bytes.
pub struct Marks<'a> {
    bytes: &'a [u8],
    separator: u8,
    /// The end of the block that `bits` is of.
    scanned: usize,
    bits: u64,
}

impl<'a> Marks<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], separator: u8) -> Self {
        Self {
            bytes,
            separator,
            scanned: 0,
            bits: 0,
        }
    }
}

impl Iterator for Marks<'_> {
    type Item = (usize, u8);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        while self.bits == 0 {
            let rest = self.bytes.get(self.scanned..)?;
            self.bits = match rest.first_chunk() {
                Some(block) => marks(block, self.separator),
                None => last_marks(rest, self.separator),
            };
            self.scanned += BLOCK;
        }
        let at = self.scanned - BLOCK + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        Some((at, self.bytes[at]))
    }
}

#[cold]
fn last_marks(rest: &[u8], separator: u8) -> u64 {
    let mut block = [!separator; BLOCK];
    block[..rest.len()].copy_from_slice(rest);
    marks(&block, separator)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_marked_or_not_in_every_place() {
        for (byte, at) in (0..=255).flat_map(|byte| (0..150).map(move |at| (byte, at))) {
            let mut bytes = [b'x'; 150];
            bytes[at] = byte;
            let expected = b";\"\r\n".contains(&byte).then_some((at, byte));
            assert!(Marks::new(&bytes, b';').eq(expected), "{byte} at {at}");
            let block = bytes.first_chunk().unwrap();
            assert_eq!(portable_marks(block, b';'), marks(block, b';'));
        }
    }
}
