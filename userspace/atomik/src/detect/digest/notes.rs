//! What a digest's maker says about it. The library keeps the notes and does not read them.

use super::{layout::Layout, Digest};
use crate::{Error, Result};
use twox_hash::XxHash3_64;

pub(super) const MAX_NOTES: usize = 1 << 30;

/// In a table, the notes follow their length, their hash, and a hash of the cells that they are of.
const HEADER: usize = 3;

#[derive(Clone, Default)]
pub(super) struct Notes {
    pub(super) bytes: Vec<u8>,
    /// Whether no row has changed since they were set.
    pub(super) current: bool,
}

fn bytes_of(words: &[u64]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

fn hash_of_cells(layout: Layout, states: &[u64]) -> u64 {
    XxHash3_64::oneshot(&bytes_of(&states[layout.cell_words()]))
}

impl Digest {
    /// Attaches up to 1 GiB of bytes, which its file keeps. A table keeps as much of their start as
    /// it has room for. `atomik digest` records the columns and its options here.
    ///
    /// ```
    /// let mut digest = atomik::Digest::default();
    /// digest.set_notes(b"from Monday".into())?;
    /// assert_eq!(atomik::Digest::from_bytes(&digest.to_bytes())?.notes(), b"from Monday");
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn set_notes(&mut self, bytes: Vec<u8>) -> Result<()> {
        if bytes.len() > MAX_NOTES {
            let message = "a digest cannot have more than 1 GiB of notes: shorten them";
            return Err(Error::BadData(message.into()));
        }
        let current = !bytes.is_empty();
        self.notes = Notes { bytes, current };
        Ok(())
    }

    /// What [`Digest::set_notes`] attached.
    ///
    /// ```
    /// assert!(atomik::Digest::default().notes().is_empty());
    /// ```
    pub fn notes(&self) -> &[u8] {
        &self.notes.bytes
    }

    /// Whether it has notes, and the rows that it had when they were set.
    ///
    /// ```
    /// let mut digest = atomik::Digest::default();
    /// digest.set_notes(b"no rows".into())?;
    /// assert!(digest.notes_are_current());
    /// digest.insert(&atomik::Row::new("7"));
    /// assert!(!digest.notes_are_current());
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn notes_are_current(&self) -> bool {
        self.notes.current
    }

    /// Puts the notes into `states`, those of a table that has this digest's cells.
    pub(super) fn write_notes(&self, layout: Layout, states: &mut [u64]) {
        let cells = self.notes.current.then(|| hash_of_cells(layout, states));
        let room = &mut states[layout.notes()];
        room.fill(0);
        let (header, words) = room.split_at_mut(HEADER);
        let bytes = &self.notes()[..self.notes().len().min(8 * words.len())];
        if !bytes.is_empty() {
            let hash = XxHash3_64::oneshot_with_seed(self.key_columns, bytes);
            header.copy_from_slice(&[bytes.len() as u64, hash, cells.unwrap_or(0)]);
        }
        for (word, bytes) in words.iter_mut().zip(bytes.chunks(8)) {
            *word = (bytes.iter().rev()).fold(0, |word, &byte| (word << 8) | u64::from(byte));
        }
    }

    /// Takes the notes from a table's `states`, if it has any that are whole.
    pub(super) fn read_notes(&mut self, layout: Layout, states: &[u64]) {
        let (header, words) = states[layout.notes()].split_at(HEADER);
        let mut bytes = bytes_of(words);
        bytes.truncate(header[0] as usize);
        if XxHash3_64::oneshot_with_seed(self.key_columns, &bytes) == header[1] {
            let current = hash_of_cells(layout, states) == header[2];
            self.notes = Notes { bytes, current };
        }
    }
}
