//! Room for the ends of long keys, beside the cells.
//!
//! A key that does not fit a cell leaves its length and the rest of its bytes in a tail, which is
//! XORed into the same places. The cells stay as they would be without tails, and a narrow tail is
//! the start of a wide one, so any two digests can be compared.

use super::row::{Key, KEY_BYTES, PREFIX};

const LENGTH: usize = size_of::<u16>();

#[derive(Clone)]
pub(super) struct Tails {
    /// The longest key that comes back whole.
    pub(super) key_bytes: usize,
    pub(super) bytes: Vec<u8>,
}

/// The bytes in each tail.
pub(super) fn width(key_bytes: usize) -> usize {
    match key_bytes {
        ..=KEY_BYTES => 0,
        _ => LENGTH + key_bytes - PREFIX,
    }
}

fn xor(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}

impl Tails {
    pub(super) fn new(cells: usize, key_bytes: usize) -> Self {
        let bytes = vec![0; cells * width(key_bytes)];
        Self { key_bytes, bytes }
    }

    pub(super) fn get(&self, place: usize) -> &[u8] {
        let width = width(self.key_bytes);
        &self.bytes[place * width..][..width]
    }

    fn get_mut(&mut self, place: usize) -> &mut [u8] {
        let width = width(self.key_bytes);
        &mut self.bytes[place * width..][..width]
    }

    /// Adds or takes out as much of `tail` as fits.
    pub(super) fn add(&mut self, place: usize, tail: &[u8]) {
        xor(self.get_mut(place), tail);
    }

    /// For a key that is too long for a cell, if there are tails.
    pub(super) fn add_key(&mut self, places: impl IntoIterator<Item = usize>, key: &[u8]) {
        let len = u16::try_from(key.len()).unwrap_or(u16::MAX);
        for place in places {
            let (length, rest) = self.get_mut(place).split_at_mut(LENGTH);
            xor(length, &len.to_le_bytes());
            xor(rest, &key[PREFIX..]);
        }
    }
}

/// All the bytes of `key`, if it is short or `tail` holds the rest.
pub(super) fn whole(key: &Key, tail: &[u8]) -> Option<Vec<u8>> {
    if key.hash().is_none() {
        return Some(key.bytes().into());
    }
    let (len, rest) = tail.split_first_chunk()?;
    let rest = rest.get(..usize::from(u16::from_le_bytes(*len)).checked_sub(PREFIX)?)?;
    Some([key.bytes(), rest].concat()).filter(|bytes| Key::new(bytes) == *key)
}
