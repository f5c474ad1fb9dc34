//! The differences that were found, kept in the order of their keys.

use crate::{
    keys,
    names::Name,
    spill::sorter::{self, Sorter},
    wire::{self, Reader},
};
use anyhow::{Context, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Removed,
    Changed,
    Added,
}

impl Change {
    const ALL: [Self; 3] = [Self::Removed, Self::Changed, Self::Added];

    pub fn verb(self) -> &'static str {
        ["removed", "changed", "added"][self as usize]
    }

    /// That of a row which only this side has.
    pub(crate) fn only_on(side: usize) -> Self {
        [Self::Removed, Self::Added][side]
    }
}

/// What one side has in a column.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// The side is a digest.
    Unknown,
    /// There is no such row, or it has no such member.
    Absent,
    Null,
    Text(&'a [u8]),
}

impl<'a> From<Option<&'a [u8]>> for Value<'a> {
    fn from(value: Option<&'a [u8]>) -> Self {
        value.map_or(Self::Null, Self::Text)
    }
}

pub struct ColumnChange<'a> {
    pub name: &'a [u8],
    /// The old and the new.
    pub values: [Value<'a>; 2],
    /// False if a digest shows only that the column differs in this row or in some others.
    pub certain: bool,
}

pub struct Difference<'a> {
    pub change: Change,
    /// All of the key, or the start of one that has a hash. With no key, this is the row.
    pub key: &'a [u8],
    /// The XXH3-64 of a key that was too long for a digest.
    pub key_hash: Option<u64>,
    /// Empty unless they were asked for.
    pub columns: Vec<ColumnChange<'a>>,
}

impl<'a> Difference<'a> {
    fn write(&self, copies: u64, out: &mut Vec<u8>) {
        out.clear();
        out.push(self.change as u8 | (u8::from(self.key_hash.is_some()) << 2));
        out.extend(self.key_hash.iter().flat_map(|hash| hash.to_le_bytes()));
        wire::put_number(out, copies);
        for column in &self.columns {
            wire::put_bytes(out, column.name);
            out.push(column.certain.into());
            for value in column.values {
                match value {
                    Value::Unknown => out.push(0),
                    Value::Absent => out.push(1),
                    Value::Null => out.push(2),
                    Value::Text(text) => {
                        out.push(3);
                        wire::put_bytes(out, text);
                    }
                }
            }
        }
    }

    fn read(key: &'a [u8], bytes: &'a [u8]) -> Option<(Self, u64)> {
        let (reader, mut columns) = (&mut Reader(bytes), Vec::new());
        let first = usize::from(reader.byte()?);
        let key_hash = if first >> 2 == 0 { None } else { reader.word() };
        let copies = reader.number()?;
        let value = |reader: &mut Reader<'a>| match reader.byte()? {
            3 => reader.bytes().map(Value::Text),
            tag => [Value::Unknown, Value::Absent, Value::Null]
                .get(usize::from(tag))
                .copied(),
        };
        while let Some(name) = reader.bytes() {
            let (certain, values) = (reader.byte()? == 1, [value(reader)?, value(reader)?]);
            columns.push(ColumnChange {
                name,
                values,
                certain,
            });
        }
        let change = *Change::ALL.get(first & 3)?;
        Some((
            Self {
                change,
                key,
                key_hash,
                columns,
            },
            copies,
        ))
    }
}

/// A row that is its own key has its columns in the order of their names. This puts them back.
#[derive(Clone, Default)]
pub struct Order(Vec<Vec<usize>>);

impl Order {
    /// Each list has the names that were sorted by, in the order to show. The first that fits wins.
    pub fn new<'a>(lists: impl IntoIterator<Item = &'a Vec<Name>>) -> Self {
        let ranks = |names: &Vec<Name>| {
            let mut sorted: Vec<_> = names.iter().collect();
            sorted.sort_unstable();
            names
                .iter()
                .map(|name| sorted.partition_point(|it| *it < name))
                .collect()
        };
        Self(lists.into_iter().map(ranks).collect())
    }

    fn apply(&self, key: &[u8]) -> Option<Vec<u8>> {
        let parts = self.0.first().map(|_| keys::parts(key))?;
        let ranks = self.0.iter().find(|ranks| ranks.len() == parts.len())?;
        Some(
            ranks
                .iter()
                .map(|&rank| parts[rank])
                .collect::<Vec<_>>()
                .join(&b','),
        )
    }
}

/// What one thread has found.
pub struct Found {
    sorter: Sorter,
    order: Order,
    buffer: Vec<u8>,
    counts: [u64; 3],
}

impl Found {
    /// One of `threads`.
    pub fn new(threads: usize, order: Order) -> Self {
        Self {
            sorter: Sorter::new(sorter::MEMORY / threads),
            order,
            buffer: Vec::new(),
            counts: [0; 3],
        }
    }

    pub fn push(&mut self, difference: &Difference<'_>, copies: u64) -> Result<()> {
        self.counts[difference.change as usize] += copies;
        difference.write(copies, &mut self.buffer);
        let whole = Some(difference.key).filter(|_| difference.key_hash.is_none());
        let reordered = whole.and_then(|key| self.order.apply(key));
        (self.sorter).push(reordered.as_deref().unwrap_or(difference.key), &self.buffer)
    }
}

/// What all threads have found.
#[derive(Default)]
pub struct Listing(pub Vec<Found>);

impl Listing {
    pub fn count(&self, change: Change) -> u64 {
        self.0
            .iter()
            .map(|found| found.counts[change as usize])
            .sum()
    }

    pub fn is_empty(&self) -> bool {
        Change::ALL.iter().all(|&change| self.count(change) == 0)
    }

    pub fn for_each(self, mut visit: impl FnMut(&Difference<'_>) -> Result<bool>) -> Result<()> {
        sorter::merge(
            self.0.into_iter().map(|found| found.sorter).collect(),
            |key, bytes| {
                let read = Difference::read(key, bytes);
                let (difference, copies) =
                    read.context("a temporary file is damaged: try again")?;
                for _ in 0..copies {
                    if !visit(&difference)? {
                        return Ok(false);
                    }
                }
                Ok(true)
            },
        )
    }
}
