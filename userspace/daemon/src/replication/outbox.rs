//! This node's accumulators, and which of them NATS does not have yet.

use super::{
    message::{self, address, locate, Kind, Message, Step},
    steps::Log,
};
use atomik::{Epoch, Error, Result, Table};
use std::{
    collections::{BTreeMap, HashSet},
    time::SystemTime,
};

/// A block is sent whole, and its earlier messages purged, once they outweigh it and this many
/// bytes. So NATS holds about twice the block at most, and the traffic at most doubles.
const MIN_HISTORY: usize = 32 << 10;

#[derive(Default)]
struct Block {
    /// The offsets to send, and the epoch of the last change of each.
    unsent: BTreeMap<u16, u64>,
    /// When the first of those was seen; and the first since the last message was made.
    since: Option<SystemTime>,
    since_message: Option<SystemTime>,
    /// Whether anything in it has ever changed.
    used: bool,
    /// Whether it must be sent whole; and whether that has come up since the last message was made.
    demanded: bool,
    demanded_again: bool,
    /// The bytes published since it was last sent whole.
    history: usize,
    /// The bytes of the message that last sent it whole.
    whole: usize,
    nonzero: usize,
    /// The epoch of the last message that NATS has acknowledged.
    acknowledged: u64,
    steps: Log,
}

pub struct Outbox {
    origin: u64,
    /// The instant that `accumulators` are from.
    epoch: Epoch,
    accumulators: Vec<u64>,
    /// The addresses whose references the daemon has set since then.
    received: HashSet<u32>,
    blocks: Vec<Block>,
}

impl Outbox {
    pub fn new(origin: u64, contexts: u32) -> Self {
        Self {
            origin,
            epoch: Epoch::CREATION,
            accumulators: vec![0; contexts as usize],
            received: HashSet::new(),
            blocks: message::blocks(contexts)
                .map(|_| Block::default())
                .collect(),
        }
    }

    /// Notes that a change at these addresses need not be a local one.
    pub fn received(&mut self, addresses: &[u32]) {
        self.received.extend(addresses);
    }

    /// Takes in what has changed in the table.
    pub fn collect(&mut self, table: &Table) -> Result<()> {
        let changes = match table.changes_since(self.epoch, table.len()) {
            Err(Error::Resync) if self.epoch != Epoch::CREATION => {
                self.epoch = Epoch::CREATION;
                return self.collect(table);
            }
            changes => changes?,
        };
        let (first, now) = (self.epoch == Epoch::CREATION, SystemTime::now());
        self.epoch = changes.epoch();
        for change in changes.iter() {
            let (block, offset) = locate(change.addr);
            let block = &mut self.blocks[usize::from(block)];
            let new = change.context.accumulator;
            let old = std::mem::replace(&mut self.accumulators[change.addr as usize], new);
            block.used = true;
            block.nonzero = block.nonzero + usize::from(new != 0) - usize::from(old != 0);
            // One that changed and changed back is sent too: a snapshot may have caught it, and
            // only a later epoch overrules that.
            if new != old || !(first || self.received.contains(&change.addr)) {
                block.unsent.insert(offset, self.epoch.0);
                block.since.get_or_insert(now);
                block.since_message.get_or_insert(now);
            }
        }
        self.received = HashSet::new();
        Ok(())
    }

    /// Notes a strong write, within one block, that has just been collected. It is sent even if a
    /// later one has taken it back.
    pub fn step(&mut self, deltas: &[(u32, u64)]) {
        let Some(&(first, _)) = deltas.first() else {
            return;
        };
        let (block, epoch) = (&mut self.blocks[usize::from(locate(first).0)], self.epoch.0);
        let deltas: Vec<_> = deltas
            .iter()
            .map(|&(addr, delta)| (locate(addr).1, delta))
            .collect();
        block
            .unsent
            .extend(deltas.iter().map(|&(offset, _)| (offset, epoch)));
        block.since.get_or_insert_with(SystemTime::now);
        block.steps.push(Step { epoch, deltas });
    }

    /// Has every block sent whole, which overrules whatever NATS holds for this origin.
    pub fn send_all(&mut self) {
        for block in self.blocks.iter_mut().filter(|block| block.used) {
            (block.demanded, block.demanded_again) = (true, true);
        }
    }

    pub fn demand(&mut self, block: u16) {
        let block = &mut self.blocks[usize::from(block)];
        (block.demanded, block.demanded_again) = (true, true);
    }

    /// Has the blocks sent whole that would then take less room in NATS.
    pub fn shed(&mut self) {
        for block in self.blocks.iter_mut().filter(|block| block.history > 0) {
            block.demanded = true;
        }
    }

    /// Whether the message is a whole block, and no larger than what NATS has of that block.
    pub fn fits_in_place(&self, message: &Message) -> bool {
        let block = &self.blocks[usize::from(message.block)];
        let size = message::size(message.entries.len());
        message.kind == Kind::Whole && size <= block.whole + block.history
    }

    /// Notes that NATS no longer has a block, for which a whole message is on its way.
    pub fn purged(&mut self, index: u16) {
        let block = &mut self.blocks[usize::from(index)];
        let accumulators = &self.accumulators[address(index, 0) as usize..];
        for (offset, _) in (0..=u16::MAX)
            .zip(accumulators)
            .filter(|entry| *entry.1 != 0)
        {
            block.unsent.entry(offset).or_insert(block.acknowledged);
            block.since.get_or_insert_with(SystemTime::now);
        }
        (block.whole, block.history, block.demanded) = (0, 0, true);
    }

    /// Notes that NATS has lost what it had acknowledged of a block.
    pub fn lost(&mut self, block: u16) {
        self.purged(block);
        self.demand(block);
        self.blocks[usize::from(block)].acknowledged = 0;
    }

    /// By block, the epoch of the last message that NATS has acknowledged.
    pub fn acknowledged(&self) -> Vec<u64> {
        self.blocks.iter().map(|block| block.acknowledged).collect()
    }

    /// By block, the epoch that a message must have to hold all that has been collected.
    pub fn owed(&self) -> Vec<u64> {
        let owed = |block: &Block| {
            block
                .unsent
                .values()
                .fold(block.acknowledged, |a, &b| a.max(b))
        };
        self.blocks.iter().map(owed).collect()
    }

    /// How many contexts are unsent, and since when.
    pub fn backlog(&self) -> (usize, Option<SystemTime>) {
        let count = self.blocks.iter().map(|block| block.unsent.len()).sum();
        (count, self.blocks.iter().filter_map(|b| b.since).min())
    }

    /// A test of whether NATS has acknowledged all that has been collected up to now.
    pub fn barrier(&self) -> impl Fn(&Self) -> bool + use<> {
        let waiting = |block: &Block| block.demanded || !block.unsent.is_empty();
        let (epoch, waiting): (_, Vec<_>) =
            (self.epoch.0, self.blocks.iter().map(waiting).collect());
        move |outbox| {
            let mut blocks = outbox.blocks.iter().zip(&waiting);
            blocks.all(|(block, waiting)| {
                !waiting
                    || (!block.demanded && (block.acknowledged >= epoch || block.unsent.is_empty()))
            })
        }
    }

    /// A message for each block that needs one. A block needs one until it is [`Self::sent`].
    pub fn messages(&mut self) -> Vec<Message> {
        let contexts = self.accumulators.len() as u32;
        let mut messages = Vec::new();
        for (index, block) in (0..).zip(&mut self.blocks) {
            if !block.demanded && block.unsent.is_empty() {
                continue;
            }
            let entry = |offset| {
                let accumulator = self.accumulators.get(address(index, offset) as usize)?;
                Some((offset, *accumulator))
            };
            let mut message = Message::new(Kind::Whole, index, contexts, self.origin, self.epoch.0);
            let history = block.history + message::size(block.unsent.len());
            if block.demanded || history >= message::size(block.nonzero).max(MIN_HISTORY) {
                let all = (0..=u16::MAX).map_while(entry);
                message.entries = all.filter(|&(_, accumulator)| accumulator != 0).collect();
            } else {
                (message.kind, message.base) = (Kind::Changes, block.acknowledged);
                message.entries = block.unsent.keys().copied().filter_map(entry).collect();
            }
            message.steps = block.steps.to_send();
            message.time = block.since.unwrap_or(message.time);
            block.since_message = None;
            block.demanded_again = false;
            messages.push(message);
        }
        messages
    }

    /// Notes that NATS has acknowledged one of the latest [`Self::messages`].
    pub fn sent(&mut self, message: &Message) {
        let block = &mut self.blocks[usize::from(message.block)];
        block.unsent.retain(|_, &mut epoch| epoch > message.epoch);
        block.acknowledged = message.epoch;
        block.since = block.since_message;
        block.demanded = block.demanded_again;
        block.steps.acknowledge(message.epoch);
        let size = message.size();
        match message.kind {
            Kind::Changes => block.history += size,
            _ => (block.whole, block.history) = (size, 0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use atomik::{Atomik, Batch, NewTable};

    fn start(contexts: u32) -> (Table, Outbox) {
        let new = NewTable::new(contexts).replicated(true);
        let table = Atomik::in_process().create("t", &new).unwrap();
        let mut outbox = Outbox::new(1, contexts);
        table.accum(0, 1).unwrap();
        assert_eq!(flush(&table, &mut outbox), [(0, 1)]);
        (table, outbox)
    }

    fn flush(table: &Table, outbox: &mut Outbox) -> Vec<(u32, u64)> {
        outbox.collect(table).unwrap();
        let mut entries = Vec::new();
        for message in outbox.messages() {
            outbox.sent(&message);
            let entry = |&(offset, value)| (address(message.block, offset), value);
            entries.extend(message.entries.iter().map(entry));
        }
        entries
    }

    #[test]
    fn it_sends_contexts_not_operations_and_never_what_it_received() {
        let (table, mut outbox) = start(70_000);
        (1..=1000).for_each(|delta| table.accum(69_999, delta).unwrap());
        table.apply(Batch::new().set_reference(5, 9)).unwrap();
        outbox.received(&[5]);
        assert_eq!(flush(&table, &mut outbox), [(69_999, 1000)]);
        assert_eq!(flush(&table, &mut outbox), []);
    }

    #[test]
    fn a_change_during_a_publication_stays_unsent() {
        let (table, mut outbox) = start(8);
        table.apply(Batch::new().accum(1, 1).accum(2, 1)).unwrap();
        outbox.collect(&table).unwrap();
        let message = outbox.messages().remove(0);
        table.accum(2, 1).unwrap();
        outbox.collect(&table).unwrap();
        outbox.send_all();
        outbox.sent(&message);
        assert_eq!(outbox.backlog().0, 1);
        assert_eq!(flush(&table, &mut outbox), [(0, 1), (1, 1)]);
        assert_eq!(outbox.backlog(), (0, None));
    }

    #[test]
    fn a_state_that_only_a_snapshot_saw_is_overruled() {
        let (table, mut outbox) = start(8);
        table.accum(3, 5).unwrap();
        table.snapshot().unwrap();
        table.accum(3, 5).unwrap();
        assert_eq!(flush(&table, &mut outbox), [(3, 0)]);
    }
}
