//! The cells of the invertible Bloom lookup table, and a row's place in them.

use super::row::{Key, Row, KEY_BYTES, LONG};
use twox_hash::XxHash3_128;

/// A row goes into one cell of each of this many equal parts.
pub(super) const PARTS: usize = 4;
/// Five of the key, the hash of the fields, and a check with the key's length in its low bits.
pub(super) const WORDS: usize = 7;
const LENGTH_BITS: u64 = 0x3F;

/// Counts are modulo 4, the least that tells a row on one side from a row on the other.
pub(super) const COUNT_MASK: u64 = 3;
/// When counts are packed into words.
pub(super) const COUNTS_PER_WORD: usize = 32;

/// A change to a count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sign {
    Plus = 1,
    Minus = 3,
}

impl Sign {
    pub(super) fn opposite(self) -> Self {
        match self {
            Self::Plus => Self::Minus,
            Self::Minus => Self::Plus,
        }
    }
}

/// The XOR of some entries, and how many they are.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
#[repr(align(64))]
pub(super) struct Cell {
    pub(super) words: [u64; WORDS],
    pub(super) count: u64,
}

impl Cell {
    #[inline]
    pub(super) fn add(&mut self, words: &[u64; WORDS], count: u64) {
        for (word, delta) in self.words.iter_mut().zip(words) {
            *word ^= delta;
        }
        self.count = self.count.wrapping_add(count) & COUNT_MASK;
    }

    pub(super) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The row that this holds, if it holds exactly one.
    pub(super) fn only_row(&self) -> Option<(Row, Entry, Sign)> {
        let signs = [Sign::Plus, Sign::Minus];
        let sign = signs.into_iter().find(|&sign| sign as u64 == self.count)?;
        let [.., fields, check] = self.words;
        let key = Key {
            stored: std::array::from_fn(|at| self.words[at / 8].to_le_bytes()[at % 8]),
            len: Some((check & LENGTH_BITS) as u8).filter(|&len| len <= LONG)?,
        };
        let row = Row { key, fields };
        let entry = Entry::new(&row);
        (entry.words == self.words).then_some((row, entry, sign))
    }
}

/// The counts of `cells`, the first in the lowest bits.
pub(super) fn pack_counts(cells: &[Cell]) -> impl Iterator<Item = u64> {
    let pack = |cells: &[Cell]| (cells.iter().rev()).fold(0, |word, cell| (word << 2) | cell.count);
    cells.chunks(COUNTS_PER_WORD).map(pack)
}

/// Adds packed counts, each modulo 4.
pub(super) fn add_counts(a: u64, b: u64) -> u64 {
    const LOW_BITS: u64 = 0x5555_5555_5555_5555;
    a ^ b ^ ((a & b & LOW_BITS) << 1)
}

/// The cells that have these words and packed counts.
pub(super) fn unpack(words: &[u64], counts: &[u64]) -> Vec<Cell> {
    let cell = |(index, words): (usize, &[u64])| Cell {
        words: std::array::from_fn(|word| words[word]),
        count: (counts[index / COUNTS_PER_WORD] >> (index % COUNTS_PER_WORD * 2)) & COUNT_MASK,
    };
    words.chunks_exact(WORDS).enumerate().map(cell).collect()
}

/// What a row puts into its cells.
pub(super) struct Entry {
    pub(super) words: [u64; WORDS],
    hash: u128,
}

impl Entry {
    #[inline]
    pub(super) fn new(Row { key, fields }: &Row) -> Self {
        let stored = &key.stored[..KEY_BYTES.min(key.len.into())];
        let hash = XxHash3_128::oneshot_with_seed(*fields, stored);
        let check = hash as u64 ^ ((hash >> 64) as u64).rotate_left(16);
        let words = std::array::from_fn(|word| match word {
            5 => *fields,
            6 => (check & !LENGTH_BITS) | u64::from(key.len),
            _ => u64::from_le_bytes(std::array::from_fn(|byte| key.stored[word * 8 + byte])),
        });
        Self { words, hash }
    }

    /// Its cells among `cells`, a power of two. Low bits choose them, so that a larger digest folds
    /// into a smaller one.
    #[inline]
    pub(super) fn places(&self, cells: usize) -> [usize; PARTS] {
        let len = cells / PARTS;
        std::array::from_fn(|part| part * len + ((self.hash >> (32 * part)) as usize & (len - 1)))
    }
}
