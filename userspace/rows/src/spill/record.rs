//! A row as it waits in a partition: its key, a hash of its fields, and whatever else is needed.

use crate::{
    names::Name,
    wire::{self, Reader},
};
use twox_hash::XxHash3_64;

const PLACE_BITS: u32 = 40;
/// Two lengths of 12 bits follow the place. If the first is this, both follow the header instead.
const LONG: usize = 0xFFF;
const HEADER: usize = 16;

const UNSETTLED: u8 = 0;
const FOLDED: u8 = 1;
const NULL: u8 = 2;
const VALUE: u8 = 3;

#[inline(always)]
pub fn key_hash(key: &[u8]) -> u64 {
    XxHash3_64::oneshot(key)
}

pub fn column_id(name: &[u8]) -> u64 {
    XxHash3_64::oneshot(name)
}

#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub fields: u64,
    /// Its line, counted from 1 over all the files.
    pub place: u64,
    pub key: &'a [u8],
    /// What the `put_` functions wrote. Values come last.
    pub rest: &'a [u8],
}

#[inline(always)]
pub fn word(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(bytes[at..at + 8].try_into().unwrap())
}

impl<'a> Record<'a> {
    /// No less than it takes.
    #[inline(always)]
    pub fn size(&self) -> usize {
        HEADER + 16 + self.key.len() + self.rest.len()
    }

    #[inline(always)]
    pub fn write(&self, out: &mut Vec<u8>) {
        let (key, rest) = (self.key.len(), self.rest.len());
        let long = key.max(rest) >= LONG;
        let lengths = if long { LONG } else { key | (rest << 12) } as u64;
        let second = self.place | (lengths << PLACE_BITS);
        out.extend_from_slice(
            &(u128::from(self.fields) | (u128::from(second) << 64)).to_le_bytes(),
        );
        if long {
            out.extend(
                [key, rest]
                    .iter()
                    .flat_map(|&len| (len as u64).to_le_bytes()),
            );
        }
        out.extend_from_slice(self.key);
        if rest > 0 {
            out.extend_from_slice(self.rest);
        }
    }

    /// The record that starts `bytes`, and what follows it.
    #[inline(always)]
    pub fn read(bytes: &'a [u8]) -> (Self, &'a [u8]) {
        let (fields, second) = (word(bytes, 0), word(bytes, 8));
        let (start, key, rest) = match (second >> PLACE_BITS) as usize {
            LONG => (
                HEADER + 16,
                word(bytes, 16) as usize,
                word(bytes, 24) as usize,
            ),
            lengths => (HEADER, lengths & LONG, lengths >> 12),
        };
        let (key, after) = bytes[start..].split_at(key);
        let (rest, after) = after.split_at(rest);
        let place = second % (1 << PLACE_BITS);
        (
            Self {
                fields,
                place,
                key,
                rest,
            },
            after,
        )
    }

    fn items(&self) -> impl Iterator<Item = Item<'a>> + use<'a> {
        let mut reader = Reader(self.rest);
        std::iter::from_fn(move || {
            Some(match reader.byte()? {
                UNSETTLED => Item::Unsettled(reader.word()?, reader.word()?),
                FOLDED => Item::Folded(reader.bytes()?, reader.word()?),
                tag => {
                    let label = match reader.number()? {
                        0 => Err(reader.bytes()?),
                        number => Ok(number as usize - 1),
                    };
                    Item::Value(label, if tag == NULL { None } else { reader.bytes() })
                }
            })
        })
    }

    /// The hash of its fields, with each unsettled one times the weight of its column's id.
    #[inline(always)]
    pub fn settled(&self, weight: impl Fn(u64) -> u64) -> u64 {
        if self.rest.is_empty() {
            return self.fields;
        }
        let terms = self.items().map_while(|item| match item {
            Item::Unsettled(id, hash) => Some(hash.wrapping_mul(weight(id))),
            Item::Folded(..) => Some(0),
            Item::Value(..) => None,
        });
        terms.fold(self.fields, u64::wrapping_add)
    }

    /// Its key and fields as the first release read them.
    pub fn folded(&self) -> (&'a [u8], u64) {
        match self.items().next() {
            Some(Item::Folded(key, fields)) => (key, fields),
            _ => (self.key, self.fields),
        }
    }

    /// Each column's name and value. `known` is what [`label`] was given.
    pub fn values(&self, known: &'a [Name]) -> Vec<(&'a [u8], Option<&'a [u8]>)> {
        let values = self.items().filter_map(|item| match item {
            Item::Value(Ok(at), value) => Some((&known[at][..], value)),
            Item::Value(Err(name), value) => Some((name, value)),
            _ => None,
        });
        values.collect()
    }
}

enum Item<'a> {
    Unsettled(u64, u64),
    Folded(&'a [u8], u64),
    /// The column's place among those known, or else its name.
    Value(Result<usize, &'a [u8]>, Option<&'a [u8]>),
}

pub fn put_unsettled(rest: &mut Vec<u8>, id: u64, hash: u64) {
    rest.push(UNSETTLED);
    rest.extend_from_slice(&id.to_le_bytes());
    rest.extend_from_slice(&hash.to_le_bytes());
}

/// This comes first.
pub fn put_folded(rest: &mut Vec<u8>, key: &[u8], fields: u64) {
    rest.push(FOLDED);
    wire::put_bytes(rest, key);
    rest.extend_from_slice(&fields.to_le_bytes());
}

/// A short way to name a column.
pub fn label(known: &[Name], name: &[u8]) -> Vec<u8> {
    let (mut label, at) = (Vec::new(), known.iter().position(|it| it == name));
    wire::put_number(&mut label, at.map_or(0, |at| at as u64 + 1));
    if at.is_none() {
        wire::put_bytes(&mut label, name);
    }
    label
}

pub fn put_value(rest: &mut Vec<u8>, label: &[u8], value: Option<&[u8]>) {
    rest.push(if value.is_some() { VALUE } else { NULL });
    rest.extend_from_slice(label);
    if let Some(value) = value {
        wire::put_bytes(rest, value);
    }
}
