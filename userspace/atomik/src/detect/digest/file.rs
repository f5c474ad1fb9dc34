//! The digest file. See `docs/formats.md`.

use super::{
    cell::{self, COUNTS_PER_WORD, WORDS},
    has_room, is_size,
    notes::{Notes, MAX_NOTES},
    row::KEY_BYTES,
    tails, Digest,
};
use crate::{
    file::stored::{self, Format},
    Result,
};
use std::path::Path;

/// The cells alone. A digest that needs no more is still written so.
pub(super) const FORMAT: Format = Format {
    version: 1,
    ..EXTENDED
};

/// The same, followed by the tails and the notes.
const EXTENDED: Format = Format {
    noun: "digest",
    magic: &Digest::MAGIC,
    version: 2,
    max_body: 3 << 30,
};

const fn word_count(cells: usize) -> usize {
    cells * WORDS + cells / COUNTS_PER_WORD
}

impl Digest {
    /// How its file starts.
    ///
    /// ```
    /// assert!(atomik::Digest::default().to_bytes().starts_with(&atomik::Digest::MAGIC));
    /// ```
    pub const MAGIC: [u8; 8] = *b"ATOMIKDG";

    /// The bytes of its file, which do not depend on the order of its rows.
    ///
    /// ```
    /// assert!(atomik::Digest::default().to_bytes().len() <= 512 * 1024);
    /// ```
    pub fn to_bytes(&self) -> Vec<u8> {
        let extended = self.key_bytes() > KEY_BYTES || !self.notes().is_empty();
        let format = if extended { EXTENDED } else { FORMAT };
        format.seal(|out| {
            let header = [self.cells.len() as u64, self.key_columns];
            let cells = self.cells.iter().flat_map(|cell| cell.words);
            let words = (header.into_iter().chain(cells)).chain(cell::pack_counts(&self.cells));
            words.for_each(|word| out.extend(word.to_le_bytes()));
            if extended {
                out.extend((self.key_bytes() as u32).to_le_bytes());
                out.extend(u32::from(self.notes.current).to_le_bytes());
                out.extend(&self.tails.bytes);
                out.extend(self.notes());
            }
        })
    }

    /// Reads what [`Digest::to_bytes`] made.
    ///
    /// ```
    /// let digest = atomik::Digest::default();
    /// assert_eq!(atomik::Digest::from_bytes(&digest.to_bytes())?, digest);
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let extended = bytes.get(8..12) != Some(&FORMAT.version.to_le_bytes());
        let mut body = if extended { &EXTENDED } else { &FORMAT }.open(bytes)?;
        let senseless = || FORMAT.damaged("its header makes no sense");
        let (cells, key_columns) = (body.u64()?.try_into().unwrap_or(0), body.u64()?);
        if !is_size(cells) || body.rest.len() < 8 * word_count(cells) {
            return Err(senseless());
        }
        let words = (0..word_count(cells)).map(|_| body.u64());
        let words = words.collect::<Result<Vec<_>>>()?;
        let (words, counts) = words.split_at(cells * WORDS);
        let (key_bytes, current) = match extended {
            true => (body.u32()? as usize, body.u32()?),
            false => (KEY_BYTES, 0),
        };
        let room = has_room(cells, key_bytes).then(|| cells * tails::width(key_bytes));
        let rest = room.and_then(|room| body.rest.split_at_checked(room));
        let (tails, notes) = rest.ok_or_else(senseless)?;
        let flags = u32::from(!notes.is_empty());
        if extended == body.rest.is_empty() || current > flags || notes.len() > MAX_NOTES {
            return Err(senseless());
        }
        let mut digest = Self::of_cells(cell::unpack(words, counts), key_columns, key_bytes);
        digest.tails.bytes.copy_from_slice(tails);
        digest.notes = Notes {
            bytes: notes.into(),
            current: current == 1,
        };
        let digest = Some(digest).filter(Self::is_sound);
        digest.ok_or_else(|| FORMAT.damaged("its cells do not add up"))
    }

    /// Writes a file; a crash or a full disk leaves the old one whole.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("parts.digest");
    /// atomik::Digest::default().save(&path)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        stored::save(path.as_ref(), &self.to_bytes())
    }

    /// Reads a file, and refuses one that is damaged.
    ///
    /// ```
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("parts.digest");
    /// atomik::Digest::new(500)?.save(&path)?;
    /// assert_eq!(atomik::Digest::load(&path)?.capacity(), 500);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        EXTENDED.load(path.as_ref(), Self::from_bytes)
    }
}
