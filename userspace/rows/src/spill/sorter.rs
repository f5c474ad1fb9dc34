//! Sorting any number of entries by their key, in runs on disk once they outgrow their memory.

use super::scratch::Scratch;
use anyhow::Result;
use std::{
    cmp::Reverse,
    collections::{binary_heap::PeekMut, BinaryHeap},
    ops::Range,
};

/// For all sorters together, and again for reading their runs.
pub const MEMORY: usize = 16 << 20;
/// Each entry starts with the lengths of its key and its value.
const HEADER: usize = 8;
const WRITE_SIZE: usize = 256 << 10;

/// The lengths of the key and of the whole, if `bytes` has all of its first entry's header.
fn lengths(bytes: &[u8]) -> Option<(usize, usize)> {
    let both = u64::from_le_bytes(*bytes.first_chunk()?);
    let key = both as u32 as usize;
    Some((key, HEADER + key + (both >> 32) as usize))
}

/// The first entry, and the length of its key.
fn entry(bytes: &[u8]) -> Option<(&[u8], usize)> {
    let (key, len) = lengths(bytes)?;
    Some((bytes.get(..len)?, key))
}

fn key_and_value(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    entry(bytes).map(|(entry, key)| entry[HEADER..].split_at(key))
}

/// A number that sorts as the start of `key` does.
fn prefix(key: &[u8]) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|at| key.get(at).copied().unwrap_or(0)))
}

#[derive(Default)]
pub struct Sorter {
    memory: usize,
    arena: Vec<u8>,
    /// The prefix and place of each entry in `arena`.
    index: Vec<(u64, usize)>,
    file: Option<Scratch>,
    runs: Vec<Range<u64>>,
}

impl Sorter {
    pub fn new(memory: usize) -> Self {
        Self {
            memory,
            ..Self::default()
        }
    }

    pub fn push(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        self.index.push((prefix(key), self.arena.len()));
        let lengths = key.len() as u64 | ((value.len() as u64) << 32);
        for part in [&lengths.to_le_bytes()[..], key, value] {
            self.arena.extend_from_slice(part);
        }
        if self.arena.len() + size_of_val(&self.index[..]) > self.memory {
            self.write_run()?;
        }
        Ok(())
    }

    /// Empties the arena, in order.
    fn drain(&mut self, mut take: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let parts = |at: usize| key_and_value(&self.arena[at..]);
        (self.index)
            .sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| parts(a.1).cmp(&parts(b.1))));
        let entries = self
            .index
            .drain(..)
            .filter_map(|(_, at)| entry(&self.arena[at..]));
        entries.into_iter().try_for_each(|(entry, _)| take(entry))?;
        self.arena.clear();
        Ok(())
    }

    fn write_run(&mut self) -> Result<()> {
        let mut file = self.file.take().map_or_else(Scratch::new, Ok)?;
        let (start, mut buffer) = (file.append(&[])?, Vec::new());
        self.drain(|entry| {
            buffer.extend_from_slice(entry);
            if buffer.len() >= WRITE_SIZE {
                file.append(&buffer)?;
                buffer.clear();
            }
            Ok(())
        })?;
        self.runs
            .push(start..file.append(&buffer)? + buffer.len() as u64);
        self.file = Some(file);
        Ok(())
    }
}

/// A sorted run that is being read. Its next entry is whole, at `buffer[at..]`.
struct Run<'a> {
    file: Option<&'a Scratch>,
    unread: Range<u64>,
    buffer: Vec<u8>,
    at: usize,
    prefix: u64,
}

impl Run<'_> {
    fn next(&self) -> Option<(&[u8], &[u8])> {
        key_and_value(&self.buffer[self.at..])
    }

    /// Reads on until there is a next entry. Returns whether there is.
    fn fill(&mut self, step: usize) -> Result<bool> {
        loop {
            if let Some((key, _)) = self.next() {
                self.prefix = prefix(key);
                return Ok(true);
            }
            let Some(file) = self.file.filter(|_| !self.unread.is_empty()) else {
                return Ok(false);
            };
            self.buffer.drain(..std::mem::take(&mut self.at));
            let (kept, left) = (self.buffer.len(), self.unread.end - self.unread.start);
            let wanted = lengths(&self.buffer).map_or(0, |it| it.1).max(step) - kept;
            self.buffer
                .resize(kept + left.min(wanted as u64) as usize, 0);
            file.read(self.unread.start, &mut self.buffer[kept..])?;
            self.unread.start += (self.buffer.len() - kept) as u64;
        }
    }
}

impl Ord for Run<'_> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        (self.prefix.cmp(&other.prefix)).then_with(|| self.next().cmp(&other.next()))
    }
}

impl PartialOrd for Run<'_> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Run<'_> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Run<'_> {}

/// Calls `visit` with each key and value of all `sorters`, in order, while it returns true.
pub fn merge(
    sorters: Vec<Sorter>,
    mut visit: impl FnMut(&[u8], &[u8]) -> Result<bool>,
) -> Result<()> {
    let (mut runs, mut files) = (Vec::new(), Vec::new());
    let run = |file, unread, buffer| Run {
        file,
        unread,
        buffer,
        at: 0,
        prefix: 0,
    };
    for mut sorter in sorters {
        let mut buffer = Vec::with_capacity(sorter.arena.len());
        sorter.drain(|entry| {
            buffer.extend_from_slice(entry);
            Ok(())
        })?;
        runs.push(run(None, 0..0, buffer));
        files.push((sorter.file, sorter.runs));
    }
    for (file, ranges) in &files {
        runs.extend(
            ranges
                .iter()
                .map(|it| run(file.as_ref(), it.clone(), Vec::new())),
        );
    }
    let step = (MEMORY / runs.len().max(1)).clamp(1 << 10, WRITE_SIZE);
    let mut heap = BinaryHeap::new();
    for mut run in runs {
        if run.fill(step)? {
            heap.push(Reverse(run));
        }
    }
    while let Some(mut least) = heap.peek_mut() {
        let Some((key, value)) = least.0.next() else {
            break;
        };
        if !visit(key, value)? {
            break;
        }
        least.0.at += HEADER + key.len() + value.len();
        if !least.0.fill(step)? {
            PeekMut::pop(least);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn runs_on_disk_and_in_memory_come_out_in_order() {
        let entry = |n: usize| {
            let key = format!("a long start {}", n * 7919 % 5000).into_bytes();
            (
                key[n % 2 * 13..].to_vec(),
                vec![n as u8; if n % 999 == 0 { 300_000 } else { n % 3 }],
            )
        };
        let (mut expected, mut found): (Vec<_>, _) = ((0..20_000).map(entry).collect(), Vec::new());
        let mut sorters = vec![Sorter::new(10_000), Sorter::new(MEMORY), Sorter::new(0)];
        for (n, (key, value)) in expected.iter().enumerate() {
            sorters[n % 2].push(key, value).unwrap();
        }
        assert!(sorters[0].runs.len() > 10 && sorters[1].runs.is_empty());
        merge(sorters, |key, value| {
            found.push((key.to_vec(), value.to_vec()));
            Ok(true)
        })
        .unwrap();
        expected.sort();
        assert!(found == expected);
    }
}
