//! The position-aware fingerprint.

use std::io::{self, Read};
use twox_hash::XxHash3_64;

/// A fingerprint that depends on every byte, on its place and on the length, and that follows an
/// edit without reading the rest of the data again.
///
/// It is the XOR of a hash of each [block](Fingerprint::BLOCK) and its number, and is the same on
/// every machine. It guards against accidents, not against someone who seeks a collision.
///
/// ```
/// use atomik::Fingerprint;
///
/// assert_ne!(Fingerprint::of(b"first...second.."), Fingerprint::of(b"second..first..."));
/// assert_eq!(Fingerprint::of(b""), Fingerprint(0));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub u64);

/// What `bytes`, which start a block at `offset`, add to a fingerprint.
fn hash_blocks(offset: u64, bytes: &[u8]) -> u64 {
    let numbers = offset / Fingerprint::BLOCK as u64..;
    let hash = |(block, number)| {
        XxHash3_64::oneshot_with_seed(number, &XxHash3_64::oneshot(block).to_le_bytes())
    };
    let hashes = bytes.chunks(Fingerprint::BLOCK).zip(numbers).map(hash);
    hashes.fold(0, |all, hash| all ^ hash)
}

impl Fingerprint {
    /// An edit costs two hashes of each block of this many bytes that it touches.
    ///
    /// ```
    /// assert_eq!(atomik::Fingerprint::BLOCK, 16_384);
    /// ```
    pub const BLOCK: usize = 16_384;

    /// The fingerprint of `bytes`.
    ///
    /// ```
    /// assert_ne!(atomik::Fingerprint::of(b"abc"), atomik::Fingerprint::of(b"abc\0"));
    /// ```
    pub fn of(bytes: &[u8]) -> Self {
        Self(hash_blocks(0, bytes))
    }

    /// The fingerprint of all that `reader` gives.
    ///
    /// ```
    /// use atomik::Fingerprint;
    ///
    /// assert_eq!(Fingerprint::of_reader(&b"abc"[..])?, Fingerprint::of(b"abc"));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    pub fn of_reader(reader: impl Read) -> io::Result<Self> {
        super::xor_chunks(reader, hash_blocks).map(Self)
    }

    /// Writes `bytes` at `offset` of `data`, whose fingerprint this is and stays.
    ///
    /// ```
    /// let mut data = vec![0; 1 << 20];
    /// let mut fingerprint = atomik::Fingerprint::of(&data);
    /// fingerprint.write(&mut data, 70_000, b"edit");
    /// assert_eq!(fingerprint, atomik::Fingerprint::of(&data));
    /// ```
    ///
    /// # Panics
    ///
    /// If the bytes would end after `data` does.
    pub fn write(&mut self, data: &mut [u8], offset: usize, bytes: &[u8]) {
        let edit = offset..offset + bytes.len();
        let start = offset - offset % Self::BLOCK;
        let blocks = start..edit.end.next_multiple_of(Self::BLOCK).min(data.len());
        let old = hash_blocks(start as u64, &data[blocks.clone()]);
        data[edit].copy_from_slice(bytes);
        self.0 ^= old ^ hash_blocks(start as u64, &data[blocks]);
    }

    /// Follows an edit of data that is elsewhere, such as a file: from `offset` on, the whole blocks
    /// `old` became `new`. Where they reach the end of the data, their lengths may be any, so this
    /// also follows growth and truncation.
    ///
    /// ```
    /// use atomik::Fingerprint;
    ///
    /// let mut log = vec![b'.'; 20_000];
    /// let mut fingerprint = Fingerprint::of(&log);
    /// log.extend(b"one more line\n");
    /// fingerprint.update(16_384, &log[16_384..20_000], &log[16_384..]);
    /// assert_eq!(fingerprint, Fingerprint::of(&log));
    /// ```
    ///
    /// # Panics
    ///
    /// If `offset` is not a multiple of [`Fingerprint::BLOCK`].
    pub fn update(&mut self, offset: u64, old: &[u8], new: &[u8]) {
        assert!(
            offset % Self::BLOCK as u64 == 0,
            "offset {offset} does not start a block: give the whole blocks that the edit touches"
        );
        self.0 ^= hash_blocks(offset, old) ^ hash_blocks(offset, new);
    }
}
