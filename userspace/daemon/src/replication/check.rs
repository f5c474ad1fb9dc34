//! A check: one node's summary of what it holds, which the others compare with their own.
//!
//! It travels as a message of epoch 0, which changes no ledger. So a daemon that knows nothing of
//! checks passes over it.

use super::message::{Kind, Message};
use twox_hash::XxHash3_64;

/// The origin under which all nodes publish their checks.
pub const CHECKS: u64 = u64::MAX;
const VERSION: u64 = 1;
const BUCKETS: usize = 32;

pub fn hash<const N: usize>(words: [u64; N]) -> u64 {
    XxHash3_64::oneshot(words.map(u64::to_le_bytes).as_flattened())
}

/// What a strong read publishes to learn where the stream ends. It says nothing.
pub fn marker(contexts: u32) -> Message {
    Message::new(Kind::Changes, 0, contexts, CHECKS, 0)
}

/// A table's values in 128 bytes, from which to estimate in how many contexts two tables differ.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sketch([i32; BUCKETS]);

impl Sketch {
    pub fn replace(&mut self, addr: u32, old: u64, new: u64) {
        let weight = |value| i32::from(hash([addr.into(), value]) as i16);
        let bucket = &mut self.0[hash([addr.into()]) as usize % BUCKETS];
        *bucket = bucket.wrapping_add(weight(new) - weight(old));
    }

    pub fn distance(&self, other: &Self) -> u64 {
        let gaps = self.0.iter().zip(other.0);
        let gaps = gaps.map(|(a, b)| f64::from(a.wrapping_sub(b)));
        let (touched, all) = (gaps.clone().filter(|&gap| gap != 0.0).count(), BUCKETS);
        let estimate = if touched <= all * 3 / 4 {
            -(all as f64) * (1.0 - touched as f64 / all as f64).ln()
        } else {
            // Each context that differs adds the difference of two weights, of this variance.
            let variance = 2.0 * 65_536f64.powi(2) / 12.0;
            gaps.map(|gap| gap * gap).sum::<f64>() / variance
        };
        (estimate.round() as u64).max(touched as u64)
    }
}

/// What a node held when it had read the stream up to the sequence number `at`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Summary {
    pub at: u64,
    pub digest: u64,
    pub sketch: Sketch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Check {
    pub sender: u64,
    /// The hash of the name of the sender's JetStream domain.
    pub domain: u64,
    /// One more than that of the last check which the sender read.
    pub number: u64,
    /// The sender is in step. If it is not, it wants an answer soon.
    pub settled: bool,
    /// NATS has no room for a message of the sender's.
    pub full: bool,
    /// `None` while the sender may have missed messages that were purged.
    pub summary: Option<Summary>,
}

impl Check {
    pub fn message(&self, contexts: u32) -> Message {
        let flags = u64::from(self.settled) | (u64::from(self.full) << 1);
        let mut words = vec![VERSION, self.sender, self.domain, self.number, flags];
        if let Some(Summary { at, digest, sketch }) = self.summary {
            let pair = |pair: &[i32]| u64::from(pair[0] as u32) | (u64::from(pair[1] as u32) << 32);
            words.extend([at, digest]);
            words.extend(sketch.0.chunks(2).map(pair));
        }
        Message {
            entries: words.into_iter().map(|word| (0, word)).collect(),
            ..marker(contexts)
        }
    }

    /// `None` unless the message is a check of this version.
    pub fn read(message: &Message) -> Option<Self> {
        if (message.origin, message.epoch) != (CHECKS, 0) {
            return None;
        }
        let words: Vec<_> = message.entries.iter().map(|entry| entry.1).collect();
        let [VERSION, sender, domain, number, flags, ref rest @ ..] = words[..] else {
            return None;
        };
        let summary = match *rest {
            [] => None,
            [at, digest, ref pairs @ ..] if pairs.len() == BUCKETS / 2 => {
                let bucket = |index: usize| (pairs[index / 2] >> (index % 2 * 32)) as i32;
                let sketch = Sketch(std::array::from_fn(bucket));
                Some(Summary { at, digest, sketch })
            }
            _ => return None,
        };
        Some(Self {
            sender,
            domain,
            number,
            settled: flags & 1 != 0,
            full: flags & 2 != 0,
            summary,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::{super::ledger::Ledger, *};
    use std::time::{Duration, SystemTime};

    #[test]
    fn version_1_reads_and_writes_as_its_sample() {
        let sample = include_bytes!("../../../../tests/samples/replica-check-v1.message");
        let mut ledger = Ledger::new(8);
        ledger.merge(&Message {
            entries: vec![(3, 0xFF), (7, u64::MAX)],
            ..Message::new(Kind::Whole, 0, 8, 0xA1, 7)
        });
        let check = Check {
            sender: 0xB2,
            domain: XxHash3_64::oneshot(b"hub"),
            number: 5,
            settled: true,
            full: false,
            summary: Some(ledger.summary(9)),
        };
        let message = Message {
            time: SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            ..check.message(8)
        };
        assert_eq!(message.encode(), sample[..]);
        assert_eq!(
            Check::read(&Message::decode(sample, 8).unwrap()),
            Some(check)
        );
        assert!(ledger.merge(&message).is_empty());
        assert_eq!(Some(ledger.summary(9)), check.summary);
    }

    #[test]
    fn the_distance_is_exact_for_one_context_and_nearly_always_within_a_factor_of_two() {
        let random = &mut fastrand::Rng::with_seed(1);
        for count in [0, 1, 5, 40, 1000] {
            let close = |_: &_| {
                let (mut sketch, first) = (Sketch::default(), random.u32(..1 << 19));
                (first..first + count).for_each(|addr| sketch.replace(addr, 0, random.u64(1..)));
                let (distance, count) = (sketch.distance(&Sketch::default()), u64::from(count));
                assert!(count > 1 || distance == count);
                distance <= 2 * count && count <= 2 * distance
            };
            assert!((0..100).filter(close).count() >= 95, "{count}");
        }
    }
}
