// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Names of tables.

use super::super::uapi::ATOMIK_NAME_SIZE;

const SIZE: usize = ATOMIK_NAME_SIZE as usize;

/// 1 to 63 letters, digits and `._-`, padded with NULs; so names sort as their text does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Name([u8; SIZE]);

impl Name {
    pub(crate) fn new(padded: [u8; SIZE]) -> Option<Self> {
        let (text, padding) = padded.split_at(padded.iter().position(|&byte| byte == 0)?);
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"._-".contains(byte);
        (!text.is_empty() && text.iter().all(allowed) && padding.iter().all(|&byte| byte == 0))
            .then_some(Self(padded))
    }

    pub(crate) fn padded(self) -> [u8; SIZE] {
        self.0
    }
}
