//! Change detection: fingerprints of bytes and memory, and digests of keyed rows.

mod digest;
mod fingerprint;

pub use digest::{Column, Difference, Digest, Key, LiveDigest, Row, Unmatched};
pub use fingerprint::{fold, fold_reader, Fingerprint, MemoryCheck, MemoryFingerprint};
