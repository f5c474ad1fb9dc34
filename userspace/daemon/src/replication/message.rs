//! What nodes say to each other. `docs/replication.md` gives the layout.

use anyhow::{bail, ensure, Result};
use atomik::server::BLOCK;
use bytes::{Buf, BufMut, Bytes};
use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

const VERSION: u8 = 1;
const HEADER: usize = 36;
const ENTRY: usize = 10;

/// The NATS header that carries [`Message::base`], in decimal.
pub const BASE: &str = "Atomik-V1-Base";

/// The origin that stands for all retired ones. No table has this instance.
pub const MERGED: u64 = 0;

/// A context's block, and its offset there.
pub fn locate(addr: u32) -> (u16, u16) {
    ((addr / BLOCK) as u16, addr as u16)
}

pub fn address(block: u16, offset: u16) -> u32 {
    u32::from(block) * BLOCK + u32::from(offset)
}

/// The blocks of a table of this size.
pub fn blocks(contexts: u32) -> Range<u16> {
    0..contexts.div_ceil(BLOCK) as u16
}

/// The bytes of a message with this many entries.
pub fn size(entries: usize) -> usize {
    HEADER + entries * ENTRY
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The accumulators that have changed.
    Changes = 0,
    /// All accumulators that are not 0.
    Whole = 1,
    /// As `Whole`, but from a snapshot or a ledger, and so not sent by the origin itself.
    Saved = 2,
}

/// One write: the epoch of the first message that has it, and its offsets and deltas.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub epoch: u64,
    pub deltas: Vec<(u16, u64)>,
}

/// Accumulators of one block of one origin, at one epoch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Message {
    pub kind: Kind,
    pub block: u16,
    /// The table's size.
    pub contexts: u32,
    pub origin: u64,
    pub epoch: u64,
    /// For changes: the epoch since which they are all. 0 if the sender does not say.
    pub base: u64,
    /// When the sender saw the first of these changes.
    pub time: SystemTime,
    /// Offsets in the block, and their accumulators.
    pub entries: Vec<(u16, u64)>,
    /// From [`MERGED`] only: the origins that it holds, and that no longer count by themselves.
    pub retired: Vec<u64>,
    /// From a strong node, where one context has several. `None` if there were too many to send.
    pub steps: Option<Vec<Step>>,
}

impl Message {
    /// An empty message, as of now.
    pub fn new(kind: Kind, block: u16, contexts: u32, origin: u64, epoch: u64) -> Self {
        Self {
            kind,
            block,
            contexts,
            origin,
            epoch,
            base: 0,
            time: SystemTime::now(),
            entries: Vec::new(),
            retired: Vec::new(),
            steps: Some(Vec::new()),
        }
    }

    /// About how many bytes it takes in NATS.
    pub fn size(&self) -> usize {
        let steps = self
            .steps
            .iter()
            .flatten()
            .map(|step| 2 + step.deltas.len());
        size(self.entries.len() + steps.sum::<usize>())
    }

    /// Without its base and its steps.
    pub fn encode(&self) -> Bytes {
        let time = self.time.duration_since(SystemTime::UNIX_EPOCH);
        let mut out = Vec::with_capacity(size(self.entries.len()));
        out.extend([VERSION, self.kind as u8]);
        out.put_u16_le(self.block);
        out.put_u32_le(self.contexts);
        out.put_u64_le(self.origin);
        out.put_u64_le(self.epoch);
        out.put_u64_le(time.unwrap_or_default().as_micros() as u64);
        out.put_u32_le(self.entries.len() as u32);
        for &(offset, accumulator) in &self.entries {
            out.put_u16_le(offset);
            out.put_u64_le(accumulator);
        }
        out.extend(self.retired.iter().flat_map(|origin| origin.to_le_bytes()));
        out.into()
    }

    /// Refuses all but a message for a table of this size.
    pub fn decode(mut bytes: &[u8], contexts: u32) -> Result<Self> {
        ensure!(bytes.len() >= HEADER, "it is cut short");
        let version = bytes.get_u8();
        ensure!(
            version == VERSION,
            "it is of version {version}, and this atomikd reads version {VERSION}: upgrade it"
        );
        let kind = match bytes.get_u8() {
            0 => Kind::Changes,
            1 => Kind::Whole,
            2 => Kind::Saved,
            other => bail!("its kind, {other}, is unknown"),
        };
        let (block, size) = (bytes.get_u16_le(), bytes.get_u32_le());
        ensure!(size == contexts, "it is for a table of {size} contexts");
        let (origin, epoch) = (bytes.get_u64_le(), bytes.get_u64_le());
        let time = SystemTime::UNIX_EPOCH + Duration::from_micros(bytes.get_u64_le());
        let count = bytes.get_u32_le() as usize;
        ensure!(count <= bytes.len() / ENTRY, "it is cut short");
        let entry = |_| (bytes.get_u16_le(), bytes.get_u64_le());
        let entries: Vec<_> = (0..count).map(entry).collect();
        let last = entries.iter().map(|&(offset, _)| offset).max();
        let inside = address(block, last.unwrap_or(0)) < contexts;
        ensure!(inside, "it has an address outside the table");
        let whole = bytes.is_empty() || (origin == MERGED && bytes.len() % 8 == 0);
        ensure!(whole, "there are bytes after its end");
        Ok(Self {
            time,
            entries,
            retired: (0..bytes.len() / 8).map(|_| bytes.get_u64_le()).collect(),
            ..Self::new(kind, block, contexts, origin, epoch)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Vec<u8> {
        let samples = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/samples");
        std::fs::read(format!("{samples}/replica-v1.message")).unwrap()
    }

    #[test]
    fn version_1_reads_and_writes_as_its_sample() {
        let message = Message {
            time: SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            entries: vec![(3, 0xFF), (4463, u64::MAX)],
            retired: vec![0xA1, 0xB2],
            ..Message::new(Kind::Whole, 1, 70_000, MERGED, 7)
        };
        assert_eq!(Message::decode(&sample(), 70_000).unwrap(), message);
        assert_eq!(message.encode(), sample());
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        for (index, byte, reason) in [
            (0, 2, "version 2"),
            (1, 3, "kind"),
            (2, 2, "outside the table"),
            (4, 0x71, "70001 contexts"),
            (8, 1, "after its end"),
            (35, 0xFF, "cut short"),
            (46, 0x70, "outside the table"),
        ] {
            let mut bytes = sample();
            bytes[index] = byte;
            let error = Message::decode(&bytes, 70_000).unwrap_err().to_string();
            assert!(error.contains(reason), "byte {index}: {error}");
        }
        for len in 0..size(2) {
            assert!(Message::decode(&sample()[..len], 70_000).is_err());
        }
    }
}
