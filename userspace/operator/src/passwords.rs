//! Passwords are derived from one seed. So the operator can put a deleted Secret back as it was, and
//! needs no right to read any.

use anyhow::{ensure, Context, Result};
use ring::hmac;
use std::{fs, path::Path};

pub struct Passwords(hmac::Key);

impl Passwords {
    pub fn read(path: &Path) -> Result<Self> {
        let seed = fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
        ensure!(
            seed.len() >= 32,
            "{path:?} is too short: put 32 or more random bytes there"
        );
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, &seed)))
    }

    /// It starts with a letter, since NATS would take a leading digit for the start of a number.
    pub fn derive(&self, purpose: &[&str]) -> String {
        let tag = hmac::sign(&self.0, purpose.join("/").as_bytes());
        format!("p{}", hex(&tag.as_ref()[..20]))
    }
}

pub fn hex(bytes: &[u8]) -> String {
    let digit = |nibble: u8| char::from(b"0123456789abcdef"[usize::from(nibble)]);
    let digits = |byte: &u8| [digit(byte >> 4), digit(byte & 15)];
    bytes.iter().flat_map(digits).collect()
}
