//! Fingerprints of bytes and of memory. See `docs/fingerprints.md`.

#[allow(unsafe_code)]
mod device;
#[allow(unsafe_code)]
mod fold;
mod memory;
mod strong;
mod tally;

pub use fold::{fold, fold_reader};
pub use memory::{MemoryCheck, MemoryFingerprint};
pub use strong::Fingerprint;

use std::io::{self, Read};

/// Fits the second-level cache, and is a multiple of every block and word size.
const CHUNK: usize = 128 * 1024;

/// The XOR of `hash(offset, chunk)` over all of `reader`. Only the last chunk is short.
fn xor_chunks(mut reader: impl Read, hash: impl Fn(u64, &[u8]) -> u64) -> io::Result<u64> {
    let (mut buffer, mut offset, mut all) = (vec![0; CHUNK], 0, 0);
    loop {
        let mut len = 0;
        while len < CHUNK {
            match reader.read(&mut buffer[len..]) {
                Ok(0) => return Ok(all ^ hash(offset, &buffer[..len])),
                Ok(count) => len += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        all ^= hash(offset, &buffer);
        offset += CHUNK as u64;
    }
}
