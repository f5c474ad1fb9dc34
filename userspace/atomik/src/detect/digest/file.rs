//! The digest file. See `docs/digests.md`.

use super::{
    cell::{self, COUNTS_PER_WORD, WORDS},
    cells_for, is_size, Digest,
};
use crate::{
    file::stored::{self, Format},
    Result,
};
use std::path::Path;

pub(super) const FORMAT: Format = Format {
    noun: "digest",
    magic: b"ATOMIKDG",
    version: 1,
    max_body: 16 + 8 * word_count(cells_for(Digest::MAX_CAPACITY)),
};

const fn word_count(cells: usize) -> usize {
    cells * WORDS + cells / COUNTS_PER_WORD
}

impl Digest {
    /// The bytes of its file, which depend on nothing but its rows, capacity and key columns.
    ///
    /// ```
    /// assert!(atomik::Digest::default().to_bytes().len() <= 512 * 1024);
    /// ```
    pub fn to_bytes(&self) -> Vec<u8> {
        FORMAT.seal(|out| {
            let header = [self.cells.len() as u64, self.key_columns];
            let cells = self.cells.iter().flat_map(|cell| cell.words);
            let words = (header.into_iter().chain(cells)).chain(cell::pack_counts(&self.cells));
            words.for_each(|word| out.extend(word.to_le_bytes()));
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
        let mut body = FORMAT.open(bytes)?;
        let (cells, key_columns) = (body.u64()?.try_into().unwrap_or(0), body.u64()?);
        if !is_size(cells) || body.rest.len() != 8 * word_count(cells) {
            return Err(FORMAT.damaged("its header makes no sense"));
        }
        let words = (0..word_count(cells)).map(|_| body.u64());
        let words = words.collect::<Result<Vec<_>>>()?;
        let (words, counts) = words.split_at(cells * WORDS);
        let cells = cell::unpack(words, counts);
        let digest = Some(Self { cells, key_columns }).filter(Self::is_sound);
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
        FORMAT.load(path.as_ref(), Self::from_bytes)
    }
}
