//! Row digests: a fixed-size summary of a keyed data set. See `docs/digests.md`.

mod cell;
mod compare;
mod file;
mod layout;
mod ledger;
mod live;
mod notes;
mod row;
mod table;
mod tails;

pub use compare::{Difference, Unmatched};
pub use live::LiveDigest;
pub use row::{Column, Key, Row};

use crate::{Error, Result};
use cell::{Cell, Entry, Sign};
use notes::Notes;
use row::KEY_BYTES;
use std::fmt;
use tails::Tails;

/// The smallest digest has this many cells, for this many changed rows. Each next size doubles both.
const MIN_CELLS: usize = 1024;
const MIN_CAPACITY: u32 = 250;

/// How many rows are inserted together.
const GROUP: usize = 64;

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

/// Whether a digest of that many cells can have room for such keys.
fn has_room(cells: usize, key_bytes: usize) -> bool {
    (KEY_BYTES..=Digest::MAX_KEY_BYTES).contains(&key_bytes)
        && cells * tails::width(key_bytes) <= 1 << 30
}

fn hash_of_names(columns: &[impl AsRef<[u8]>]) -> u64 {
    let chain = |hash, name| twox_hash::XxHash3_64::oneshot_with_seed(hash, name);
    columns.iter().map(AsRef::as_ref).fold(0, chain)
}

/// A summary of any number of rows, in any order, whose size is fixed. Two of them name the rows
/// in which their data sets differ.
///
/// The caller keeps keys unique, and removes only rows that are there. Two digests are `==` if
/// their rows, capacity and key columns are.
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
#[derive(Clone)]
pub struct Digest {
    cells: Vec<Cell>,
    /// A hash of the names of the key's columns, or 0.
    key_columns: u64,
    tails: Tails,
    notes: Notes,
}

impl PartialEq for Digest {
    fn eq(&self, other: &Self) -> bool {
        (&self.cells, self.key_columns) == (&other.cells, other.key_columns)
    }
}

impl Eq for Digest {}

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

    /// The longest key for which a digest can have room.
    ///
    /// ```
    /// assert!(atomik::Digest::with_key_bytes(250, atomik::Digest::MAX_KEY_BYTES + 1).is_err());
    /// ```
    pub const MAX_KEY_BYTES: usize = 4096;

    /// An empty digest that can name `capacity` changed rows, or twice as many added and removed.
    ///
    /// ```
    /// let digest = atomik::Digest::new(8000)?;
    /// assert!(digest.compare(&atomik::Digest::default())?.is_empty());
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn new(capacity: u32) -> Result<Self> {
        Self::with_key_bytes(capacity, KEY_BYTES)
    }

    /// As [`Digest::new`], with room for keys of `key_bytes`, or of 40 if that is more. The room is
    /// for the rows of [`Digest::insert_hashed`], and a table does not keep it.
    ///
    /// ```
    /// let (old, key) = (atomik::Digest::with_key_bytes(250, 100)?, [b'k'; 100]);
    /// let mut new = old.clone();
    /// new.insert_hashed([(&key[..], 0)]);
    /// assert_eq!(old.unmatched(&new)?[0].whole_key, Some(key.into()));
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn with_key_bytes(capacity: u32, key_bytes: usize) -> Result<Self> {
        if !(1..=Self::MAX_CAPACITY).contains(&capacity) {
            return Err(Error::BadCapacity(capacity));
        }
        let (cells, key_bytes) = (cells_for(capacity), key_bytes.max(KEY_BYTES));
        if !has_room(cells, key_bytes) {
            return Err(Error::BadData(format!(
                "a digest has room for keys of {} bytes at most, and for 1 GiB of them: ask for \
                 shorter keys or a smaller capacity",
                Self::MAX_KEY_BYTES
            )));
        }
        Ok(Self::of_size(cells, key_bytes))
    }

    fn of_size(cells: usize, key_bytes: usize) -> Self {
        Self::of_cells(vec![Cell::default(); cells], 0, key_bytes)
    }

    fn of_cells(cells: Vec<Cell>, key_columns: u64, key_bytes: usize) -> Self {
        Self {
            tails: Tails::new(cells.len(), key_bytes),
            notes: Notes::default(),
            cells,
            key_columns,
        }
    }

    /// The longest key that it has room for.
    ///
    /// ```
    /// assert_eq!(atomik::Digest::default().key_bytes(), 40);
    /// ```
    pub fn key_bytes(&self) -> usize {
        self.tails.key_bytes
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
        Self {
            key_columns: hash_of_names(columns),
            ..self
        }
    }

    /// Whether these are its key's columns, or it has no record of them.
    ///
    /// ```
    /// assert!(!atomik::Digest::default().keyed_by(&["id"]).may_be_keyed_by(&["name"]));
    /// ```
    pub fn may_be_keyed_by(&self, columns: &[impl AsRef<[u8]>]) -> bool {
        [0, hash_of_names(columns)].contains(&self.key_columns)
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

    /// Adds rows, each as its key and the wrapping sum of [`Column::field_hash`] over its fields.
    ///
    /// ```
    /// use atomik::{Column, Digest, Row};
    ///
    /// let (mut hashed, mut plain) = (Digest::default(), Digest::default());
    /// hashed.insert_hashed([(&b"7"[..], Column::new("size").field_hash(Some(b"M8")))]);
    /// plain.insert(&Row::new("7").field("size", "M8"));
    /// assert_eq!(hashed, plain);
    /// ```
    pub fn insert_hashed<'a>(&mut self, rows: impl IntoIterator<Item = (&'a [u8], u64)>) {
        // A key that is read right after it was copied stalls the CPU, so a group is copied first.
        let (mut rows, mut group) = (rows.into_iter(), [Row::new(""); GROUP]);
        loop {
            let mut len = 0;
            for (row, (key, fields)) in group.iter_mut().zip(rows.by_ref()) {
                row.key.set(key);
                (row.fields, len) = (fields, len + 1);
                if key.len() > KEY_BYTES && self.key_bytes() > KEY_BYTES {
                    self.tails
                        .add_key(Entry::new(row).places(self.cells.len()), key);
                }
            }
            self.insert_group(&group[..len]);
            if len < GROUP {
                return;
            }
        }
    }

    /// Hashes all before it adds any, so that their cache misses overlap.
    fn insert_group(&mut self, rows: &[Row]) {
        let entries: Vec<_> = rows.iter().map(Entry::new).collect();
        entries.iter().for_each(|entry| self.add(entry, Sign::Plus));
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
        self.notes.current = false;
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
        let (mut rows, mut group) = (rows.into_iter(), Vec::with_capacity(GROUP));
        loop {
            group.clear();
            group.extend(rows.by_ref().take(GROUP));
            self.insert_group(&group);
            if group.len() < GROUP {
                return;
            }
        }
    }
}

impl Default for Digest {
    fn default() -> Self {
        Self::of_size(cells_for(Self::DEFAULT_CAPACITY), KEY_BYTES)
    }
}

impl fmt::Debug for Digest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Digest")
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
