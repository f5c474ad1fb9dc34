//! Finding the bytes that give a row its shape, 64 at a time.

const BLOCK: usize = 64;

/// A bit for each byte of `block` that is one of `wanted`.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn marks<const N: usize>(block: &[u8; BLOCK], wanted: [u8; N]) -> u64 {
    use std::arch::x86_64::*;
    block.chunks_exact(16).rev().fold(0, |bits, chunk| {
        // SAFETY: Every x86-64 has SSE2, and the load is of the chunk's 16 bytes.
        let found = unsafe {
            let bytes = _mm_loadu_si128(chunk.as_ptr().cast());
            let mut any = _mm_setzero_si128();
            for byte in wanted {
                any = _mm_or_si128(any, _mm_cmpeq_epi8(bytes, _mm_set1_epi8(byte as i8)));
            }
            _mm_movemask_epi8(any)
        };
        (bits << 16) | found as u64
    })
}

#[cfg(not(target_arch = "x86_64"))]
use portable_marks as marks;

#[cfg(any(test, not(target_arch = "x86_64")))]
fn portable_marks<const N: usize>(block: &[u8; BLOCK], wanted: [u8; N]) -> u64 {
    (block.iter().rev()).fold(0, |bits, byte| {
        (bits << 1) | u64::from(wanted.contains(byte))
    })
}

/// The place and value of each wanted byte.
pub struct Marks<'a, const N: usize> {
    bytes: &'a [u8],
    wanted: [u8; N],
    /// The end of the block that `bits` is of.
    scanned: usize,
    bits: u64,
}

impl<'a, const N: usize> Marks<'a, N> {
    #[inline]
    pub fn new(bytes: &'a [u8], wanted: [u8; N]) -> Self {
        Self {
            bytes,
            wanted,
            scanned: 0,
            bits: 0,
        }
    }
}

impl<const N: usize> Iterator for Marks<'_, N> {
    type Item = (usize, u8);

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        while self.bits == 0 {
            let rest = self.bytes.get(self.scanned..)?;
            self.bits = match rest.first_chunk() {
                Some(block) => marks(block, self.wanted),
                None => last_marks(rest, self.wanted),
            };
            self.scanned += BLOCK;
        }
        let at = self.scanned - BLOCK + self.bits.trailing_zeros() as usize;
        self.bits &= self.bits - 1;
        Some((at, self.bytes[at]))
    }
}

/// Fills the start of `places` with the place of each wanted byte, and returns how many they are.
pub fn list<const N: usize>(bytes: &[u8], wanted: [u8; N], places: &mut Vec<u32>) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("popcnt")
    {
        #[target_feature(enable = "avx2,bmi1,popcnt")]
        unsafe fn wide<const N: usize>(
            bytes: &[u8],
            wanted: [u8; N],
            places: &mut Vec<u32>,
        ) -> usize {
            list_on_any_cpu(bytes, wanted, places)
        }
        // SAFETY: This CPU has the features that the function is compiled for.
        return unsafe { wide(bytes, wanted, places) };
    }
    list_on_any_cpu(bytes, wanted, places)
}

/// A block's places are written in groups, past their end too, so that few branches depend on them.
#[inline(always)]
fn list_on_any_cpu<const N: usize>(bytes: &[u8], wanted: [u8; N], places: &mut Vec<u32>) -> usize {
    const GROUP: usize = 12;
    let mut count = 0;
    for (index, block) in bytes.chunks(BLOCK).enumerate() {
        let mut bits = match block.first_chunk() {
            Some(block) => marks(block, wanted),
            None => last_marks(block, wanted),
        };
        if places.len() < count + BLOCK + GROUP {
            places.resize(2 * (count + BLOCK), 0);
        }
        let mut at = count;
        count += bits.count_ones() as usize;
        while at < count {
            for place in &mut places[at..at + GROUP] {
                *place = (index * BLOCK) as u32 + bits.trailing_zeros();
                bits &= bits.wrapping_sub(1);
            }
            at += GROUP;
        }
    }
    count
}

#[cold]
fn last_marks<const N: usize>(rest: &[u8], wanted: [u8; N]) -> u64 {
    let mut block = [0; BLOCK];
    block[..rest.len()].copy_from_slice(rest);
    marks(&block, wanted) & ((1 << rest.len()) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_marked_or_not_in_every_place() {
        let wanted = *b"\0;\"\n";
        for (byte, at) in (0..=255).flat_map(|byte| (0..150).map(move |at| (byte, at))) {
            let mut bytes = [b'x'; 150];
            bytes[at] = byte;
            let expected = wanted.contains(&byte).then_some((at, byte));
            assert!(Marks::new(&bytes, wanted).eq(expected), "{byte} at {at}");
            let mut places = Vec::new();
            let count = list(&bytes, wanted, &mut places);
            assert!(places[..count]
                .iter()
                .map(|&at| at as usize)
                .eq(expected.map(|it| it.0)));
            let block = bytes.first_chunk().unwrap();
            assert_eq!(portable_marks(block, wanted), marks(block, wanted));
        }
    }
}
