//! Making, opening, describing and ending tables.

use super::world::{free_id, Errors, Handle, Name, Table, World};
use crate::calls::Id;
use atomik_testkit::{
    raw::{creation, name, Device},
    uapi::*,
};
use nix::{errno::Errno, unistd::getuid};
use std::{cell::RefCell, rc::Rc};

impl World {
    /// A name that no other worker makes or removes, and whether it is valid.
    fn name(&mut self) -> (Name, bool) {
        let mut own = name(&format!("fuzz{}.{}", self.index, self.rng.u32(..3)));
        match self.rng.u32(..40) {
            0 => own[self.rng.usize(..6)] = self.pick(b"\0/ \n\x7f\xff"),
            1 => own[self.rng.usize(20..64)] = b'x',
            2 => own.fill(self.pick(b"\0x")),
            3..=16 => return (self.shared, true),
            _ => return (own, true),
        }
        (own, false)
    }

    fn admit(&mut self, id: u32, table: Rc<RefCell<Table>>, writable: bool) {
        assert_eq!(Some(id), free_id(&self.handles, ATOMIK_MAX_TABLES));
        self.handles.insert(id, Rc::new(Handle { table, writable }));
    }

    fn room(&self) -> Errors {
        let full = self.handles.len() == ATOMIK_MAX_TABLES as usize;
        Errors::default().or(full, Errno::ENOSPC)
    }

    pub(super) fn create(&mut self) {
        let args = atomik_create_table_args {
            num_contexts: self.size(ATOMIK_MAX_CONTEXTS),
            table_id: self.rng.u32(..),
        };
        let valid = (1..=ATOMIK_MAX_CONTEXTS).contains(&args.num_contexts);
        let errors = self.room().invalid_unless(valid);
        if let Some(reply) = self.call(ATOMIK_IOC_CREATE_TABLE, args, true, errors).ok() {
            let table = Table::new(atomik_table_info {
                num_contexts: args.num_contexts,
                ..Default::default()
            });
            self.admit(reply.table_id, Rc::new(RefCell::new(table)), true);
        }
    }

    pub(super) fn destroy(&mut self) {
        let target = self.target();
        let errors = target.errors(false);
        let reply = self.call(ATOMIK_IOC_DESTROY_TABLE, target.id, false, errors);
        if reply.result.is_ok() {
            self.handles.remove(&target.id).unwrap().close();
        }
    }

    /// Half of them describe a new table.
    fn opening(&mut self, name: Name) -> atomik_open_named_args {
        let flags = (u32::from(!self.one_in(6)) * ATOMIK_NAMED_WRITE) | self.stray(1);
        if self.rng.bool() {
            return atomik_open_named_args {
                name,
                flags,
                mode: self.stray(0),
                ..Default::default()
            };
        }
        let own = [ATOMIK_ID_CALLER, getuid().as_raw()];
        let (uid, gid) = (self.pick(&own), self.pick(&own));
        let mode = self.pick(&[0o600, 0o600, 0o777, 0o466, 0o266]);
        atomik_open_named_args {
            name,
            flags: flags
                | ATOMIK_NAMED_CREATE
                | (u32::from(self.one_in(3)) * ATOMIK_NAMED_EXCLUSIVE)
                | (u32::from(self.one_in(5)) * ATOMIK_NAMED_REPLICATED),
            num_contexts: self.size(ATOMIK_MAX_NAMED_CONTEXTS),
            mode: self.or_beyond(mode, 0o1000),
            uid: if self.one_in(40) { 1 } else { uid },
            gid: if self.one_in(40) { 1 } else { gid },
            table_id: self.rng.u32(..),
            contexts_ptr: 0,
        }
    }

    pub(super) fn open_named(&mut self) {
        let (name, valid) = self.name();
        let mut args = self.opening(name);
        let has = move |flag| args.flags & flag != 0;
        let (create, write) = (has(ATOMIK_NAMED_CREATE), has(ATOMIK_NAMED_WRITE));
        let sized = (1..=ATOMIK_MAX_NAMED_CONTEXTS).contains(&args.num_contexts);
        let described = match create {
            true => args.flags < 16 && sized && args.mode <= 0o777,
            false => args.flags <= ATOMIK_NAMED_WRITE && args.mode == 0,
        };
        let foreign = args.uid == 1 || args.gid == 1;
        // In a user namespace, user 1 has no number at all.
        let mut errors = self
            .room()
            .invalid_unless(valid && described && !foreign)
            .or(foreign, Errno::EPERM);
        let existing = self.names.get(&name).cloned();
        let mut contexts = None;
        if let Some(table) = &existing {
            let wanted = if write { 0o600 } else { 0o400 };
            errors = errors
                .or(create && has(ATOMIK_NAMED_EXCLUSIVE), Errno::EEXIST)
                .or(table.borrow().info.mode & wanted != wanted, Errno::EACCES);
        } else if create && sized && self.rng.bool() {
            let place = {
                let contexts = contexts.insert(self.contexts(args.num_contexts));
                self.place(contexts)
            };
            args.contexts_ptr = place.address;
            errors = errors.or(place.faults(false), Errno::EFAULT);
        }
        let errors = errors.or(existing.is_none() && !create, Errno::ENOENT);
        let Some(reply) = self.call(ATOMIK_IOC_OPEN_NAMED, args, true, errors).ok() else {
            return;
        };
        let table = existing.unwrap_or_else(|| {
            let mut table = Table::new(atomik_table_info {
                name,
                num_contexts: args.num_contexts,
                flags: u32::from(has(ATOMIK_NAMED_REPLICATED)) * ATOMIK_TABLE_REPLICATED,
                mode: args.mode,
                uid: getuid().as_raw(),
                gid: getuid().as_raw(),
                ..Default::default()
            });
            table.contexts = contexts.unwrap_or(table.contexts);
            Rc::new(RefCell::new(table))
        });
        self.names.insert(name, table.clone());
        self.admit(reply.table_id, table, write);
    }

    pub(super) fn remove_named(&mut self) {
        let (name, valid) = self.name();
        let instance = self.stray(0).into();
        let errors = Errors::default()
            .invalid_unless(valid)
            .or(
                instance != 0 || !self.names.contains_key(&name),
                Errno::ENOENT,
            )
            .or(name == self.shared, Errno::EPERM);
        let args = atomik_remove_named_args { name, instance };
        let reply = self.call(ATOMIK_IOC_REMOVE_NAMED, args, false, errors);
        if reply.result.is_ok() {
            self.names.remove(&name).unwrap().borrow_mut().info.flags |= ATOMIK_TABLE_REMOVED;
        }
    }

    pub(super) fn list(&mut self) {
        let (after, valid) = self.name();
        let args = atomik_list_named_args {
            after,
            ..Default::default()
        };
        let errors = Errors::default().invalid_unless(valid || after == name(""));
        let next = self.names.keys().copied().find(|name| *name > after);
        let chance = next.is_none().then_some(Errno::ENOENT);
        let (device, call) = (self.device.clone(), (ATOMIK_IOC_LIST_NAMED, args, true));
        if let Some(reply) = self.call_on(&*device, call, errors, chance.as_slice()).ok() {
            assert!(reply.info.name > after && next.is_none_or(|next| reply.info.name <= next));
        }
    }

    pub(super) fn stat(&mut self) {
        let target = self.target();
        let args = atomik_stat_table_args {
            table_id: target.id,
            _pad: self.stray(0),
            info: atomik_table_info {
                name: [0xFF; 64],
                _pad: u32::MAX,
                ..Default::default()
            },
        };
        let errors = target.errors(false).invalid_unless(args._pad == 0);
        let Some(reply) = self.call(ATOMIK_IOC_STAT_TABLE, args, true, errors).ok() else {
            return;
        };
        let (info, cell) = (reply.info, &target.handle.table);
        let table = cell.borrow();
        let same = |handle: &&Rc<Handle>| Rc::ptr_eq(&handle.table, cell);
        let lanes = self.lanes.iter().map(|lane| &lane.handle).filter(same);
        let watches = self.watches.iter().map(|watch| &watch.handle).filter(same);
        let listed = self.names.values().any(|other| Rc::ptr_eq(other, cell));
        let users = match table.is_shared() {
            true => [info.handles, info.lanes, info.waiters],
            false => [
                Rc::strong_count(cell) as u32 - u32::from(listed),
                lanes.count() as u32,
                watches.count() as u32 * u32::from(!table.is(ATOMIK_TABLE_REMOVED)),
            ],
        };
        let expected = atomik_table_info {
            instance: info.instance,
            handles: users[0],
            lanes: users[1],
            waiters: users[2],
            shards: info.shards,
            memory_bytes: info.memory_bytes,
            counts: info.counts,
            ..table.info
        };
        assert_eq!(info, expected);
    }

    pub(super) fn describe(&mut self) {
        let none = Errors::default();
        let info = self.call(ATOMIK_IOC_GET_INFO, atomik_info::default(), true, none);
        assert!(info.ok().is_none_or(|info| info.version == ATOMIK_VERSION));
        let features = atomik_features::default();
        let reply = self.call(ATOMIK_IOC_GET_FEATURES, features, true, none);
        assert!(reply.ok().is_none_or(|reply| reply.features & 127 == 127));
    }

    /// A number that is nobody's, or one of ours with another size.
    pub(super) fn unknown(&mut self) {
        let (size, direction) = (self.rng.u32(..0x2000) * 2 + 1, self.rng.u32(..4));
        let number = (direction << 30) | (size << 16) | 0x4100 | self.rng.u32(..0x70);
        let number = self.pick(&[number, number, ATOMIK_IOC_SYNC_LANE]);
        let errors = Errors::default().or(true, Errno::ENOTTY);
        self.call(number, [0u64; 2], false, errors);
    }

    /// Uses a name that every worker makes and removes, so that no model knows what it holds.
    pub(super) fn contend(&mut self) {
        let (device, text) = (Device::open(), "fuzz-contended");
        let args = atomik_open_named_args {
            flags: ATOMIK_NAMED_CREATE | ATOMIK_NAMED_WRITE,
            ..creation(text, 4, 0o666)
        };
        let id = Id(&device, device.open_named(args).unwrap());
        let watch = id.watch(0, 4);
        assert!(matches!(watch, Ok(_) | Err(Errno::EIDRM)));
        device.accum(id.1, 0, self.value()).unwrap();
        let removal = device.remove(text);
        assert!(matches!(
            removal,
            Ok(()) | Err(Errno::ENOENT | Errno::EPERM)
        ));
        device.read(id.1, 0).unwrap();
    }
}
