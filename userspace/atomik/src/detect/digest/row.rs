//! Rows, reduced to a key and a hash of their fields.

use std::fmt::{self, Write};
use twox_hash::XxHash3_64;

/// The longest key that is kept whole.
pub(super) const KEY_BYTES: usize = 40;
/// What is kept of a longer one, before its hash.
pub(super) const PREFIX: usize = KEY_BYTES - size_of::<u64>();
/// Stands for the length of any longer key.
pub(super) const LONG: u8 = KEY_BYTES as u8 + 1;

/// A row's key as a digest keeps it: whole up to 40 bytes, or else its first 32 and a hash.
///
/// It is displayed on one line, as [`Key::escape`] writes it.
///
/// ```
/// use atomik::Key;
///
/// assert_eq!(Key::new("two\nlines").to_string(), r"two\nlines");
/// assert!(Key::new("x".repeat(41)).to_string().contains("xxx...0x"));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// Padded with zeros.
    pub(super) stored: [u8; KEY_BYTES],
    /// At most [`LONG`].
    pub(super) len: u8,
}

impl Key {
    /// The key for these bytes.
    ///
    /// ```
    /// assert_eq!(atomik::Key::new("42"), atomik::Key::new(b"42"));
    /// ```
    #[inline]
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        let mut this = Self {
            stored: [0; KEY_BYTES],
            len: 0,
        };
        this.set(key.as_ref());
        this
    }

    #[inline]
    pub(super) fn set(&mut self, key: &[u8]) {
        let stored = &mut self.stored;
        stored.fill(0);
        if let Some(start) = stored.get_mut(..key.len()) {
            start.copy_from_slice(key);
        } else {
            stored[..PREFIX].copy_from_slice(&key[..PREFIX]);
            stored[PREFIX..].copy_from_slice(&XxHash3_64::oneshot(key).to_le_bytes());
        }
        self.len = key.len().min(LONG.into()) as u8;
    }

    /// The whole key, or the start of one that has a [`hash`](Key::hash).
    ///
    /// ```
    /// assert_eq!(atomik::Key::new([7; 40]).bytes(), [7; 40]);
    /// assert_eq!(atomik::Key::new([7; 41]).bytes(), [7; 32]);
    /// ```
    pub fn bytes(&self) -> &[u8] {
        let whole = self.stored.get(..self.len.into());
        whole.unwrap_or(&self.stored[..PREFIX])
    }

    /// The XXH3-64 of all of a key of more than 40 bytes.
    ///
    /// ```
    /// assert!(atomik::Key::new([7; 40]).hash().is_none());
    /// assert!(atomik::Key::new([7; 41]).hash().is_some());
    /// ```
    pub fn hash(&self) -> Option<u64> {
        let tail = self.stored.last_chunk().filter(|_| self.len == LONG);
        tail.copied().map(u64::from_le_bytes)
    }

    /// Any bytes on one line, and no two alike. Control characters and bytes that are not UTF-8
    /// become escapes, and a backslash is doubled where it could be taken for the start of one.
    ///
    /// ```
    /// assert_eq!(atomik::Key::escape(b"a\nb a\\nb a\\b").to_string(), r"a\nb a\\nb a\b");
    /// ```
    pub fn escape(bytes: &[u8]) -> impl fmt::Display {
        Escaped(bytes)
    }
}

struct Escaped<'a>(&'a [u8]);

/// Whether a terminal would obey it, break the line, or reorder the text.
fn steers(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Whether a backslash before `text` would look like an escape.
fn completes_escape(text: &str) -> bool {
    match text.as_bytes() {
        [b'\\' | b'n' | b'r' | b't', ..] | [b'u', b'{', ..] => true,
        [b'x', high, low, ..] => high.is_ascii_hexdigit() && low.is_ascii_hexdigit(),
        _ => text.starts_with(steers),
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            let mut text = chunk.valid();
            while let Some((at, c)) = text.char_indices().find(|&(_, c)| c == '\\' || steers(c)) {
                f.write_str(&text[..at])?;
                text = &text[at + c.len_utf8()..];
                let before_bytes = text.is_empty() && !chunk.invalid().is_empty();
                if c != '\\' || completes_escape(text) || before_bytes {
                    write!(f, "{}", c.escape_default())?;
                } else {
                    f.write_char(c)?;
                }
            }
            f.write_str(text)?;
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", Self::escape(self.bytes()))?;
        let hash = self.hash();
        hash.map_or(Ok(()), |hash| write!(f, "...{hash:#018x}"))
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Key({self})")
    }
}

/// A column's name, hashed once for use in many rows.
///
/// ```
/// use atomik::{Column, Row};
///
/// let name = Column::new("name");
/// assert_eq!(Row::new("1").field(name, "bolt"), Row::new("1").field("name", "bolt"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Column(u64);

impl Column {
    /// The column of this name.
    ///
    /// ```
    /// assert_ne!(atomik::Column::new("id"), atomik::Column::new("ID"));
    /// ```
    #[inline]
    pub fn new(name: impl AsRef<[u8]>) -> Self {
        Self(XxHash3_64::oneshot(name.as_ref()))
    }

    /// What a field of this column adds to the hash of its row. `None` is NULL.
    ///
    /// ```
    /// let name = atomik::Column::new("name");
    /// assert_ne!(name.field_hash(None), name.field_hash(Some(b"")));
    /// ```
    #[inline(always)]
    pub fn field_hash(self, value: Option<&[u8]>) -> u64 {
        let (seed, bytes) = value.map_or((!self.0, &[][..]), |bytes| (self.0, bytes));
        XxHash3_64::oneshot_with_seed(seed, bytes)
    }
}

impl From<&str> for Column {
    fn from(name: &str) -> Self {
        Self::new(name)
    }
}

/// A key and its fields, in any order. It holds a hash of the fields, not the fields.
///
/// A row with the key's text and all the other columns is the one that `atomik digest` makes.
///
/// ```
/// use atomik::Row;
///
/// let row = Row::new("7").field("name", "bolt").field("size", "M8");
/// assert_eq!(row, Row::new("7").field("size", "M8").field("name", "bolt"));
/// assert_ne!(row, Row::new("7").field("name", "boltM").field("size", "8"));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct Row {
    pub(super) key: Key,
    /// The sum of the fields' hashes.
    pub(super) fields: u64,
}

impl Row {
    /// A row with no fields yet.
    ///
    /// ```
    /// assert_ne!(atomik::Row::new("7"), atomik::Row::new("07"));
    /// ```
    #[inline]
    pub fn new(key: impl AsRef<[u8]>) -> Self {
        Self {
            key: Key::new(key),
            fields: 0,
        }
    }

    /// Adds a field.
    ///
    /// ```
    /// let row = atomik::Row::new("7");
    /// assert_ne!(row.field("name", "bolt"), row.field("name", "nut"));
    /// ```
    #[inline(always)]
    pub fn field(self, column: impl Into<Column>, value: impl AsRef<[u8]>) -> Self {
        self.add(column.into().field_hash(Some(value.as_ref())))
    }

    #[inline(always)]
    fn add(mut self, hash: u64) -> Self {
        self.fields = self.fields.wrapping_add(hash);
        self
    }

    /// Adds a field that is NULL, which differs from an empty one and from none.
    ///
    /// ```
    /// let row = atomik::Row::new("7");
    /// assert_ne!(row.null("name"), row.field("name", ""));
    /// assert_ne!(row.null("name"), row);
    /// ```
    #[inline]
    pub fn null(self, column: impl Into<Column>) -> Self {
        self.add(column.into().field_hash(None))
    }
}
