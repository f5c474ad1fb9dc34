//! One origin's accumulators in one block.

use super::{
    check::hash,
    message::{Kind, Message},
};
use atomik::server::BLOCK;
use std::collections::HashMap;

/// A map of more would take more room than the whole block.
const MAX_SPARSE: usize = 14_000;

/// By offset: in the map while they are few, and then in the list.
#[derive(Default)]
struct Words {
    sparse: HashMap<u16, u64>,
    dense: Vec<u64>,
}

impl Words {
    fn replace(&mut self, offset: u16, word: u64) -> u64 {
        if self.sparse.len() > MAX_SPARSE {
            self.dense = vec![0; BLOCK as usize];
            for (offset, word) in std::mem::take(&mut self.sparse) {
                self.dense[usize::from(offset)] = word;
            }
        }
        match self.dense.get_mut(usize::from(offset)) {
            Some(old) => std::mem::replace(old, word),
            None if word == 0 => self.sparse.remove(&offset).unwrap_or(0),
            None => self.sparse.insert(offset, word).unwrap_or(0),
        }
    }
}

#[derive(Default)]
pub struct Part {
    /// The epoch of the latest whole message.
    pub floor: u64,
    /// The epoch up to which no change is missing. Nothing older counts.
    complete: u64,
    /// The epoch of the latest message.
    pub latest: u64,
    accumulators: Words,
    /// By offset, the epochs of later changes. These come from messages that name no base, and so
    /// may have overtaken others.
    ahead: HashMap<u16, u64>,
    /// The XOR of the hashes of the accumulators that are not 0.
    hash: u64,
}

fn hash_of(offset: u16, accumulator: u64) -> u64 {
    match accumulator {
        0 => 0,
        _ => hash([offset.into(), accumulator]),
    }
}

impl Part {
    pub fn digest(&self, (block, origin): (u16, u64)) -> u64 {
        match self.latest {
            0 => 0,
            epoch => hash([block.into(), origin, epoch, self.hash]),
        }
    }

    pub fn get(&self, offset: u16) -> u64 {
        let Words { sparse, dense } = &self.accumulators;
        let word = dense
            .get(usize::from(offset))
            .or_else(|| sparse.get(&offset));
        word.copied().unwrap_or(0)
    }

    /// The offsets and accumulators that are not 0.
    pub fn entries(&self) -> impl Iterator<Item = (u16, u64)> {
        let Words { sparse, dense } = &self.accumulators;
        let dense = (0..=u16::MAX).zip(dense).filter(|entry| *entry.1 != 0);
        let all = sparse
            .iter()
            .map(|(&offset, word)| (offset, word))
            .chain(dense);
        all.map(|(offset, &word)| (offset, word))
    }

    /// Calls `xor` with each offset whose accumulator moves, and by what. The caller has seen to it
    /// that the part reaches the message's base.
    pub fn merge(&mut self, message: &Message, mut xor: impl FnMut(u16, u64)) {
        let (epoch, whole) = (message.epoch, message.kind != Kind::Changes);
        let stale = epoch <= self.floor || epoch < self.complete;
        if whole {
            self.floor = self.floor.max(epoch);
        }
        if stale {
            return;
        }
        self.latest = self.latest.max(epoch);
        let mut cleared = Vec::new();
        if whole {
            let mut listed = vec![false; BLOCK as usize];
            for &(offset, _) in &message.entries {
                listed[usize::from(offset)] = true;
            }
            let unlisted = self.entries().filter(|entry| !listed[usize::from(entry.0)]);
            cleared.extend(unlisted.map(|(offset, _)| (offset, 0)));
        }
        let completes = whole || message.base != 0;
        for &(offset, new) in message.entries.iter().chain(&cleared) {
            if self.ahead.get(&offset).is_some_and(|&then| then >= epoch) {
                continue;
            }
            let old = self.accumulators.replace(offset, new);
            xor(offset, old ^ new);
            self.hash ^= hash_of(offset, old) ^ hash_of(offset, new);
            if !completes {
                self.ahead.insert(offset, epoch);
            }
        }
        if completes {
            self.complete = epoch;
            self.ahead.retain(|_, &mut then| then > epoch);
            self.ahead.shrink_to_fit();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_part_keeps_its_accumulators_as_it_fills_and_empties() {
        let (mut part, mut model) = (Part::default(), vec![0; BLOCK as usize]);
        let (mut random, mut sums) = (fastrand::Rng::with_seed(1), model.clone());
        for epoch in 1..=60 {
            let mut message = Message::new(Kind::Changes, 0, BLOCK, 1, epoch);
            if epoch % 25 == 0 {
                (message.kind, model) = (Kind::Whole, vec![0; BLOCK as usize]);
            } else {
                message.base = epoch - 1;
            }
            for offset in (0..=u16::MAX).filter(|offset| (offset ^ epoch as u16) % 31 == 0) {
                model[usize::from(offset)] = random.u64(..4);
                message.entries.push((offset, model[usize::from(offset)]));
            }
            part.merge(&message, |offset, delta| sums[usize::from(offset)] ^= delta);
            assert!(sums == model && (0..=u16::MAX).map(|o| part.get(o)).eq(model.clone()));
            assert_eq!(
                part.entries().count(),
                model.iter().filter(|&&word| word != 0).count()
            );
        }
        assert!(!part.accumulators.dense.is_empty() && part.ahead.is_empty());
    }
}
