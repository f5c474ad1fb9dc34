//! Row digests: a fixed-size summary of a keyed data set. See `docs/digests.md`.

mod cell;
mod compare;
mod file;
mod layout;
mod ledger;
mod live;
mod row;
mod table;

pub use compare::Difference;
pub use live::LiveDigest;
pub use row::{Column, Key, Row};

use crate::{Error, Result};
use cell::{Cell, Entry, Sign};
use std::fmt;

/// The smallest digest has this many cells, for this many changed rows. Each next size doubles both.
const MIN_CELLS: usize = 1024;
const MIN_CAPACITY: u32 = 250;

const fn cells_for(capacity: u32) -> usize {
    MIN_CELLS * capacity.div_ceil(MIN_CAPACITY).next_power_of_two() as usize
}

fn capacity_of(cells: usize) -> u32 {
    (cells / MIN_CELLS) as u32 * MIN_CAPACITY
}

/// Whether a digest can have that many cells.
fn is_size(cells: usize) -> bool {
    cells.is_power_of_two() && (MIN_CELLS..=cells_for(Digest::MAX_CAPACITY)).contains(&cells)
}

/// A summary of any number of rows, in any order, whose size is fixed. Two of them name the rows
/// in which their data sets differ.
///
/// The caller keeps keys unique, and removes only rows that are there.
///
/// ```
/// use atomik::{Difference, Digest, Key, Row};
///
/// let (mut old, mut new) = (Digest::default(), Digest::default());
/// old.insert(&Row::new("7").field("size", "M8"));
/// new.insert(&Row::new("7").field("size", "M10"));
/// assert_eq!(old.compare(&new)?, [Difference::Changed(Key::new("7"))]);
/// # Ok::<(), atomik::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Digest {
    cells: Vec<Cell>,
    /// A hash of the names of the key's columns, or 0.
    key_columns: u64,
}

impl Digest {
    /// The capacity of [`Digest::default`], which takes 512 KiB.
    ///
    /// ```
    /// assert_eq!(atomik::Digest::default().capacity(), atomik::Digest::DEFAULT_CAPACITY);
    /// ```
    pub const DEFAULT_CAPACITY: u32 = 2000;

    /// The largest capacity. One of more than 32,000 fits in a file but not in a table.
    ///
    /// ```
    /// assert!(atomik::Digest::new(atomik::Digest::MAX_CAPACITY + 1).is_err());
    /// ```
    pub const MAX_CAPACITY: u32 = 1_024_000;

    /// An empty digest that can name `capacity` changed rows, or twice as many added and removed.
    ///
    /// ```
    /// let digest = atomik::Digest::new(8000)?;
    /// assert!(digest.compare(&atomik::Digest::default())?.is_empty());
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn new(capacity: u32) -> Result<Self> {
        if !(1..=Self::MAX_CAPACITY).contains(&capacity) {
            return Err(Error::BadCapacity(capacity));
        }
        Ok(Self::of_size(cells_for(capacity)))
    }

    fn of_size(cells: usize) -> Self {
        Self {
            cells: vec![Cell::default(); cells],
            key_columns: 0,
        }
    }

    /// How many changed rows it can name: what was asked for, rounded up to 250 times a power of
    /// two.
    ///
    /// ```
    /// assert_eq!(atomik::Digest::new(2001)?.capacity(), 4000);
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn capacity(&self) -> u32 {
        capacity_of(self.cells.len())
    }

    /// Records which columns make the key, so that it is not compared with a digest that others
    /// key.
    ///
    /// ```
    /// use atomik::{Digest, Error};
    ///
    /// let by_name = Digest::default().keyed_by(&["name"]);
    /// let mixed = Digest::default().keyed_by(&["id"]).compare(&by_name);
    /// assert!(matches!(mixed, Err(Error::OtherKey)));
    /// ```
    #[must_use]
    pub fn keyed_by(self, columns: &[impl AsRef<[u8]>]) -> Self {
        let chain = |hash, name| twox_hash::XxHash3_64::oneshot_with_seed(hash, name);
        let key_columns = columns.iter().map(AsRef::as_ref).fold(0, chain);
        Self {
            key_columns,
            ..self
        }
    }

    /// Adds a row.
    ///
    /// ```
    /// let mut digest = atomik::Digest::default();
    /// digest.insert(&atomik::Row::new("7"));
    /// assert_ne!(digest, atomik::Digest::default());
    /// ```
    #[inline]
    pub fn insert(&mut self, row: &Row) {
        self.add(&Entry::new(row), Sign::Plus);
    }

    /// Takes out a row, given as it was inserted.
    ///
    /// ```
    /// let mut digest = atomik::Digest::default();
    /// digest.insert(&atomik::Row::new("7"));
    /// digest.remove(&atomik::Row::new("7"));
    /// assert_eq!(digest, atomik::Digest::default());
    /// ```
    pub fn remove(&mut self, row: &Row) {
        self.add(&Entry::new(row), Sign::Minus);
    }

    /// Removes `old` and inserts `new`.
    ///
    /// ```
    /// let (row, mut digest) = (atomik::Row::new("7"), atomik::Digest::default());
    /// digest.insert(&row.field("size", "M8"));
    /// let before = digest.clone();
    /// digest.replace(&row.field("size", "M8"), &row.field("size", "M10"));
    /// assert_eq!(before.compare(&digest)?[0].to_string(), "changed 7");
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn replace(&mut self, old: &Row, new: &Row) {
        self.remove(old);
        self.insert(new);
    }

    #[inline]
    fn add(&mut self, entry: &Entry, sign: Sign) {
        for place in entry.places(self.cells.len()) {
            self.cells[place].add(&entry.words, sign as u64);
        }
    }

    /// Each row is in each part once, so all parts have the same total. Anything else was written
    /// by something that is not a digest.
    fn is_sound(&self) -> bool {
        let total = |part: &[Cell]| {
            let mut total = Cell::default();
            part.iter()
                .for_each(|cell| total.add(&cell.words, cell.count));
            total
        };
        let mut totals = self.cells.chunks(self.cells.len() / cell::PARTS).map(total);
        let first = totals.next();
        totals.all(|total| Some(total) == first)
    }
}

/// Inserts many rows, faster than one at a time: the cache misses of several overlap.
///
/// ```
/// let mut digest = atomik::Digest::default();
/// digest.extend(["1", "2"].map(atomik::Row::new));
/// assert_eq!(atomik::Digest::default().compare(&digest)?.len(), 2);
/// # Ok::<(), atomik::Error>(())
/// ```
impl Extend<Row> for Digest {
    fn extend<I: IntoIterator<Item = Row>>(&mut self, rows: I) {
        const GROUP: usize = 64;
        let (mut rows, mut entries) = (rows.into_iter(), Vec::with_capacity(GROUP));
        loop {
            entries.extend(rows.by_ref().take(GROUP).map(|row| Entry::new(&row)));
            entries.iter().for_each(|entry| self.add(entry, Sign::Plus));
            if entries.len() < GROUP {
                return;
            }
            entries.clear();
        }
    }
}

impl Default for Digest {
    fn default() -> Self {
        Self::of_size(cells_for(Self::DEFAULT_CAPACITY))
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Digest")
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
