//! Checksums of each column, which say where two data sets differ when the rows cannot.
//!
//! One added row would change the checksum of every column. So the rows are dealt into buckets by
//! their key, and only buckets that have the same keys on both sides are held against each other.

use crate::{names::Name, plan::Role};
use std::collections::HashMap;

/// 63 of one size, and 17 that each have half as many rows as the last. However many rows were
/// added, a small enough bucket is likely to have none of them.
pub const BUCKETS: usize = 80;

/// A JSON file may have new names in every row. Those past this number get no checksum.
pub const MAX_COLUMNS: usize = 4096;

#[inline(always)]
pub fn bucket(key_hash: u64) -> usize {
    match (key_hash >> 58) as usize {
        0 => 63 + (key_hash.leading_zeros() as usize - 6).min(16),
        top => top - 1,
    }
}

pub type Sums = [u64; BUCKETS];

fn add(sums: &mut Sums, other: &Sums) {
    for (sum, other) in sums.iter_mut().zip(other) {
        *sum = sum.wrapping_add(*other);
    }
}

pub struct ColumnTally {
    pub name: Name,
    pub role: Role,
    /// Whether a header names it, so that it exists even with no rows.
    pub declared: bool,
    /// The rows that have it.
    pub rows: u64,
    /// Of the hash of each value times that of its key.
    pub sums: Sums,
}

impl ColumnTally {
    pub fn exists(&self) -> bool {
        self.declared || self.rows > 0
    }
}

pub struct Tally {
    pub rows: Sums,
    /// Of the hashes of the keys.
    pub keys: Sums,
    pub columns: Vec<ColumnTally>,
    /// Whether there were more columns than these.
    pub partial: bool,
    pub has_null: bool,
    pub has_empty_string: bool,
    /// Whether a value has a line end that is not LF, and is the same as that of the header.
    pub has_converted_line_end: bool,
}

impl Tally {
    pub fn new() -> Self {
        Self {
            rows: [0; BUCKETS],
            keys: [0; BUCKETS],
            columns: Vec::new(),
            partial: false,
            has_null: false,
            has_empty_string: false,
            has_converted_line_end: false,
        }
    }

    /// Counts a row, and returns its bucket.
    #[inline(always)]
    pub fn count(&mut self, key_hash: u64) -> usize {
        let bucket = bucket(key_hash);
        self.rows[bucket] += 1;
        self.keys[bucket] = self.keys[bucket].wrapping_add(key_hash.rotate_left(32));
        bucket
    }

    #[inline(always)]
    pub fn add(&mut self, column: usize, bucket: usize, key_hash: u64, field_hash: u64) {
        let sum = &mut self.columns[column].sums[bucket];
        *sum = sum.wrapping_add(field_hash.wrapping_mul(key_hash | 1));
    }

    pub fn row_count(&self) -> u64 {
        self.rows.iter().sum()
    }

    /// The sum of `tallies`, with the columns that exist: `first` in their order, then by name.
    pub fn merge(tallies: Vec<Self>, first: &[Name]) -> Self {
        let (mut all, mut columns) = (Self::new(), HashMap::<Name, ColumnTally>::new());
        for tally in tallies {
            add(&mut all.rows, &tally.rows);
            add(&mut all.keys, &tally.keys);
            all.partial |= tally.partial;
            all.has_null |= tally.has_null;
            all.has_empty_string |= tally.has_empty_string;
            all.has_converted_line_end |= tally.has_converted_line_end;
            for column in tally.columns.into_iter().filter(ColumnTally::exists) {
                if let Some(known) = columns.get_mut(&column.name) {
                    known.rows += column.rows;
                    add(&mut known.sums, &column.sums);
                } else {
                    columns.insert(column.name.clone(), column);
                }
            }
        }
        all.columns = first
            .iter()
            .filter_map(|name| columns.remove(name))
            .collect();
        let mut others: Vec<_> = columns.into_values().collect();
        others.sort_unstable_by(|a, b| a.name.cmp(&b.name));
        all.columns.extend(others);
        all
    }

    /// Whether every row has it. Otherwise it is a member that some JSON objects have.
    pub fn is_everywhere(&self, column: &ColumnTally) -> bool {
        column.rows == self.row_count()
    }
}
