//! What a digest's notes say about its rows. See `docs/formats.md`.

use crate::{
    names::Name,
    plan::{Plan, Role},
    tally::{Sums, Tally, BUCKETS},
    value::Cleaning,
    wire::{self, Reader},
};
use atomik::Digest;

const MAGIC: [u8; 5] = *b"ROWS\x01";
const NO_ROUNDING: u8 = 0xFF;

/// The high halves of [`Sums`].
pub type Checksum = [u32; BUCKETS];

pub struct Checksums {
    pub rows: Sums,
    pub keys: Checksum,
    /// One for each column.
    pub columns: Vec<Checksum>,
}

pub struct Description {
    /// Empty if whole rows are compared.
    pub keys: Vec<String>,
    pub cleaning: Cleaning,
    pub only: Vec<String>,
    pub ignored: Vec<String>,
    /// Whether the keys are those of Redis, whose backslashes are already doubled.
    pub escaped_keys: bool,
    /// By the names under which they were hashed. `None` if there was no room for them.
    pub columns: Option<Vec<Name>>,
    /// `None` if there was no room, or if rows have changed since.
    pub checksums: Option<Checksums>,
    /// Whether the rows are still those that it was made for.
    pub current: bool,
    /// The digest that the first release would have made, if that is another.
    pub folded: Option<Digest>,
}

fn shorten(sums: &Sums) -> Checksum {
    sums.map(|sum| (sum >> 32) as u32)
}

fn read_checksum(reader: &mut Reader<'_>) -> Option<Checksum> {
    let bytes: [u8; 4 * BUCKETS] = reader.array()?;
    let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|byte| bytes[4 * at + byte]));
    Some(std::array::from_fn(word))
}

impl Checksums {
    fn read(reader: &mut Reader<'_>, columns: usize) -> Option<Self> {
        let mut rows = [0; BUCKETS];
        for count in &mut rows {
            *count = reader.number().filter(|&count| count < 1 << 48)?;
        }
        let keys = read_checksum(reader)?;
        let columns = (0..columns)
            .map(|_| read_checksum(reader))
            .collect::<Option<_>>()?;
        Some(Self {
            rows,
            keys,
            columns,
        })
    }

    pub fn row_count(&self) -> u64 {
        self.rows.iter().sum()
    }
}

impl Description {
    /// Of the columns that `name` gives a name, for their own name and their role.
    pub fn new(
        plan: &Plan,
        tally: &Tally,
        escaped_keys: bool,
        name: impl Fn(&Name, &Role) -> Option<Name>,
    ) -> Self {
        let named = tally.columns.iter();
        let named = named.filter_map(|it| Some((name(&it.name, &it.role)?, shorten(&it.sums))));
        let mut named: Vec<_> = named.collect();
        // Without a key, rows are shown in the order of the columns. With one, that order is lost,
        // so that equal data gives equal files.
        if !plan.keys.is_empty() {
            named.sort_unstable();
        }
        let (names, columns): (Vec<_>, _) = named.into_iter().unzip();
        // JSON with no rows does not say what its columns are.
        let known = !tally.partial && !tally.columns.is_empty();
        Self {
            keys: plan.keys.clone(),
            cleaning: plan.cleaning,
            only: plan.only.names(),
            ignored: plan.ignored.names(),
            escaped_keys,
            columns: known.then_some(names),
            checksums: known.then(|| Checksums {
                rows: tally.rows,
                keys: shorten(&tally.keys),
                columns,
            }),
            current: true,
            folded: None,
        }
    }

    /// What matters most comes first, since a table keeps only the start.
    pub fn to_bytes(&self) -> Vec<u8> {
        let Cleaning {
            trim,
            round,
            normalize,
            empty_as_null,
            typed,
        } = self.cleaning;
        let flags = [trim, normalize, empty_as_null, typed, self.escaped_keys];
        let flags = (flags.iter().rev()).fold(0, |bits, &flag| (bits << 1) | u8::from(flag));
        let mut out = [&MAGIC[..], &[flags, round.unwrap_or(NO_ROUNDING)]].concat();
        for list in [&self.keys, &self.only, &self.ignored] {
            wire::put_list(&mut out, list);
        }
        let folded = self.folded.as_ref().map(Digest::to_bytes);
        out.push(u8::from(self.columns.is_some()));
        if let (Some(columns), Some(checksums)) = (&self.columns, &self.checksums) {
            wire::put_list(&mut out, columns);
            (checksums.rows.iter()).for_each(|&count| wire::put_number(&mut out, count));
            let sums = [&checksums.keys].into_iter().chain(&checksums.columns);
            out.extend(sums.flatten().flat_map(|sum| sum.to_le_bytes()));
        }
        out.extend(folded.unwrap_or_default());
        out
    }

    /// `None` for a digest of version 1, or one that a program made with the library.
    pub fn of(digest: &Digest) -> Option<Self> {
        let (reader, current) = (&mut Reader(digest.notes()), digest.notes_are_current());
        reader.array().filter(|magic| *magic == MAGIC)?;
        let [flags, round] = reader.array()?;
        let flag = |bit: u8| flags & (1 << bit) != 0;
        let mut texts = || -> Option<Vec<String>> {
            (reader
                .list()?
                .into_iter()
                .map(|it| String::from_utf8(it).ok()))
            .collect()
        };
        let (keys, only, ignored) = (texts()?, texts()?, texts()?);
        let columns = (reader.byte() == Some(1)).then(|| reader.list()).flatten();
        let checksums = (columns.as_ref()).and_then(|names| Checksums::read(reader, names.len()));
        Some(Self {
            keys,
            cleaning: Cleaning {
                trim: flag(0),
                round: (round != NO_ROUNDING).then_some(round),
                normalize: flag(1),
                empty_as_null: flag(2),
                typed: flag(3),
            },
            only,
            ignored,
            escaped_keys: flag(4),
            columns,
            checksums: checksums.filter(|_| current),
            current,
            folded: Digest::from_bytes(reader.0).ok().filter(|_| current),
        })
    }

    /// The checksum of a column, if it is known.
    pub fn checksum(&self, name: &Name) -> Option<&Checksum> {
        let at = self.columns.as_ref()?.iter().position(|it| it == name)?;
        self.checksums.as_ref()?.columns.get(at)
    }
}
