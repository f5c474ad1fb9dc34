//! What each origin has contributed to a table. A part moves only forward, from one state that its
//! origin really had to another, however often and however late a message comes.

use super::{
    check::{Sketch, Summary},
    message::{address, locate, Kind, Message, MERGED},
    part::Part,
};
use std::collections::{HashMap, HashSet};

pub struct Ledger {
    /// By block and origin.
    parts: HashMap<(u16, u64), Part>,
    retired: HashSet<(u16, u64)>,
    /// By address, the XOR of all parts.
    sums: Vec<u64>,
    sketch: Sketch,
    /// The XOR of the parts' digests.
    digest: u64,
    /// The latest epoch of changes that were passed over, since earlier ones are missing.
    broken: HashMap<(u16, u64), u64>,
}

impl Ledger {
    pub fn new(contexts: u32) -> Self {
        Self {
            parts: HashMap::new(),
            retired: HashSet::new(),
            sums: vec![0; contexts as usize],
            sketch: Sketch::default(),
            digest: 0,
            broken: HashMap::new(),
        }
    }

    /// Returns the addresses whose sums may have changed.
    pub fn merge(&mut self, message: &Message) -> Vec<u32> {
        let (block, mut changed) = (message.block, Vec::new());
        let key = (block, message.origin);
        if message.epoch == 0 || self.retired.contains(&key) || self.is_rival(message) {
            return changed;
        }
        if message.base > self.latest(block, message.origin) {
            let epoch = self.broken.entry(key).or_default();
            *epoch = message.epoch.max(*epoch);
            return changed;
        }
        let mut xor = |offset, delta| {
            if delta != 0 {
                let addr = address(block, offset);
                let sum = &mut self.sums[addr as usize];
                self.sketch.replace(addr, *sum, *sum ^ delta);
                *sum ^= delta;
                changed.push(addr);
            }
        };
        let part = self.parts.entry(key).or_default();
        self.digest ^= part.digest(key);
        part.merge(message, &mut xor);
        self.digest ^= part.digest(key);
        if self
            .broken
            .get(&key)
            .is_some_and(|&epoch| epoch <= part.latest)
        {
            self.broken.remove(&key);
        }
        for &origin in &message.retired {
            let key = (block, origin);
            self.retired.insert(key);
            self.broken.remove(&key);
            let part = self.parts.remove(&key).unwrap_or_default();
            self.digest ^= part.digest(key);
            for (offset, accumulator) in part.entries() {
                xor(offset, accumulator);
            }
        }
        changed.sort_unstable();
        changed.dedup();
        changed
    }

    /// Whether the message, from an origin that is not the merged one, would move that one's part.
    pub fn is_news(&self, message: &Message) -> bool {
        let known = self.latest(message.block, message.origin);
        message.base <= known
            && known < message.epoch
            && !self.is_retired(message.block, message.origin)
    }

    /// Whether nothing shows that the ledger has seen this message, or a later one of its origin.
    pub fn has_missed(&self, message: &Message) -> bool {
        let Message {
            block,
            origin,
            epoch,
            ..
        } = *message;
        let excused = self.is_retired(block, origin)
            || self.is_broken(block, origin)
            || self.is_rival(message);
        self.latest(block, origin) < epoch && !excused
    }

    /// Whether it is from a compaction that knew nothing of the one held, which a loss in NATS
    /// allows. Taking it in would drop the origins that only one of the two has.
    fn is_rival(&self, message: &Message) -> bool {
        if message.origin != MERGED {
            return false;
        }
        let theirs: HashSet<_> = message.retired.iter().collect();
        message.epoch <= self.latest(message.block, MERGED)
            || self
                .retired(message.block)
                .any(|origin| !theirs.contains(&origin))
    }

    /// The XOR of the accumulators of all other origins.
    pub fn sum_without(&self, addr: u32, origin: u64) -> u64 {
        let (block, offset) = locate(addr);
        let part = self.parts.get(&(block, origin));
        self.sum(addr) ^ part.map_or(0, |part| part.get(offset))
    }

    pub fn sum(&self, addr: u32) -> u64 {
        self.sums[addr as usize]
    }

    pub fn digest(&self) -> u64 {
        self.digest
    }

    pub fn summary(&self, at: u64) -> Summary {
        Summary {
            at,
            digest: self.digest,
            sketch: self.sketch,
        }
    }

    pub fn parts(&self) -> usize {
        self.parts.len()
    }

    /// An origin of which some changes are known, but not all before them.
    pub fn broken(&self) -> Option<u64> {
        self.broken.keys().map(|key| key.1).min()
    }

    pub fn is_broken(&self, block: u16, origin: u64) -> bool {
        self.broken.contains_key(&(block, origin))
    }

    /// By block and origin, the epochs of the parts that would be news to `other`.
    pub fn beyond(&self, other: &Self) -> HashMap<(u16, u64), u64> {
        let is_news = |&(key, part): &(&(u16, u64), &Part)| {
            other.parts.get(key).is_none_or(|theirs| {
                theirs.floor < part.latest && theirs.digest(*key) != part.digest(*key)
            })
        };
        let news = self.parts.iter().filter(is_news);
        news.map(|(&key, part)| (key, part.latest)).collect()
    }

    /// A part, as a message in its origin's name.
    pub fn whole(&self, block: u16, origin: u64, contexts: u32) -> Message {
        let epoch = self.latest(block, origin);
        let mut message = Message::new(Kind::Saved, block, contexts, origin, epoch);
        message.entries = self.entries(block, origin).collect();
        if origin == MERGED {
            message.retired = self.retired(block).collect();
        }
        message
    }

    /// The epoch up to which an origin is known; 0 if not at all.
    pub fn latest(&self, block: u16, origin: u64) -> u64 {
        let part = self.parts.get(&(block, origin));
        part.map_or(0, |part| part.latest)
    }

    /// An origin's offsets and accumulators that are not 0.
    pub fn entries(&self, block: u16, origin: u64) -> impl Iterator<Item = (u16, u64)> {
        let part = self.parts.get(&(block, origin)).into_iter();
        part.flat_map(Part::entries)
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
    use super::*;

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
    fn changes_count_only_on_top_of_all_earlier_ones() {
        let changes = |base, epoch, offset| Message {
            base,
            entries: vec![(offset, 7)],
            ..Message::new(Kind::Changes, 0, SIZE as u32, 1, epoch)
        };
        let [mut early, mut late] = [(); 2].map(|()| Ledger::new(SIZE as u32));
        assert_eq!(early.merge(&changes(0, 3, 0)), [0]);
        assert_eq!(early.merge(&changes(3, 5, 1)), [1]);
        assert!(late.merge(&changes(3, 5, 1)).is_empty());
        assert_eq!(late.broken(), Some(1));
        assert_eq!(early.beyond(&late), [((0, 1), 5)].into());
        assert_eq!(late.merge(&early.whole(0, 1, SIZE as u32)), [0, 1]);
        assert_eq!((late.broken(), late.summary(0)), (None, early.summary(0)));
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
                    references[addr as usize] = ledger.sum_without(addr, 9);
                }
            }
            let expected = std::array::from_fn(|addr| both[addr] ^ c.1[addr]);
            assert_eq!(references, expected, "seed {seed}");
        }
    }
}
