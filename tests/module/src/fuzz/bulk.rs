//! SNAPSHOT, RESTORE and CHANGES.

use super::world::{Errors, Table, Target, World};
use crate::model;
use atomik_testkit::uapi::*;
use nix::errno::Errno;

impl World {
    pub(super) fn contexts(&mut self, count: u32) -> Vec<atomik_context> {
        let context = |_| atomik_context {
            reference: self.value(),
            accumulator: self.value(),
        };
        (0..count).map(context).collect()
    }

    /// The count for a call on a whole table, and its errors. To overwrite the shared table
    /// would spoil the other workers' models, so that gets a wrong count.
    fn whole(&mut self, target: &Target, table: &Table, writes: bool) -> (u32, Errors) {
        let short = (writes && table.is_shared()) || self.one_in(40);
        let count = self.or_beyond(table.len() - u32::from(short), table.len() + 1);
        let errors = target.errors(writes).invalid_unless(count == table.len());
        let refused = writes && table.is(ATOMIK_TABLE_REPLICATED);
        (count, errors.or(refused, Errno::EOPNOTSUPP))
    }

    pub(super) fn snapshot(&mut self) {
        let target = self.target();
        let table = &mut *target.handle.table.borrow_mut();
        let swap = self.one_in(4);
        let (num_contexts, errors) = self.whole(&target, table, swap);
        let place = self.place(&vec![model::clean(u64::MAX); table.contexts.len()]);
        let args = atomik_snapshot_args {
            table_id: target.id,
            flags: u32::from(swap) | self.stray(1),
            num_contexts,
            _pad: self.stray(0),
            contexts_ptr: place.address,
            epoch: self.value(),
        };
        let errors = errors
            .invalid_unless(args.flags < 2 && args._pad == 0)
            .or(place.faults(true), Errno::EFAULT);
        if let Some(reply) = self.call(ATOMIK_IOC_SNAPSHOT, args, true, errors).ok() {
            table.assert_is(&self.fetch(place, table.contexts.len()));
            table.past = Some((reply.epoch, table.contexts.clone(), table.writes));
            if swap {
                model::swap_all(&mut table.contexts);
                table.writes += 1;
            }
        }
    }

    pub(super) fn restore(&mut self) {
        let target = self.target();
        let table = &mut *target.handle.table.borrow_mut();
        let (num_contexts, errors) = self.whole(&target, table, true);
        let contexts = self.contexts(table.len());
        let place = self.place(&contexts);
        let args = atomik_restore_args {
            table_id: target.id,
            num_contexts,
            contexts_ptr: place.address,
        };
        let errors = errors.or(place.faults(false), Errno::EFAULT);
        if let Some(reply) = self.call(ATOMIK_IOC_RESTORE, args, false, errors).ok() {
            assert_eq!(reply, args);
            table.contexts = contexts;
            table.writes += 1;
        }
    }

    pub(super) fn changes(&mut self) {
        let target = self.target();
        let table = &mut *target.handle.table.borrow_mut();
        let creation = || (0, vec![model::clean(0); table.contexts.len()], u64::MAX);
        let past = table.past.clone().filter(|_| !self.one_in(5));
        let (since, then, writes) = past.unwrap_or_else(creation);
        let (foreign, any) = (self.one_in(30), self.rng.u32(..=table.len()));
        let capacity = self.pick(&[any, table.len(), table.len(), u32::MAX]);
        let room = vec![atomik_change::default(); capacity.min(table.len()) as usize];
        let place = self.place(&room);
        let args = atomik_changes_args {
            table_id: target.id,
            capacity,
            since: since ^ (u64::from(foreign) << 63),
            changes_ptr: place.address,
            epoch: self.value(),
            count: self.rng.u32(..),
            flags: self.stray(1) | (u32::from(self.one_in(4)) * ATOMIK_CHANGES_HALVES),
        };
        let halves = args.flags == ATOMIK_CHANGES_HALVES;
        let differs = |&addr: &u32| {
            let (then, now) = (&then[addr as usize], &table.contexts[addr as usize]);
            model::state(then) != model::state(now) || (halves && then != now)
        };
        let changed: Vec<_> = table.mine.clone().filter(differs).collect();
        let errors = target
            .errors(false)
            .invalid_unless(args.flags == 0 || halves)
            .or(foreign || changed.len() > capacity as usize, Errno::ESTALE);
        // The answer may also name what changed and changed back, so its size is not known.
        let chance = [
            (capacity < table.len()).then_some(Errno::ESTALE),
            place.faults(true).then_some(Errno::EFAULT),
        ];
        let chance: Vec<_> = chance.into_iter().flatten().collect();
        let (device, call) = (self.device.clone(), (ATOMIK_IOC_CHANGES, args, true));
        let Some(reply) = self.call_on(&*device, call, errors, &chance).ok() else {
            return;
        };
        assert!(reply.count as usize <= room.len() && reply.epoch >= since);
        let mut changes: Vec<atomik_change> = self.fetch(place, reply.count as usize);
        assert!(changes.is_sorted_by(|a, b| a.addr < b.addr));
        changes.retain(|change| table.mine.contains(&change.addr));
        for change in &changes {
            let context = table.contexts[change.addr as usize];
            assert_eq!((change.context, change._pad), (context, 0));
        }
        let named = |addr: &u32| changes.binary_search_by_key(addr, |c| c.addr).is_ok();
        assert!(changed.iter().all(named), "{changed:?} in {changes:x?}");
        // With halves, the answer may name the neighbours of another worker's contexts.
        let quiet = writes == table.writes && !(halves && table.is_shared());
        assert!(!quiet || changes.is_empty(), "{changes:x?}");
        table.past = Some((reply.epoch, table.contexts.clone(), table.writes));
    }
}
