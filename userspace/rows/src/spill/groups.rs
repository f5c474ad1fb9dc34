//! Bringing together the records of one partition that have the same key.

use super::{
    record::{self, word, Record},
    Partition,
};
use hashbrown::{hash_table::Entry, HashTable};

/// A record is kept after two words, one for each side. With a key, the word is the first line that
/// has it there, or 0. Without, it is the number of copies.
const SEEN: usize = 16;
/// A partition may be one row, repeated without end.
const MAX_EXPECTED: u64 = 1 << 19;

/// Two rows of one side that have the same key.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Repeat {
    pub second: u64,
    pub first: u64,
    pub key: Vec<u8>,
}

pub struct Groups {
    keyed: bool,
    /// Places in `arena`.
    table: HashTable<usize>,
    arena: Vec<u8>,
    /// The earliest of each side, over all partitions so far.
    pub repeats: [Option<Repeat>; 2],
}

#[inline(always)]
fn stored(arena: &[u8], at: usize) -> Record<'_> {
    Record::read(&arena[at + SEEN..]).0
}

impl Groups {
    pub fn new(keyed: bool) -> Self {
        Self {
            keyed,
            table: HashTable::new(),
            arena: Vec::new(),
            repeats: [None, None],
        }
    }

    /// Forgets the last partition.
    pub fn begin(&mut self, sides: &[Partition<'_>]) {
        let expected = sides.iter().map(Partition::records).max().unwrap_or(0);
        self.arena.clear();
        self.table.clear();
        self.table
            .reserve(expected.min(MAX_EXPECTED) as usize, |_| 0);
    }

    /// Adds a record whose fields are settled. If it is the first of its side with a key that the
    /// other side has with other fields, returns the record of that side.
    #[inline(always)]
    pub fn add(&mut self, side: usize, new: &Record<'_>) -> Option<Record<'_>> {
        let (keyed, arena) = (self.keyed, &mut self.arena);
        let hash = |it: &Record<'_>| record::key_hash(it.key) ^ if keyed { 0 } else { it.fields };
        let same = |&at: &usize| {
            let old = stored(arena, at);
            old.key == new.key && (keyed || old.fields == new.fields)
        };
        let mark = if keyed { new.place } else { 1 };
        let at = match (self.table).entry(hash(new), same, |&at| hash(&stored(arena, at))) {
            Entry::Occupied(entry) => *entry.get(),
            Entry::Vacant(entry) => {
                entry.insert(arena.len());
                arena.extend_from_slice(&(u128::from(mark) << (64 * side)).to_le_bytes());
                new.write(arena);
                return None;
            }
        };
        let before = word(arena, at + 8 * side);
        let now = if keyed && before > 0 {
            before.min(mark)
        } else {
            before + mark
        };
        arena[at + 8 * side..][..8].copy_from_slice(&now.to_le_bytes());
        if keyed && before > 0 {
            let (second, earliest) = (before.max(mark), &mut self.repeats[side]);
            if earliest
                .as_ref()
                .is_none_or(|it| (second, now) < (it.second, it.first))
            {
                *earliest = Some(Repeat {
                    second,
                    first: now,
                    key: new.key.into(),
                });
            }
        }
        (keyed && before == 0 && stored(arena, at).fields != new.fields).then(|| stored(arena, at))
    }

    /// The first record of each group, and the number of its rows on each side.
    pub fn iter(&self) -> impl Iterator<Item = (Record<'_>, [u64; 2])> {
        let mut rest = &self.arena[..];
        std::iter::from_fn(move || {
            let (seen, record) = rest.split_at_checked(SEEN)?;
            let counts = [0, 8].map(|at| word(seen, at));
            let (record, after) = Record::read(record);
            rest = after;
            Some((
                record,
                counts.map(|it| if self.keyed { it.min(1) } else { it }),
            ))
        })
    }
}
