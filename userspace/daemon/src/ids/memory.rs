//! What one table remembers of the writes that had ids, in bounded space.
//!
//! It keeps each sender's highest write, and the latest of the others. To forget a write, it raises
//! its sender's floor; to forget a sender, the floor that every new sender starts with. A `seq` up
//! to a floor is too old to judge. So an id that is not found, and is above the floor, is new.

use super::{Id, Sender};
use crate::budget::{Account, Charge, Resource};
use atomik::Error;
use std::{
    collections::{BTreeMap, VecDeque},
    time::UNIX_EPOCH,
};

/// In units. A write is one, and another for each 32 of its results.
const MAX_HISTORY: usize = 100_000;
const MAX_SENDERS: usize = 50_000;
/// The bytes of a unit, with its place in the maps and among the unsaved notes.
const UNIT: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Applied,
    /// A guard did not hold.
    Cancelled,
    /// The daemon was cut short around it.
    Unknown,
}

pub struct Write {
    pub fate: Fate,
    pub check: u64,
    pub results: Box<[u64]>,
}

fn units(results: usize) -> usize {
    1 + results / 32
}

pub enum Verdict<'a> {
    New,
    Known(&'a Write),
    /// With the floor.
    TooOld(u64),
}

/// What a [`Note`] says. The numbers are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fact {
    Applied = 0,
    Cancelled = 1,
    Unknown = 2,
    SendersFloor = 3,
    TablesFloor = 4,
    /// The notes before this one no longer count.
    Afresh = 5,
}

impl Fact {
    pub fn from_number(number: u32) -> Option<Self> {
        use Fact::*;
        let all = [
            Applied,
            Cancelled,
            Unknown,
            SendersFloor,
            TablesFloor,
            Afresh,
        ];
        all.into_iter().find(|&fact| fact as u32 == number)
    }
}

/// One step in making a [`Memory`] again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Note {
    pub fact: Fact,
    pub id: Id,
    pub check: u64,
}

impl Note {
    fn of(id: Id, write: &Write) -> Self {
        let fact = match write.fate {
            Fate::Applied => Fact::Applied,
            Fate::Cancelled => Fact::Cancelled,
            Fate::Unknown => Fact::Unknown,
        };
        Self {
            fact,
            id,
            check: write.check,
        }
    }

    pub fn bare(fact: Fact, sender: Sender, seq: u64) -> Self {
        Self {
            fact,
            id: Id { sender, seq },
            check: 0,
        }
    }
}

struct Latest {
    seq: u64,
    write: Write,
    floor: Option<u64>,
    /// Its key in [`Memory::by_age`].
    tick: u64,
}

pub struct Memory {
    senders: BTreeMap<Sender, Latest>,
    by_age: BTreeMap<u64, Sender>,
    ticks: u64,
    history: BTreeMap<Id, Write>,
    /// The history's ids, the oldest first.
    order: VecDeque<Id>,
    floor: Option<u64>,
    sender_units: usize,
    history_units: usize,
    /// What has happened since [`Memory::take_notes`], unless that outweighs all that is known.
    unsaved: Option<Vec<Note>>,
    account: Account,
    charge: Charge,
}

impl Memory {
    pub fn new(account: &Account) -> Self {
        Self {
            senders: BTreeMap::new(),
            by_age: BTreeMap::new(),
            ticks: 0,
            history: BTreeMap::new(),
            order: VecDeque::new(),
            floor: None,
            sender_units: 0,
            history_units: 0,
            unsaved: None,
            account: account.clone(),
            charge: account.nothing(),
        }
    }

    pub fn judge(&self, id: Id) -> Verdict<'_> {
        let sender = self.senders.get(&id.sender);
        let known = match sender {
            Some(latest) if id.seq > latest.seq => None,
            Some(latest) if id.seq == latest.seq => Some(&latest.write),
            _ => self.history.get(&id),
        };
        match (known, sender.map_or(self.floor, |latest| latest.floor)) {
            (Some(write), _) => Verdict::Known(write),
            (None, Some(floor)) if id.seq <= floor => Verdict::TooOld(floor),
            (None, _) => Verdict::New,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.senders.is_empty()
    }

    fn bytes(&self) -> usize {
        UNIT * (self.sender_units + self.history_units)
    }

    /// Where the daemon is short of memory, the history makes way. Senders never do for that, since
    /// forgetting one refuses others.
    pub fn make_room(&mut self, ids: usize, results: usize) -> Result<(), Error> {
        let more = UNIT * (ids + units(results));
        while self
            .charge
            .set(Resource::Tables, self.bytes() + more)
            .is_err()
        {
            self.forget_write().ok_or(Error::NoMemory)?;
        }
        Ok(())
    }

    /// `id` is new.
    pub fn record(&mut self, id: Id, fate: Fate, check: u64, results: &[u64]) {
        let (seq, results) = (id.seq, Box::<[u64]>::from(results));
        let (weight, write) = (
            units(results.len()),
            Write {
                fate,
                check,
                results,
            },
        );
        let known = self.senders.len() + self.history.len();
        self.unsaved.take_if(|unsaved| unsaved.len() > known);
        if let Some(unsaved) = &mut self.unsaved {
            unsaved.push(Note::of(id, &write));
        }
        self.ticks += 1;
        // To forget a sender whose `seq` is ahead of the clock would shut out all who start from
        // the clock, so those go last.
        let highest = self
            .senders
            .get(&id.sender)
            .map_or(seq, |latest| latest.seq.max(seq));
        let ahead = UNIX_EPOCH
            .elapsed()
            .is_ok_and(|now| now.as_nanos() < highest.into());
        let mut new = Latest {
            seq,
            write,
            floor: self.floor,
            tick: self.ticks | (u64::from(ahead) << 63),
        };
        self.by_age.insert(new.tick, id.sender);
        self.sender_units += weight;
        if let Some(latest) = self.senders.get_mut(&id.sender) {
            self.by_age
                .remove(&std::mem::replace(&mut latest.tick, new.tick));
            if seq > latest.seq {
                std::mem::swap(&mut latest.seq, &mut new.seq);
                std::mem::swap(&mut latest.write, &mut new.write);
            }
            let (lower, weight) = (Id { seq: new.seq, ..id }, units(new.write.results.len()));
            self.sender_units -= weight;
            self.history_units += weight;
            self.history.insert(lower, new.write);
            self.order.push_back(lower);
        } else {
            self.senders.insert(id.sender, new);
        }
        while self.history_units > MAX_HISTORY && self.forget_write().is_some() {}
        while self.sender_units > MAX_SENDERS && self.forget_sender().is_some() {}
    }

    fn forget_write(&mut self) -> Option<()> {
        let id = self.order.pop_front()?;
        self.history_units -= units(self.history.remove(&id)?.results.len());
        // If its sender has been forgotten, the table's floor covers it.
        if let Some(latest) = self.senders.get_mut(&id.sender) {
            latest.floor = latest.floor.max(Some(id.seq));
        }
        Some(())
    }

    fn forget_sender(&mut self) -> Option<()> {
        let latest = self.senders.remove(&self.by_age.pop_first()?.1)?;
        self.sender_units -= units(latest.write.results.len());
        self.floor = self.floor.max(Some(latest.seq));
        Some(())
    }

    /// The notes since the last call; or, with `all`, enough to make all of it again.
    pub fn take_notes(&mut self, all: bool) -> Vec<Note> {
        if let Some(unsaved) = self.unsaved.replace(Vec::new()).filter(|_| !all) {
            return unsaved;
        }
        let mut notes = vec![Note::bare(Fact::Afresh, Sender::default(), 0)];
        for &sender in self.by_age.values() {
            let latest = &self.senders[&sender];
            notes.push(Note::of(
                Id {
                    sender,
                    seq: latest.seq,
                },
                &latest.write,
            ));
            notes.extend(
                latest
                    .floor
                    .map(|seq| Note::bare(Fact::SendersFloor, sender, seq)),
            );
        }
        let kept = self
            .order
            .iter()
            .filter(|id| self.senders.contains_key(&id.sender));
        notes.extend(kept.map(|&id| Note::of(id, &self.history[&id])));
        notes.extend(
            self.floor
                .map(|seq| Note::bare(Fact::TablesFloor, Sender::default(), seq)),
        );
        notes
    }

    /// A note of a write that is known already changes nothing.
    pub fn replay(&mut self, Note { fact, id, check }: Note) {
        let mut record = |fate| {
            if !matches!(self.judge(id), Verdict::Known(_)) {
                self.record(id, fate, check, &[]);
            }
        };
        match fact {
            Fact::Applied => record(Fate::Applied),
            Fact::Cancelled => record(Fate::Cancelled),
            Fact::Unknown => record(Fate::Unknown),
            Fact::SendersFloor => match self.senders.get_mut(&id.sender) {
                Some(latest) => latest.floor = latest.floor.max(Some(id.seq)),
                None => self.floor = self.floor.max(Some(id.seq)),
            },
            Fact::TablesFloor => self.floor = self.floor.max(Some(id.seq)),
            Fact::Afresh => *self = Self::new(&self.account),
        }
        self.charge.force(Resource::Tables, self.bytes());
    }

    /// For a table that may or may not descend from the one that took these writes.
    pub fn doubt_all(&mut self) {
        let latest = self.senders.values_mut().map(|latest| &mut latest.write);
        for write in latest.chain(self.history.values_mut()) {
            write.fate = Fate::Unknown;
        }
        self.unsaved = None;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::budget::Budget;
    use std::collections::BTreeSet;

    /// Many senders and one busy one, out of order and with repeats, beside a copy made from notes.
    #[test]
    fn no_write_is_ever_new_twice_and_the_space_is_bounded() {
        let account = Budget::new(u64::MAX, 1024).account(None);
        let (mut memory, mut copy) = (Memory::new(&account), Memory::new(&account));
        let extreme = Id {
            sender: [7, 7],
            seq: u64::MAX,
        };
        memory.record(extreme, Fate::Applied, 0, &[]);
        let (mut random, mut applied) = (fastrand::Rng::with_seed(1), BTreeSet::new());
        for step in 1..=500_000 {
            let sender = [
                if random.bool() {
                    0
                } else {
                    random.u64(..90_000)
                },
                0,
            ];
            let id = Id {
                sender,
                seq: step + random.u64(..8),
            };
            if matches!(memory.judge(id), Verdict::New) {
                assert!(applied.insert(id));
                memory.record(id, Fate::Applied, id.seq, &[]);
            }
            if step % 25_000 == 0 {
                let notes = memory.take_notes(step == 400_000);
                notes.into_iter().for_each(|note| copy.replay(note));
            }
        }
        assert!(applied.len() > 400_000 && memory.floor.is_some());
        for memory in [memory, copy] {
            assert!(memory.bytes() <= UNIT * (MAX_HISTORY + MAX_SENDERS));
            let known = applied.iter().filter(|&&id| match memory.judge(id) {
                Verdict::New => panic!("{id:?} would be applied again"),
                Verdict::Known(write) => write.check == id.seq,
                Verdict::TooOld(_) => false,
            });
            assert!(known.count() >= MAX_HISTORY);
            let next = Id {
                sender: [1, 1],
                seq: 600_000,
            };
            assert!(matches!(memory.judge(next), Verdict::New));
        }
    }
}
