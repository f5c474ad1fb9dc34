//! Subtracting one digest from another, and peeling off the rows that are left.

use super::{
    cell::{Cell, Sign, PARTS},
    tails, Digest, Key,
};
use crate::{Error, Result};
use std::fmt;

/// How a newer data set differs from an older one at one key.
///
/// ```
/// let difference = atomik::Difference::Removed(atomik::Key::new("7"));
/// assert_eq!(difference.to_string(), "removed 7");
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Difference {
    /// Only the newer has the key.
    Added(Key),
    /// Both have it, with other fields.
    Changed(Key),
    /// Only the older has it.
    Removed(Key),
}

impl Difference {
    /// The key.
    ///
    /// ```
    /// assert_eq!(atomik::Difference::Added(atomik::Key::new("7")).key().bytes(), b"7");
    /// ```
    pub fn key(&self) -> &Key {
        let (Self::Added(key) | Self::Changed(key) | Self::Removed(key)) = self;
        key
    }

    /// `added`, `changed` or `removed`.
    ///
    /// ```
    /// assert_eq!(atomik::Difference::Added(atomik::Key::new("7")).verb(), "added");
    /// ```
    pub fn verb(&self) -> &'static str {
        match self {
            Self::Added(_) => "added",
            Self::Changed(_) => "changed",
            Self::Removed(_) => "removed",
        }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.verb(), self.key())
    }
}

/// A row that only one of two digests has. A changed row is two of these, with one key.
///
/// ```
/// let (old, mut new) = (atomik::Digest::default(), atomik::Digest::default());
/// new.insert(&atomik::Row::new("7"));
/// assert!(old.unmatched(&new)?[0].in_newer);
/// # Ok::<(), atomik::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Unmatched {
    /// The key, as a cell keeps it.
    pub key: Key,
    /// Which of the two has the row.
    pub in_newer: bool,
    /// All of the key, if both digests have room for it.
    pub whole_key: Option<Vec<u8>>,
}

impl Digest {
    /// Lists every difference from this digest to `newer`, in the byte order of the keys; or fails
    /// with [`Error::OverCapacity`]. The list is never partial. Digests of two sizes have the
    /// capacity of the smaller.
    ///
    /// ```
    /// use atomik::{Digest, Error, Row};
    ///
    /// let (old, mut new) = (Digest::default(), Digest::default());
    /// new.insert(&Row::new("first"));
    /// assert_eq!(old.compare(&new)?[0].to_string(), "added first");
    /// (0..10_000).for_each(|n| new.insert(&Row::new(n.to_string())));
    /// assert!(matches!(old.compare(&new), Err(Error::OverCapacity { capacity: 2000, .. })));
    /// # Ok::<(), Error>(())
    /// ```
    pub fn compare(&self, newer: &Self) -> Result<Vec<Difference>> {
        let difference =
            |rows: &[Unmatched]| match (rows[0].in_newer, rows[rows.len() - 1].in_newer) {
                (true, true) => Difference::Added(rows[0].key),
                (false, false) => Difference::Removed(rows[0].key),
                _ => Difference::Changed(rows[0].key),
            };
        let rows = self.unmatched(newer)?;
        Ok(rows
            .chunk_by(|a, b| a.key == b.key)
            .map(difference)
            .collect())
    }

    /// As [`Digest::compare`], but lists each row that only one of the two has.
    ///
    /// ```
    /// let (mut old, mut new) = (atomik::Digest::default(), atomik::Digest::default());
    /// old.insert(&atomik::Row::new("7").field("size", "M8"));
    /// new.insert(&atomik::Row::new("7").field("size", "M10"));
    /// assert_eq!(old.unmatched(&new)?.len(), 2);
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn unmatched(&self, newer: &Self) -> Result<Vec<Unmatched>> {
        let keys = [self.key_columns, newer.key_columns];
        if keys[0] != keys[1] && !keys.contains(&0) {
            return Err(Error::OtherKey);
        }
        let cells = self.cells.len().min(newer.cells.len());
        let mut rest = Self::of_size(cells, self.key_bytes().min(newer.key_bytes()));
        rest.merge(newer, Sign::Plus);
        rest.merge(self, Sign::Minus);
        let needed = rest.capacity_needed();
        let mut rows = rest.peel();
        if rest
            .cells
            .iter()
            .any(|cell| cell.words != Cell::default().words)
        {
            let capacity = rest.capacity();
            return Err(Error::OverCapacity { capacity, needed });
        }
        if !rest.cells.iter().all(Cell::is_empty) {
            return Err(Error::Miscounted);
        }
        rows.sort_unstable();
        Ok(rows)
    }

    /// Adds or subtracts a digest that is at least as large.
    fn merge(&mut self, other: &Self, sign: Sign) {
        let (len, other_len) = (self.cells.len() / PARTS, other.cells.len() / PARTS);
        for (index, cell) in other.cells.iter().enumerate() {
            let place = index / other_len * len + index % len;
            self.cells[place].add(&cell.words, cell.count * sign as u64);
            self.tails.add(place, other.tails.get(index));
        }
    }

    /// Takes out each row that is alone in a cell, which may leave others alone.
    fn peel(&mut self) -> Vec<Unmatched> {
        let len = self.cells.len();
        let (mut rows, mut candidates) = (Vec::new(), Vec::from_iter(0..len));
        // Each row empties a cell for good, unless the digest was made to loop.
        while let Some(index) = candidates.pop().filter(|_| rows.len() < len) {
            let only = self.cells[index].only_row();
            if let Some((row, entry, sign)) = only.filter(|it| it.1.places(len).contains(&index)) {
                self.add(&entry, sign.opposite());
                let tail = self.tails.get(index).to_vec();
                for place in entry.places(len) {
                    self.tails.add(place, &tail);
                    candidates.push(place);
                }
                rows.push(Unmatched {
                    key: row.key,
                    in_newer: sign == Sign::Plus,
                    whole_key: tails::whole(&row.key, &tail),
                });
            }
        }
        rows
    }

    /// A capacity that would name what this holds, judged by the share of cells that are empty.
    fn capacity_needed(&self) -> Option<u32> {
        let cells = self.cells.len() as f64;
        let empty = self.cells.iter().filter(|cell| cell.is_empty()).count();
        let entries = cells / PARTS as f64 * (cells / empty as f64).ln();
        let capacity = || super::capacity_of(super::cells_for((entries / 2.0) as u32));
        (empty > 0).then(|| capacity().max(2 * self.capacity()))
    }
}
