//! Comparing a digest with a digest.

use super::{
    difference::{Found, Listing, Order},
    explain, Change, ColumnChange, Comparison, Difference, Overflow, Value,
};
use crate::{
    description::Description,
    digest::NO_KEY,
    format::json,
    keys,
    names::{self, Name, Pairing},
    plan::Plan,
    source::Rows,
    spill::record::{self, Record},
    tally::{self, BUCKETS},
    Options,
};
use anyhow::{bail, ensure, Result};
use atomik::{Digest, Error, Key, Unmatched};
use std::collections::HashMap;

/// A digest, and what is known about it.
pub struct Summary {
    pub name: String,
    pub digest: Digest,
    pub description: Option<Description>,
}

/// The side whose data is at hand.
pub struct AtHand<'a> {
    pub side: usize,
    pub rows: &'a Rows,
    pub plan: &'a Plan,
}

impl Summary {
    pub fn new(name: String, digest: Digest) -> Self {
        let description = Description::of(&digest);
        Self {
            name,
            digest,
            description,
        }
    }

    pub fn check_key(&self, keys: &[String]) -> Result<()> {
        let fits = || {
            let listed = keys::split_lists(keys, |_| false);
            self.digest.may_be_keyed_by(keys) || self.digest.may_be_keyed_by(&listed)
        };
        match &self.description {
            Some(description) => keys::check_same(&description.keys, keys),
            None if keys.is_empty() && self.digest.may_be_keyed_by(&NO_KEY) && !fits() => Ok(()),
            None if keys.is_empty() => {
                bail!(
                    "{} does not record the names of its key's columns: give --key",
                    self.name
                )
            }
            None if fits() => Ok(()),
            None => bail!(Error::OtherKey),
        }
    }

    /// Fails if `options` leave out a column that is in the digest, from which it cannot be taken.
    pub fn check_columns(&self, options: &Options) -> Result<()> {
        let Some(Description {
            columns: Some(columns),
            ignored: absent,
            cleaning,
            ..
        }) = &self.description
        else {
            return Ok(());
        };
        let normalize = cleaning.normalize || options.cleaning.normalize;
        let find = |name: &str| names::find(columns, name.as_bytes(), normalize);
        let [ignored, only] = [(&options.ignore, &absent[..]), (&options.columns, &[])].map(
            |(given, absent)| -> Vec<_> {
                let mut given = keys::split_lists(given, |name| find(name).is_some());
                given.retain(|name| !absent.contains(name));
                given.iter().filter_map(|name| find(name)).collect()
            },
        );
        let left_out =
            |at: &usize| ignored.contains(at) || !(options.columns.is_empty() || only.contains(at));
        let left_out: Vec<_> = (0..columns.len())
            .filter(left_out)
            .map(|at| &columns[at])
            .collect();
        ensure!(
            left_out.is_empty(),
            "{} in {} already, and cannot be left out now: make that digest again with the same \
             --ignore or --columns",
            explain::columns(&left_out, "is", "are"),
            self.name
        );
        Ok(())
    }

    /// Fails if `options` ask for what cannot be done to a digest afterwards.
    pub fn check_made_with(&self, options: &Options) -> Result<()> {
        if !options.keys.is_empty() || options.no_key {
            self.check_key(&options.keys)?;
        }
        self.check_columns(options)?;
        let own = self
            .description
            .as_ref()
            .map(|it| it.cleaning)
            .unwrap_or_default();
        let mut missing = options.cleaning.flags();
        missing.retain(|flag| !own.flags().contains(flag));
        if self.description.is_none() {
            let choices = [
                ("--ignore", &options.ignore),
                ("--columns", &options.columns),
            ];
            missing.extend(
                choices
                    .iter()
                    .filter(|it| !it.1.is_empty())
                    .map(|it| it.0.into()),
            );
        }
        ensure!(
            missing.is_empty(),
            "{} was not made with {}, and a digest cannot be changed afterwards: make it again, or \
             compare the data",
            self.name,
            missing.join(" ")
        );
        Ok(())
    }
}

/// The rows that only one side has. Against a digest that may be from the first release, the other
/// side is also tried as that release would have read it.
fn unmatched([old, new]: &[Summary; 2]) -> atomik::Result<Vec<Unmatched>> {
    fn folded<'a>(side: &'a Summary, other: &Summary) -> Option<&'a Digest> {
        side.description
            .as_ref()?
            .folded
            .as_ref()
            .filter(|_| other.description.is_none())
    }
    let exact = old.digest.unmatched(&new.digest);
    let other = match (folded(old, new), folded(new, old)) {
        (Some(old), _) => old.unmatched(&new.digest),
        (_, Some(new)) => old.digest.unmatched(new),
        _ => return exact,
    };
    match (exact, other) {
        (Ok(exact), Ok(other)) => Ok(if other.len() < exact.len() {
            other
        } else {
            exact
        }),
        (exact, other) => exact.or_else(|error| other.map_err(|_| error)),
    }
}

fn key_hash(key: &Key) -> u64 {
    key.hash().unwrap_or_else(|| record::key_hash(key.bytes()))
}

/// The records at hand that have the keys of `rows`, as far as they are needed, by the key's hash.
fn look_up(at_hand: &AtHand<'_>, rows: &[Unmatched]) -> Result<HashMap<u64, Vec<u8>>> {
    let needed = rows
        .iter()
        .filter(|row| at_hand.plan.keeps_values || row.whole_key.is_none());
    let mut records: HashMap<_, _> = needed.map(|row| (key_hash(&row.key), Vec::new())).collect();
    if records.is_empty() {
        return Ok(records);
    }
    for partition in at_hand.rows.spill.partitions() {
        partition.for_each(|record| {
            if let Some(bytes) = records
                .get_mut(&record::key_hash(record.key))
                .filter(|it| it.is_empty())
            {
                record.write(bytes);
            }
            Ok(())
        })?;
    }
    records.retain(|_, bytes| !bytes.is_empty());
    Ok(records)
}

/// Tells from the checksums in which columns a row may differ.
struct Suspects<'a> {
    /// For each bucket: the columns whose checksums differ, and the rows that do.
    buckets: Vec<(Vec<&'a Name>, usize)>,
    /// The columns that are in one digest only, or in both under two names.
    unpaired: Vec<&'a Name>,
}

impl<'a> Suspects<'a> {
    fn new(sides: [&'a Description; 2], groups: &[&[Unmatched]]) -> Option<Self> {
        sides[0]
            .checksums
            .as_ref()
            .and(sides[1].checksums.as_ref())?;
        let mut buckets: Vec<_> = (0..BUCKETS)
            .map(|at| (explain::differing(sides, &[at]), 0))
            .collect();
        groups
            .iter()
            .for_each(|rows| buckets[tally::bucket(key_hash(&rows[0].key))].1 += 1);
        let only = |own: usize| {
            let columns = sides[own].columns.iter().flatten();
            columns.filter(move |name| sides[1 - own].checksum(name).is_none())
        };
        Some(Self {
            buckets,
            unpaired: only(0).chain(only(1)).collect(),
        })
    }

    /// Each with whether it surely does.
    fn of(&self, key: &Key) -> Vec<(&'a [u8], bool)> {
        let (columns, rows) = &self.buckets[tally::bucket(key_hash(key))];
        let sole = columns.len() + self.unpaired.len() == 1;
        let paired = columns.iter().map(|name| (&name[..], sole || *rows == 1));
        paired
            .chain(self.unpaired.iter().map(|name| (&name[..], sole)))
            .collect()
    }
}

/// The name that a value was hashed under, the value, and its column's own name.
type Known<'a> = (Name, Value<'a>, &'a [u8]);

/// What `--show` can say of a row. `known` has the side that is at hand, and its values.
fn columns<'a>(
    change: Change,
    suspects: Option<Vec<(&'a [u8], bool)>>,
    known: Option<(usize, Vec<Known<'a>>)>,
) -> Vec<ColumnChange<'a>> {
    let other = if change == Change::Changed {
        Value::Unknown
    } else {
        Value::Absent
    };
    let column = |name, value: Option<Value<'a>>, certain| {
        let mut values = [other; 2];
        if let Some((side, _)) = &known {
            values[*side] = value.unwrap_or(Value::Absent);
        }
        ColumnChange {
            name,
            values,
            certain,
        }
    };
    let values = known.iter().flat_map(|known| &known.1);
    match suspects.filter(|_| change == Change::Changed) {
        Some(suspects) => (suspects.into_iter())
            .map(|(name, certain)| {
                column(
                    name,
                    values.clone().find(|it| it.0 == name).map(|it| it.1),
                    certain,
                )
            })
            .collect(),
        None => values
            .map(|it| column(it.2, Some(it.1), change != Change::Changed))
            .collect(),
    }
}

impl AtHand<'_> {
    fn values<'a>(&'a self, record: &Record<'a>) -> Vec<Known<'a>> {
        let values = record
            .values(&self.plan.columns)
            .into_iter()
            .filter_map(|(own, value)| {
                let name = self.plan.role(own).seed()?.clone();
                let value = if self.plan.cleaning.typed {
                    value.map(json::unmarked)
                } else {
                    value
                };
                Some((name, value.into(), own))
            });
        values.collect()
    }
}

fn list(
    rows: &[Unmatched],
    described: [Option<&Description>; 2],
    at_hand: Option<&AtHand<'_>>,
    show: bool,
    notes: &mut Vec<String>,
) -> Result<Listing> {
    let keyed = !described.iter().flatten().any(|side| side.keys.is_empty());
    let groups: Vec<_> = rows.chunk_by(|a, b| keyed && a.key == b.key).collect();
    let records = at_hand
        .map(|it| look_up(it, rows))
        .transpose()?
        .unwrap_or_default();
    let both = described[0].zip(described[1]).filter(|_| show);
    let suspects = both.and_then(|(old, new)| Suspects::new([old, new], &groups));
    if show && keyed && suspects.is_none() && !rows.is_empty() {
        notes.push(
            "a digest has no checksums of its columns, so those that differ are not known".into(),
        );
    }
    let lists = described
        .into_iter()
        .flatten()
        .filter_map(|side| side.columns.as_ref());
    let (mut found, mut cut) = (Found::new(1, Order::new(lists.filter(|_| !keyed))), false);
    for group in groups {
        let (row, last) = (&group[0], &group[group.len() - 1]);
        let change = match row.in_newer == last.in_newer {
            true => Change::only_on(row.in_newer.into()),
            false => Change::Changed,
        };
        let record = records
            .get(&key_hash(&row.key))
            .map(|bytes| Record::read(bytes).0);
        let whole = record.map(|it| it.key).or(row.whole_key.as_deref());
        let has_row = |it: &&AtHand<'_>| change != Change::only_on(1 - it.side);
        let known = at_hand
            .filter(has_row)
            .zip(record)
            .map(|(it, record)| (it.side, it.values(&record)));
        let suspects = suspects.as_ref().map(|it| it.of(&row.key));
        let difference = Difference {
            change,
            key: whole.unwrap_or(row.key.bytes()),
            key_hash: row.key.hash().filter(|_| whole.is_none()),
            columns: if show {
                columns(change, suspects, known)
            } else {
                Vec::new()
            },
        };
        cut |= whole.is_none();
        found.push(&difference, 1)?;
    }
    if cut {
        let what = if keyed { "keys" } else { "rows" };
        notes.push(format!(
            "some {what} are too long for a digest, and end in a hash. To see them whole, make each \
             digest with a larger --key-bytes"
        ));
    }
    Ok(Listing(vec![found]))
}

pub fn compare(
    mut sides: [Summary; 2],
    at_hand: Option<AtHand<'_>>,
    show: bool,
) -> Result<Comparison> {
    if let [Some(old), Some(new)] = sides.each_ref().map(|side| side.description.as_ref()) {
        // The names may be spelled in two ways, which their hashes do not allow for.
        keys::check_same(&old.keys, &new.keys)?;
        sides[0].digest = std::mem::take(&mut sides[0].digest).keyed_by(&[""; 0]);
    }
    let described = sides.each_ref().map(|side| side.description.as_ref());
    let escaped_keys = described.iter().flatten().any(|side| side.escaped_keys);
    let mut comparison = Comparison {
        escaped_keys,
        ..Comparison::default()
    };
    let mut notes = Vec::new();
    match unmatched(&sides) {
        Err(Error::OverCapacity { capacity, needed }) => {
            let digests = [0, 1].map(|side| at_hand.as_ref().is_none_or(|it| it.side != side));
            comparison.overflow = Some(Overflow {
                capacity,
                needed,
                digests,
            });
        }
        rows => comparison.listing = list(&rows?, described, at_hand.as_ref(), show, &mut notes)?,
    }
    let rows_differ = !comparison.is_equal();
    let needs_reason = explain::needs_reason(&comparison, described);
    if let [Some(old), Some(new)] = described {
        let both = old.columns.as_ref().zip(new.columns.as_ref());
        let normalize = old.cleaning.normalize || new.cleaning.normalize;
        let pairing = both
            .map(|(old, new)| Pairing::new(old, new, normalize))
            .unwrap_or_default();
        if old.current && new.current {
            comparison.columns = pairing.only.clone();
        }
        if rows_differ || !comparison.is_equal() {
            comparison.notes =
                explain::setup([&sides[0].name, &sides[1].name], [old, new], &pairing);
        }
        comparison
            .notes
            .extend(explain::checksums([old, new]).filter(|_| needs_reason));
    }
    let silent = sides.iter().find(|it| {
        it.description
            .as_ref()
            .is_none_or(|it| it.checksums.is_none())
    });
    if let Some(side) = silent.filter(|_| needs_reason) {
        comparison.notes.push(format!(
            "{} has no checksums of its columns, so the reason is not known. If a column was added, \
             dropped, renamed or is spelled in another way, every row has changed",
            side.name
        ));
    }
    comparison.notes.extend(notes);
    Ok(comparison)
}
