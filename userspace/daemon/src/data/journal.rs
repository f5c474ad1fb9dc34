//! One table's file: a snapshot, and the changes since. `docs/formats.md` has its bytes.
//!
//! A record counts once the header says so, and the header is written only after the record is on
//! the disk. So what a crash has torn lies past the end, and anything wrong before it is damage.

use crate::ids::{Fact, Id, Note};
use anyhow::{bail, ensure, Context as _, Result};
use atomik::{server::advance, Context, Epoch, Snapshot};
use bytes::{Buf, BufMut};
use std::{
    fs::File,
    io::{self, BufReader, ErrorKind, Read},
    os::unix::fs::FileExt,
};
use twox_hash::XxHash3_64;

const MAGIC: &[u8; 8] = b"ATOMIKTB";
const VERSION: u32 = 1;
const HEADER: usize = 40;
/// More than any record has.
const MAX_BODY: u32 = 64 << 20;
const SNAPSHOT: u32 = 1;
const UPDATE: u32 = 2;
const CHANGE_SIZE: usize = 20;
const NOTE_SIZE: usize = 36;

/// What has happened to a table up to one instant.
pub struct Update {
    pub epoch: Epoch,
    pub changes: Vec<(u32, Context)>,
    pub notes: Vec<Note>,
}

impl Update {
    fn encode(&self) -> Vec<u8> {
        let (changes, notes) = (self.changes.len(), self.notes.len());
        let mut body = Vec::with_capacity(16 + CHANGE_SIZE * changes + NOTE_SIZE * notes);
        body.put_u64_le(self.epoch.0);
        body.put_u32_le(changes as u32);
        body.put_u32_le(notes as u32);
        for &(addr, context) in &self.changes {
            body.put_u32_le(addr);
            body.put_u64_le(context.reference);
            body.put_u64_le(context.accumulator);
        }
        for &Note { fact, id, check } in &self.notes {
            body.put_u32_le(fact as u32);
            for word in [id.sender[0], id.sender[1], id.seq, check] {
                body.put_u64_le(word);
            }
        }
        body
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let (mut head, rest) = body.split_at_checked(16)?;
        let (epoch, changes, notes) = (head.get_u64_le(), head.get_u32_le(), head.get_u32_le());
        let (changed, noted) = rest.split_at_checked(CHANGE_SIZE.checked_mul(changes as usize)?)?;
        (NOTE_SIZE.checked_mul(notes as usize)? == noted.len()).then_some(())?;
        let change = |mut bytes: &[u8]| {
            let (addr, reference, accumulator) =
                (bytes.get_u32_le(), bytes.get_u64_le(), bytes.get_u64_le());
            (
                addr,
                Context {
                    reference,
                    accumulator,
                },
            )
        };
        let note = |mut bytes: &[u8]| {
            let fact = Fact::from_number(bytes.get_u32_le())?;
            let [low, high, seq, check] = [(); 4].map(|()| bytes.get_u64_le());
            Some(Note {
                fact,
                id: Id {
                    sender: [low, high],
                    seq,
                },
                check,
            })
        };
        Some(Self {
            epoch: Epoch(epoch),
            changes: changed.chunks(CHANGE_SIZE).map(change).collect(),
            notes: noted.chunks(NOTE_SIZE).map(note).collect::<Option<_>>()?,
        })
    }
}

/// Where a file's records end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct End {
    pub len: u64,
    /// The last record's checksum, which covers all before it.
    chain: u64,
}

impl End {
    const START: Self = Self {
        len: HEADER as u64,
        chain: 0,
    };

    fn after(self, head: u64, body: &[u8]) -> Self {
        Self {
            len: self.len + 16 + body.len() as u64,
            chain: XxHash3_64::oneshot_with_seed(self.chain ^ head, body),
        }
    }

    fn header(self) -> Vec<u8> {
        let mut header = MAGIC.to_vec();
        for word in [VERSION.into(), self.len, self.chain] {
            header.put_u64_le(word);
        }
        header.put_u64_le(XxHash3_64::oneshot(&header));
        header
    }

    fn put(self, file: &File, kind: u32, body: &[u8]) -> io::Result<Self> {
        let head = (u64::from(kind) << 32) | body.len() as u64;
        let next = self.after(head, body);
        file.write_all_at(&head.to_le_bytes(), self.len)?;
        file.write_all_at(body, self.len + 8)?;
        file.write_all_at(&next.chain.to_le_bytes(), next.len - 8)?;
        Ok(next)
    }

    /// After an error, nothing more may be added to this file.
    pub fn append(self, file: &File, update: &Update) -> io::Result<Self> {
        let next = self.put(file, UPDATE, &update.encode())?;
        file.sync_data()?;
        file.write_all_at(&next.header(), 0)?;
        file.sync_data().map(|()| next)
    }
}

/// Fills a new file, which must not have its final name yet.
pub fn write(file: &File, snapshot: &Snapshot, notes: Vec<Note>) -> io::Result<End> {
    let (epoch, changes) = (snapshot.epoch(), Vec::new());
    let end = End::START.put(file, SNAPSHOT, &snapshot.to_bytes())?;
    let end = end.put(
        file,
        UPDATE,
        &Update {
            epoch,
            changes,
            notes,
        }
        .encode(),
    )?;
    file.write_all_at(&end.header(), 0)?;
    file.sync_all().map(|()| end)
}

fn take(source: &mut impl Read, len: usize) -> Result<Vec<u8>> {
    let mut bytes = vec![0; len];
    match source.read_exact(&mut bytes) {
        Err(error) if error.kind() == ErrorKind::UnexpectedEof => bail!("it is cut short"),
        read => Ok(read.map(|()| bytes)?),
    }
}

/// Returns the table as it was last saved, and gives `note` each of the notes on its ids.
pub fn read(source: impl Read, mut note: impl FnMut(Note)) -> Result<Snapshot> {
    let source = &mut BufReader::new(source);
    let header = take(source, HEADER)?;
    let mut fields = header
        .strip_prefix(MAGIC)
        .context("it is not a table's file, or its start is damaged")?;
    let [version, len, chain] = [(); 3].map(|()| fields.get_u64_le());
    ensure!(
        version == u64::from(VERSION),
        "it is damaged, or of version {version} and from a later atomikd"
    );
    let (end, mut at, mut table) = (End { len, chain }, End::START, None);
    ensure!(header == end.header(), "its header is damaged");
    while at.len < end.len {
        let damaged = format!("it is damaged after byte {}", at.len);
        let head = (&take(source, 8)?[..]).get_u64_le();
        ensure!(head as u32 <= MAX_BODY, damaged);
        let body = take(source, head as u32 as usize)?;
        at = at.after(head, &body);
        ensure!(take(source, 8)? == at.chain.to_le_bytes(), damaged);
        match ((head >> 32) as u32, &mut table) {
            (SNAPSHOT, None) => table = Some(Snapshot::from_bytes(&body)?),
            (UPDATE, Some(table)) => {
                let update = Update::decode(&body).filter(|u| advance(table, u.epoch, &u.changes));
                update
                    .context(damaged)?
                    .notes
                    .into_iter()
                    .for_each(&mut note);
            }
            _ => bail!(damaged),
        }
    }
    table.filter(|_| at == end).context("its end is damaged")
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = include_bytes!("../../../../tests/samples/data-v1.table");

    #[test]
    fn any_damage_is_an_error_and_a_torn_tail_is_not() {
        let whole = read(SAMPLE, drop).unwrap();
        for len in 0..SAMPLE.len() {
            assert!(read(&SAMPLE[..len], drop).is_err(), "cut to {len}");
        }
        for bit in 0..8 * SAMPLE.len() {
            let mut bytes = SAMPLE.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(read(&bytes[..], drop).is_err(), "bit {bit}");
        }
        assert_eq!(
            read(&[SAMPLE, &SAMPLE[HEADER..]].concat()[..], drop).unwrap(),
            whole
        );
    }
}
