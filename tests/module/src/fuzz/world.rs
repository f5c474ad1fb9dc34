//! One worker's model of all that it has open, and its choice of values.

use super::{descriptors, fingerprints, views, Tally};
use crate::{calls::Id, machine::Arena, model};
use atomik_testkit::{raw::Device, uapi::*};
use nix::errno::Errno;
use std::{cell::RefCell, collections::BTreeMap, ops::Range, rc::Rc};

/// Each worker's contexts in the shared table.
pub(super) const STRETCH: u32 = 24;

pub(super) type Name = [u8; ATOMIK_NAME_SIZE as usize];

#[derive(Default)]
pub(super) struct Table {
    pub contexts: Vec<atomik_context>,
    /// The addresses that no other worker writes, and that the model therefore knows.
    pub mine: Range<u32>,
    /// What STAT_TABLE says of the name, size, flags and owner.
    pub info: atomik_table_info,
    /// How many calls may have written to it.
    pub writes: u64,
    /// An epoch that it gave, with its contexts and `writes` then.
    pub past: Option<(u64, Vec<atomik_context>, u64)>,
}

impl Table {
    pub fn new(info: atomik_table_info) -> Self {
        Self {
            contexts: vec![model::clean(0); info.num_contexts as usize],
            mine: 0..info.num_contexts,
            info,
            ..Default::default()
        }
    }

    pub fn len(&self) -> u32 {
        self.info.num_contexts
    }

    pub fn is(&self, flag: u32) -> bool {
        self.info.flags & flag != 0
    }

    pub fn is_shared(&self) -> bool {
        self.mine != (0..self.len())
    }

    pub fn holds(&self, first: u32, count: u32) -> bool {
        count > 0 && u64::from(first) + u64::from(count) <= self.len().into()
    }

    pub fn states(&self, addresses: Range<u32>) -> Vec<u64> {
        let state = |addr| model::state(&self.contexts[addr as usize]);
        addresses.map(state).collect()
    }

    #[track_caller]
    pub fn assert_is(&self, contexts: &[atomik_context]) {
        let mine = self.mine.start as usize..self.mine.end as usize;
        assert_eq!(contexts[mine.clone()], self.contexts[mine]);
    }
}

pub(super) struct Handle {
    pub table: Rc<RefCell<Table>>,
    pub writable: bool,
}

impl Handle {
    /// Its id has been given up.
    pub fn close(&self) {
        let info = &mut self.table.borrow_mut().info;
        if info.name[0] == 0 {
            info.flags |= ATOMIK_TABLE_REMOVED;
        }
    }
}

/// What an id stands for. For an unknown id, a stand-in from which to draw the other fields.
pub(super) struct Target {
    pub id: u32,
    pub handle: Rc<Handle>,
    pub known: bool,
}

impl Target {
    /// Why a call that `writes`, or does not, may fail on this id.
    pub fn errors(&self, writes: bool) -> Errors {
        let errors = Errors::default().or(!self.known, Errno::ENOENT);
        errors.or(writes && !self.handle.writable, Errno::EACCES)
    }
}

/// The errors that apply to a call. The module may give any of them.
#[derive(Clone, Copy, Default)]
pub(super) struct Errors(u128);

impl Errors {
    pub fn or(self, applies: bool, errno: Errno) -> Self {
        Self(self.0 | (u128::from(applies) << errno as u32))
    }

    pub fn invalid_unless(self, valid: bool) -> Self {
        self.or(!valid, Errno::EINVAL)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn list(self) -> Vec<Errno> {
        let set = (0..128).filter(|bit| (self.0 >> bit) & 1 != 0);
        set.map(Errno::from_raw).collect()
    }

    pub fn has(self, errno: Errno) -> bool {
        self.0.checked_shr(errno as u32).unwrap_or(0) & 1 != 0
    }
}

/// The lowest free id, if one is left.
pub(super) fn free_id<T>(used: &BTreeMap<u32, T>, most: u32) -> Option<u32> {
    (1..=most).find(|id| !used.contains_key(id))
}

pub(super) struct World {
    pub rng: fastrand::Rng,
    pub index: u32,
    pub tally: Tally,
    pub device: Rc<Device>,
    /// For an ioctl's argument, and for what that points to.
    pub arguments: Arena,
    pub data: Arena,
    pub handles: BTreeMap<u32, Rc<Handle>>,
    pub names: BTreeMap<Name, Rc<RefCell<Table>>>,
    pub shared: Name,
    pub watches: Vec<descriptors::Watch>,
    pub lanes: Vec<descriptors::Lane>,
    pub views: Vec<views::View>,
    pub fingerprints: fingerprints::Fingerprints,
    stand_in: Rc<Handle>,
}

impl World {
    pub fn new(rng: fastrand::Rng, index: u32, shared: &str) -> Self {
        let device = Device::open();
        let id = device.open_existing(shared, false).unwrap();
        let info = device.stat(id).unwrap();
        let table = Table {
            mine: index * STRETCH..(index + 1) * STRETCH,
            ..Table::new(info)
        };
        Self {
            rng,
            index,
            tally: Tally::default(),
            device: Rc::new(Device::open()),
            arguments: Arena::new(1),
            data: Arena::new(32),
            handles: BTreeMap::new(),
            names: [(info.name, Rc::new(RefCell::new(table)))].into(),
            shared: info.name,
            watches: Vec::new(),
            lanes: Vec::new(),
            views: Vec::new(),
            fingerprints: fingerprints::Fingerprints::new(),
            stand_in: Rc::new(Handle {
                table: Rc::new(RefCell::new(Table::new(info))),
                writable: true,
            }),
        }
    }

    /// Compares every table with its model, and closes the device. Other descriptors live on.
    pub fn reopen(&mut self) {
        for (id, handle) in std::mem::take(&mut self.handles) {
            let len = handle.table.borrow().len();
            let contexts = Id(&self.device, id).snapshot(len, 0).unwrap();
            handle.table.borrow().assert_is(&contexts);
            handle.close();
        }
        self.fingerprints.ids.clear();
        self.device = Rc::new(Device::open());
    }

    pub fn one_in(&mut self, times: u32) -> bool {
        self.rng.u32(..times) == 0
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// `usual`, or now and then a number that tends to be trouble: `limit` or more.
    pub fn or_beyond(&mut self, usual: u32, limit: u32) -> u32 {
        if !self.one_in(40) {
            return usual;
        }
        let any = self.rng.u32(limit..);
        self.pick(&[limit, limit + 1, limit | (1 << 31), u32::MAX, any])
    }

    /// For padding and unknown flags: nearly always 0, else a bit from `first_bit` up.
    pub fn stray(&mut self, first_bit: u32) -> u32 {
        u32::from(self.one_in(40)) << self.rng.u32(first_bit..32)
    }

    /// Small values repeat, and so meet conditions and cancel each other.
    pub fn value(&mut self) -> u64 {
        let (small, any) = (self.rng.u64(..4), self.rng.u64(..));
        self.pick(&[small, small, any, any, any, 1 << (any % 64), u64::MAX])
    }

    pub fn id(&mut self, most: u32) -> u32 {
        let id = match self.one_in(30) {
            true => self.rng.u32(..=most),
            false => self.rng.u32(1..=6),
        };
        self.or_beyond(id, most + 1)
    }

    pub fn target(&mut self) -> Target {
        let id = self.id(ATOMIK_MAX_TABLES);
        let handle = self.handles.get(&id);
        Target {
            id,
            known: handle.is_some(),
            handle: handle.unwrap_or(&self.stand_in).clone(),
        }
    }

    /// Mostly among the first few, so that calls meet.
    pub fn own_address(&mut self, table: &Table) -> u32 {
        let any = self.rng.u32(table.mine.clone());
        let early = table.mine.start + (any - table.mine.start) % 4;
        self.pick(&[any, any, early, early, early, table.mine.end - 1])
    }

    pub fn address(&mut self, table: &Table) -> u32 {
        let addr = self.own_address(table);
        self.or_beyond(addr, table.len())
    }

    /// A first address and a count: within the worker's own, or else not within the table.
    pub fn span(&mut self, table: &Table) -> (u32, u32) {
        let first = self.own_address(table);
        let count = self.rng.u32(..=table.mine.end - first).max(1) * u32::from(!self.one_in(40));
        let count = self.or_beyond(count, table.len() - first + 1);
        (self.or_beyond(first, table.len()), count)
    }

    /// The size of a new table, around those at which the engine's arrays gain a line or a level.
    pub fn size(&mut self, most: u32) -> u32 {
        let size = match self.one_in(60) {
            true => self.pick(&[0, 255, 257, 496, 497, 4096, 4097]),
            false => self.pick(&[1, 2, 7, 8, 9, 16, 17, 33, 70]),
        };
        self.or_beyond(size, most + 1)
    }
}
