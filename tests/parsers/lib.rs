//! What the targets share.

use twox_hash::XxHash3_64;

/// `bytes` as they are, and with a right length and checksum, which no mutation would hit upon.
pub fn as_is_and_resealed(bytes: &[u8]) -> [Vec<u8>; 2] {
    let mut sealed = bytes.to_vec();
    if let Some(body) = bytes.len().checked_sub(16 + 8) {
        sealed[12..16].copy_from_slice(&(body as u32).to_le_bytes());
        let checksum = XxHash3_64::oneshot(&sealed[..16 + body]);
        sealed[16 + body..].copy_from_slice(&checksum.to_le_bytes());
    }
    [bytes.to_vec(), sealed]
}

/// An error may quote the input, but never in a way that a terminal would obey.
pub fn assert_printable(error: &anyhow::Error) {
    let message = format!("{error:#}");
    assert!(!message.contains(char::is_control), "{message:?}");
}
