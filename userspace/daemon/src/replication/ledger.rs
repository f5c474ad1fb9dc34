//! What each origin has contributed to a table. The same messages give the same ledger, in any
//! order and however often each comes.

use super::message::{address, Kind, Message};
use std::collections::{HashMap, HashSet};

/// One origin's accumulators in one block.
#[derive(Default)]
struct Part {
    /// The epoch of the latest whole message. Nothing older counts.
    floor: u64,
    /// The epoch of the latest message.
    latest: u64,
    /// By offset: an epoch, and the accumulator then.
    entries: HashMap<u16, (u64, u64)>,
}

impl Part {
    /// Calls `xor` with each offset whose accumulator moves, and by what.
    fn merge(&mut self, message: &Message, mut xor: impl FnMut(u16, u64)) {
        let epoch = message.epoch;
        if epoch <= self.floor {
            return;
        }
        self.latest = self.latest.max(epoch);
        for &(offset, accumulator) in &message.entries {
            let entry = self.entries.entry(offset).or_default();
            if entry.0 < epoch {
                xor(offset, entry.1 ^ accumulator);
                *entry = (epoch, accumulator);
            }
        }
        if message.kind != Kind::Changes {
            self.floor = epoch;
            self.entries.retain(|&offset, &mut (then, accumulator)| {
                if then < epoch {
                    xor(offset, accumulator);
                }
                then >= epoch
            });
        }
    }
}

pub struct Ledger {
    /// By block and origin.
    parts: HashMap<(u16, u64), Part>,
    retired: HashSet<(u16, u64)>,
    /// By address, the XOR of all parts.
    sums: Vec<u64>,
}

impl Ledger {
    pub fn new(contexts: u32) -> Self {
        Self {
            parts: HashMap::new(),
            retired: HashSet::new(),
            sums: vec![0; contexts as usize],
        }
    }

    /// Returns the addresses whose sums may have changed.
    pub fn merge(&mut self, message: &Message) -> Vec<u32> {
        let (block, mut changed) = (message.block, Vec::new());
        let mut xor = |offset, delta| {
            if delta != 0 {
                let addr = address(block, offset);
                self.sums[addr as usize] ^= delta;
                changed.push(addr);
            }
        };
        if !self.retired.contains(&(block, message.origin)) {
            let part = self.parts.entry((block, message.origin)).or_default();
            part.merge(message, &mut xor);
        }
        for &origin in &message.retired {
            self.retired.insert((block, origin));
            let part = self.parts.remove(&(block, origin)).unwrap_or_default();
            for (offset, (_, accumulator)) in part.entries {
                xor(offset, accumulator);
            }
        }
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    pub fn sum(&self, addr: u32) -> u64 {
        self.sums[addr as usize]
    }

    /// The epoch up to which an origin is known; 0 if not at all.
    pub fn latest(&self, block: u16, origin: u64) -> u64 {
        let part = self.parts.get(&(block, origin));
        part.map_or(0, |part| part.latest)
    }

    /// An origin's offsets and accumulators.
    pub fn entries(&self, block: u16, origin: u64) -> impl Iterator<Item = (u16, u64)> {
        let part = self.parts.get(&(block, origin)).into_iter();
        part.flat_map(|part| {
            part.entries
                .iter()
                .map(|(&offset, entry)| (offset, entry.1))
        })
    }

    pub fn is_retired(&self, block: u16, origin: u64) -> bool {
        self.retired.contains(&(block, origin))
    }

    pub fn retired(&self, block: u16) -> impl Iterator<Item = u64> {
        let retired = self.retired.iter();
        retired.filter_map(move |&(there, origin)| (there == block).then_some(origin))
    }
}

#[cfg(test)]
mod tests {
    use super::{super::message::MERGED, *};

    const SIZE: usize = 8;

    fn whole(origin: u64, epoch: u64, accumulators: [u64; SIZE]) -> Message {
        let entries = (0..).zip(accumulators).filter(|&(_, value)| value != 0);
        Message {
            entries: entries.collect(),
            ..Message::new(Kind::Whole, 0, SIZE as u32, origin, epoch)
        }
    }

    /// The messages of one origin, and where they end. Small deltas make many returns to 0.
    fn history(origin: u64, random: &mut fastrand::Rng) -> (Vec<Message>, [u64; SIZE]) {
        let (mut messages, mut accumulators) = (Vec::new(), [0; SIZE]);
        for epoch in 1..30 {
            let offset = random.usize(..SIZE);
            accumulators[offset] ^= random.u64(1..4);
            let changes = Message {
                entries: vec![(offset as u16, accumulators[offset])],
                ..Message::new(Kind::Changes, 0, SIZE as u32, origin, epoch)
            };
            match random.u8(..10) {
                0 => messages.push(whole(origin, epoch, accumulators)),
                1 => messages.extend([changes, whole(origin, epoch, accumulators)]),
                _ => messages.push(changes),
            }
        }
        (messages, accumulators)
    }

    #[test]
    fn any_order_and_any_repeats_give_the_same_sums() {
        for seed in 0..500 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let [a, b, c] = [1, 2, 3].map(|origin| history(origin, random));
            let mut messages = [a.0, b.0, c.0].concat();
            // Two compactions: one retires the first origin, the next also the second.
            let both = std::array::from_fn(|addr| a.1[addr] ^ b.1[addr]);
            for (generation, sums) in [(1, a.1), (2, both)].into_iter().take(seed as usize % 3) {
                messages.push(Message {
                    retired: (1..=generation).collect(),
                    ..whole(MERGED, generation, sums)
                });
            }
            messages.extend_from_within(..);
            random.shuffle(&mut messages);

            let (mut ledger, mut references) = (Ledger::new(SIZE as u32), [0; SIZE]);
            for message in &messages {
                for addr in ledger.merge(message) {
                    references[addr as usize] = ledger.sum(addr);
                }
            }
            let expected = std::array::from_fn(|addr| both[addr] ^ c.1[addr]);
            assert_eq!(references, expected, "seed {seed}");
        }
    }
}
