//! The 16-byte delta message of the `atomik-core` package.

use crate::{Error, Result};

/// One ACCUM as `atomik-core` sends it.
///
/// A delta that arrives twice takes itself back, and one that is lost stays lost: check `seq`.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// # let received = atomik::DeltaMessage { addr: 3, delta: 0xFF, seq: 1 }.to_bytes();
/// let message = atomik::DeltaMessage::from_bytes(&received)?;
/// table.accum(message.addr, message.delta)?;
/// # Ok::<(), atomik::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct DeltaMessage {
    /// The context.
    pub addr: u32,
    /// What to XOR into it.
    pub delta: u64,
    /// The sender's count of its messages.
    pub seq: u32,
}

impl DeltaMessage {
    /// The three fields in their order, big-endian.
    ///
    /// ```
    /// let message = atomik::DeltaMessage { addr: 1, delta: 2, seq: 3 };
    /// assert_eq!(message.to_bytes(), [0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 0, 3]);
    /// ```
    pub fn to_bytes(self) -> [u8; 16] {
        let Self { addr, delta, seq } = self;
        ((u128::from(addr) << 96) | (u128::from(delta) << 32) | u128::from(seq)).to_be_bytes()
    }

    /// Reads exactly 16 bytes.
    ///
    /// ```
    /// assert_eq!(atomik::DeltaMessage::from_bytes(&[0xFF; 16])?.delta, u64::MAX);
    /// assert!(atomik::DeltaMessage::from_bytes(&[0xFF; 15]).is_err());
    /// # Ok::<(), atomik::Error>(())
    /// ```
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let all = bytes.try_into().map(u128::from_be_bytes).map_err(|_| {
            Error::BadData(format!(
                "a delta message has 16 bytes, not {}: give one whole message at a time",
                bytes.len()
            ))
        })?;
        Ok(Self {
            addr: (all >> 96) as u32,
            delta: (all >> 32) as u64,
            seq: all as u32,
        })
    }
}
