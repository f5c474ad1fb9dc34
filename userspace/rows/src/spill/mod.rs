//! Dealing records into partitions by their key, on disk once they outgrow a few megabytes.

pub mod groups;
#[allow(unsafe_code)]
mod prefetch;
pub mod record;
pub mod scratch;
pub mod sorter;

use crate::{progress::Progress, threads};
use anyhow::Result;
use record::Record;
use scratch::Scratch;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

const PARTITIONS: usize = 256;
/// A partition that is too large is dealt out again, this many times at most.
const MAX_LEVEL: u32 = 2;
/// For the blocks that are being filled, over all threads of one side.
const BLOCK_MEMORY: usize = 16 << 20;
/// For the partitions that are being grouped, over all threads.
const GROUP_MEMORY: u64 = 64 << 20;
/// What a record takes in [`groups::Groups`], besides itself.
const GROUP_OVERHEAD: u64 = 24;
/// A block on disk ends with the start and length of the one before it in its partition.
const LINK: usize = 16;

#[derive(Default)]
struct Chain {
    /// The records that are not on disk.
    open: Vec<u8>,
    /// The start and length of the last block on disk.
    last: (u64, u64),
    bytes_on_disk: u64,
    records: u64,
}

/// One thread's part of every partition.
pub struct Writer {
    level: u32,
    block: usize,
    chains: Vec<Chain>,
    file: Option<Scratch>,
}

impl Writer {
    pub fn new() -> Self {
        Self::at_level(0)
    }

    fn at_level(level: u32) -> Self {
        Self {
            level,
            block: ((BLOCK_MEMORY / PARTITIONS / threads::count()) >> level.min(1)).min(32 << 10),
            chains: (0..PARTITIONS).map(|_| Chain::default()).collect(),
            file: None,
        }
    }

    #[inline(always)]
    pub fn push(&mut self, key_hash: u64, record: &Record<'_>) -> Result<()> {
        // The hash table uses the lowest bits and the highest.
        let partition = (key_hash >> (24 + 8 * self.level)) as usize % PARTITIONS;
        let open = &self.chains[partition].open;
        if open.len() + record.size() + LINK > open.capacity() {
            self.make_room(partition, record.size())?;
        }
        let chain = &mut self.chains[partition];
        chain.records += 1;
        record.write(&mut chain.open);
        // The CPU does not see a pattern in writes to so many blocks.
        prefetch::beyond(&chain.open);
        if chain.open.len() > self.block {
            self.flush(partition)?;
        }
        Ok(())
    }

    #[cold]
    fn make_room(&mut self, partition: usize, size: usize) -> Result<()> {
        self.flush(partition)?;
        (self.chains[partition].open).reserve_exact(self.block.max(size + LINK));
        Ok(())
    }

    #[cold]
    fn flush(&mut self, partition: usize) -> Result<()> {
        let chain = &mut self.chains[partition];
        if chain.open.is_empty() {
            return Ok(());
        }
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(Scratch::new()?),
        };
        (chain.open).extend(
            [chain.last.0, chain.last.1]
                .iter()
                .flat_map(|it| it.to_le_bytes()),
        );
        chain.last = (file.append(&chain.open)?, chain.open.len() as u64);
        chain.bytes_on_disk += chain.last.1;
        chain.open.clear();
        chain.open.shrink_to(self.block);
        Ok(())
    }
}

/// All the records of one side.
pub struct Spill(Vec<Writer>);

impl Spill {
    /// A writer that has gone to disk frees its blocks.
    pub fn new(mut writers: Vec<Writer>) -> Result<Self> {
        for writer in writers.iter_mut().filter(|writer| writer.file.is_some()) {
            for partition in 0..PARTITIONS {
                writer.flush(partition)?;
                writer.chains[partition].open = Vec::new();
            }
        }
        Ok(Self(writers))
    }

    pub fn partitions(&self) -> impl Iterator<Item = Partition<'_>> {
        (0..PARTITIONS).map(|index| Partition { spill: self, index })
    }
}

#[derive(Clone, Copy)]
pub struct Partition<'a> {
    spill: &'a Spill,
    index: usize,
}

impl Partition<'_> {
    fn chains(&self) -> impl Iterator<Item = &Chain> {
        self.spill.0.iter().map(|writer| &writer.chains[self.index])
    }

    pub fn records(&self) -> u64 {
        self.chains().map(|chain| chain.records).sum()
    }

    fn memory(&self) -> u64 {
        let bytes = |chain: &Chain| chain.bytes_on_disk + chain.open.len() as u64;
        self.chains().map(bytes).sum::<u64>() + GROUP_OVERHEAD * self.records()
    }

    /// In no order.
    #[inline(always)]
    pub fn for_each(&self, mut visit: impl FnMut(Record<'_>) -> Result<()>) -> Result<()> {
        let mut buffer = Vec::new();
        for writer in &self.spill.0 {
            let chain = &writer.chains[self.index];
            let (mut block, mut next) = (&chain.open[..], chain.last);
            loop {
                while !block.is_empty() {
                    let (record, rest) = Record::read(block);
                    visit(record)?;
                    block = rest;
                }
                let (Some(file), (start, len @ 1..)) = (&writer.file, next) else {
                    break;
                };
                buffer.resize(len as usize, 0);
                file.read(start, &mut buffer)?;
                let link;
                (block, link) = buffer.split_at(buffer.len() - LINK);
                next = (record::word(link, 0), record::word(link, 8));
            }
        }
        Ok(())
    }

    fn deal_again(&self, level: u32) -> Result<Spill> {
        let mut writer = Writer::at_level(level);
        self.for_each(|record| writer.push(record::key_hash(record.key), &record))?;
        Spill::new(vec![writer])
    }
}

/// Calls `visit` for the same partition of all sides, or for its parts if it outgrows `memory`.
fn descend(
    sides: &[Partition<'_>],
    (level, memory): (u32, u64),
    visit: &mut impl FnMut(&[Partition<'_>]) -> Result<()>,
) -> Result<()> {
    // Most keys of one side are usually on the other too, but none need be.
    if level == MAX_LEVEL || sides.iter().map(Partition::memory).sum::<u64>() <= memory {
        return visit(sides);
    }
    let spills = sides.iter().map(|side| side.deal_again(level + 1));
    let spills = spills.collect::<Result<Vec<_>>>()?;
    (0..PARTITIONS).try_for_each(|index| {
        let parts: Vec<_> = spills
            .iter()
            .map(|spill| Partition { spill, index })
            .collect();
        descend(&parts, (level + 1, memory), visit)
    })
}

/// Visits all partitions, on all cores. Each thread has a state of its own, which is returned.
pub fn visit<S: Send>(
    sides: &[&Spill],
    progress: &Progress,
    state: impl Fn() -> S + Sync,
    visit: impl Fn(&mut S, &[Partition<'_>]) -> Result<()> + Sync,
) -> Result<Vec<S>> {
    let (next, memory) = (AtomicUsize::new(0), GROUP_MEMORY / threads::count() as u64);
    let work = |_| {
        let mut state = state();
        while let index @ ..PARTITIONS = next.fetch_add(1, Relaxed) {
            progress.matched(index, PARTITIONS);
            let parts: Vec<_> = sides
                .iter()
                .map(|&spill| Partition { spill, index })
                .collect();
            descend(&parts, (0, memory), &mut |parts| visit(&mut state, parts))
                .inspect_err(|_| next.store(PARTITIONS, Relaxed))?;
        }
        Ok(state)
    };
    threads::each(0..threads::count(), work)
        .into_iter()
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_partition_that_is_too_large_is_dealt_again_and_loses_nothing() {
        let (mut writer, long) = (Writer::new(), vec![7; 100_000]);
        let keys = (0..2_000_000u64).map(u64::to_le_bytes);
        let keys: Vec<_> = keys
            .filter(|key| (record::key_hash(key) >> 24) & 0xFF == 0)
            .collect();
        for (place, key) in (0..).zip(&keys) {
            let rest = if place % 1000 == 0 { &long[..] } else { &[] };
            let record = Record {
                fields: !place,
                place,
                key,
                rest,
            };
            writer.push(record::key_hash(key), &record).unwrap();
        }
        let spill = Spill::new(vec![writer]).unwrap();
        let (first, mut places, mut visits) = (spill.partitions().next().unwrap(), Vec::new(), 0);
        let mut visit = |parts: &[Partition<'_>]| {
            visits += 1;
            parts[0].for_each(|record| {
                assert_eq!(
                    (record.key, record.fields),
                    (&keys[record.place as usize][..], !record.place)
                );
                assert_eq!(record.rest == long, record.place % 1000 == 0);
                places.push(record.place);
                Ok(())
            })
        };
        descend(&[first], (0, 50_000), &mut visit).unwrap();
        places.sort_unstable();
        assert!(visits > PARTITIONS && places.into_iter().eq(0..keys.len() as u64));
    }
}
