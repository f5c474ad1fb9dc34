//! Making a key from its columns, and finding two rows that have the same one.

use anyhow::{bail, Result};
use twox_hash::XxHash3_128;

pub const NULL_KEY: &str = "the key is empty or NULL: give a --key that every row has";

/// Appends part number `index` of a key. A key of `several` parts is written as a row of CSV.
#[inline(always)]
pub fn append(key: &mut Vec<u8>, part: Option<&[u8]>, index: usize, several: bool) {
    if index > 0 {
        key.push(b',');
    }
    match part {
        Some(text) if several && (text.is_empty() || text.iter().any(|it| b",\"".contains(it))) => {
            let pieces: Vec<_> = text.split(|&byte| byte == b'"').collect();
            key.extend([b"\"", &pieces.join(&b"\"\""[..])[..], b"\""].concat());
        }
        text => key.extend_from_slice(text.unwrap_or_default()),
    }
}

/// Each group is searched by itself, within the CPU's cache.
const GROUPS: usize = 64;
const LINE_BITS: u32 = 40;
/// How much of each key is kept for the message.
const SHOWN: usize = 32;

/// The keys so far, in 17 bytes and the start of each.
pub struct Keys {
    /// 88 bits of the key's hash, above its line. Six more bits choose the group.
    groups: [Vec<u128>; GROUPS],
    /// For each line, a length and the start of its key.
    starts: Vec<u8>,
    last_line: u64,
}

impl Keys {
    pub fn new() -> Self {
        Self {
            groups: [const { Vec::new() }; GROUPS],
            starts: Vec::new(),
            last_line: 0,
        }
    }

    /// Lines come in rising order.
    #[inline]
    pub fn add(&mut self, line: u64, key: &[u8]) {
        let hash = XxHash3_128::oneshot(key);
        self.groups[hash as usize % GROUPS].push((hash >> LINE_BITS << LINE_BITS) | line as u128);
        (self.last_line + 1..line).for_each(|_| self.starts.push(0));
        self.starts.push(key.len().min(SHOWN + 1) as u8);
        self.starts.extend_from_slice(&key[..key.len().min(SHOWN)]);
        self.last_line = line;
    }

    /// Fails with the first line that repeats a key.
    pub fn check(&self) -> Result<()> {
        let mut slots = Vec::new();
        let repeats = (self.groups.iter()).filter_map(|group| first_repeat(group, &mut slots));
        match repeats.min() {
            Some((second, first)) => bail!(
                "line {first} and line {second} have the same key, {}: remove one of the rows, or \
                 repeat --key with a column that tells them apart",
                self.show(first)
            ),
            None => Ok(()),
        }
    }

    fn show(&self, line: u64) -> String {
        let kept = |rest: &[u8]| usize::from(rest[0]).min(SHOWN);
        let rest = (1..line).fold(&self.starts[..], |rest, _| &rest[1 + kept(rest)..]);
        let more = if usize::from(rest[0]) > SHOWN {
            "..."
        } else {
            ""
        };
        format!("{:?}{more}", String::from_utf8_lossy(&rest[1..=kept(rest)]))
    }
}

/// The first line in `group` whose key came before, and the line of that.
fn first_repeat(group: &[u128], slots: &mut Vec<u32>) -> Option<(u64, u64)> {
    const FREE: u32 = u32::MAX;
    let (hash, line) = (
        |it: u128| it >> LINE_BITS,
        |it| it as u64 % (1 << LINE_BITS),
    );
    let mask = (4 * group.len()).next_power_of_two() - 1;
    slots.clear();
    slots.resize(mask + 1, FREE);
    for (index, &key) in group.iter().enumerate() {
        let mut slot = hash(key) as usize & mask;
        while let Some(&earlier) = group.get(slots[slot] as usize) {
            if hash(earlier) == hash(key) {
                return Some((line(key), line(earlier)));
            }
            slot = (slot + 1) & mask;
        }
        slots[slot] = index as u32;
    }
    None
}
