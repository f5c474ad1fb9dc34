//! The single writes that a message of a strong node is made of. A message holds only the states
//! after the last, and a wait must also see those between.
//!
//! They travel as further entries, at offsets that the message has listed before. A daemon that
//! knows nothing of them takes the first entry of each offset, and so passes over them.

use super::message::{Message, Step};
use std::collections::HashSet;

/// The NATS header that says how many of a message's entries are steps, or [`LOST`].
pub const HEADER: &str = "Atomik-V1-Steps";
const LOST: &str = "lost";
/// With a whole block, they still fit NATS's default `max_payload`.
const MAX_ENTRIES: usize = 32 << 10;

/// The steps since a block's last acknowledged message.
#[derive(Default)]
pub struct Log {
    steps: Vec<Step>,
    entries: usize,
    /// The last epoch of steps that did not fit.
    overflow: Option<u64>,
}

impl Log {
    pub fn push(&mut self, step: Step) {
        if self.entries + 2 + step.deltas.len() > MAX_ENTRIES {
            self.overflow = Some(step.epoch);
        } else {
            self.entries += 2 + step.deltas.len();
            self.steps.push(step);
        }
    }

    pub fn acknowledge(&mut self, epoch: u64) {
        self.overflow.take_if(|last| *last <= epoch);
        self.steps.retain(|step| step.epoch > epoch);
        self.entries = self.steps.iter().map(|step| 2 + step.deltas.len()).sum();
    }

    /// What a message must say. That is nothing unless some context has more than one step.
    pub fn to_send(&self) -> Option<Vec<Step>> {
        let mut seen = HashSet::new();
        let mut offsets = self.steps.iter().flat_map(|step| &step.deltas);
        let needless = self.steps.len() < 2 || offsets.all(|delta| seen.insert(delta.0));
        let steps = if needless {
            Vec::new()
        } else {
            self.steps.clone()
        };
        self.overflow.is_none().then_some(steps)
    }
}

/// Moves a message's steps into its entries, and returns the header's value if it needs one.
pub fn pack(message: &mut Message) -> Option<String> {
    let Some(steps) = message.steps.replace(Vec::new()) else {
        return Some(LOST.into());
    };
    let mut unlisted: HashSet<_> = steps
        .iter()
        .flat_map(|step| &step.deltas)
        .map(|delta| delta.0)
        .collect();
    let filler = *unlisted.iter().min()?;
    for (offset, _) in &message.entries {
        unlisted.remove(offset);
    }
    // A whole message leaves out the accumulators that are 0.
    message
        .entries
        .extend(unlisted.into_iter().map(|offset| (offset, 0)));
    let states = message.entries.len();
    for Step { epoch, deltas } in steps {
        message
            .entries
            .extend([(filler, epoch), (filler, deltas.len() as u64)]);
        message.entries.extend(deltas);
    }
    Some((message.entries.len() - states).to_string())
}

/// The opposite. Steps that make no sense count as lost.
pub fn unpack(message: &mut Message, header: &str) {
    let states = header
        .parse()
        .ok()
        .and_then(|count| message.entries.len().checked_sub(count));
    message.steps = states.and_then(|states| {
        let (entries, mut steps) = (message.entries.split_off(states), Vec::new());
        let mut rest = &entries[..];
        while let [(_, epoch), (_, count), after @ ..] = rest {
            let (deltas, after) = after.split_at_checked(usize::try_from(*count).ok()?)?;
            steps.push(Step {
                epoch: *epoch,
                deltas: deltas.into(),
            });
            rest = after;
        }
        rest.is_empty().then_some(steps)
    });
}

#[cfg(test)]
mod tests {
    use super::{super::message::Kind, *};
    use std::time::{Duration, SystemTime};

    #[test]
    fn version_1_reads_and_writes_as_its_sample() {
        let sample = include_bytes!("../../../../tests/samples/replica-steps-v1.message");
        let step = |epoch, deltas: &[_]| Step {
            epoch,
            deltas: deltas.into(),
        };
        let message = Message {
            time: SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000),
            entries: vec![(3, 0), (5, 2)],
            steps: Some(vec![step(6, &[(3, 1)]), step(7, &[(3, 1), (5, 2)])]),
            ..Message::new(Kind::Changes, 0, 8, 0xA1, 7)
        };
        let mut packed = message.clone();
        assert_eq!(pack(&mut packed).unwrap(), "7");
        assert_eq!(packed.encode(), sample[..]);
        for (header, steps) in [
            ("7", message.steps.clone()),
            ("1", None),
            ("10", None),
            (LOST, None),
        ] {
            let mut read = Message::decode(sample, 8).unwrap();
            unpack(&mut read, header);
            assert_eq!(read.steps, steps, "{header}");
            assert_eq!(read.entries[..2], message.entries);
        }
    }
}
