// SPDX-License-Identifier: GPL-2.0

//! The ioctls that make, open, describe and end tables.

use super::{
    handle::{Engine, Handle, Label, Table},
    require, OpenFile, STATE,
};
use crate::{
    engine::Name,
    sys::{user, user::InOut, Caller, Capability, Gid, Running, Uid},
    uapi::*,
};
use kernel::prelude::*;

const NAMED_FLAGS: u32 =
    ATOMIK_NAMED_WRITE | ATOMIK_NAMED_CREATE | ATOMIK_NAMED_EXCLUSIVE | ATOMIK_NAMED_REPLICATED;

type Opening = InOut<atomik_open_named_args>;

impl atomik_open_named_args {
    fn has(&self, flag: u32) -> bool {
        self.flags & flag != 0
    }

    /// Checks the description of a new table. Giving it away takes the rights that `chown` takes.
    fn label(&self, name: Name) -> Result<Label> {
        require(self.mode <= 0o777)?;
        require((1..=ATOMIK_MAX_NAMED_CONTEXTS).contains(&self.num_contexts))?;
        let uid = match self.uid {
            ATOMIK_ID_CALLER => Caller::uid(),
            id => Uid::from_caller(id)?,
        };
        let gid = match self.gid {
            ATOMIK_ID_CALLER => Caller::gid(),
            id => Gid::from_caller(id)?,
        };
        let own = uid == Caller::uid();
        if !(own && Caller::is_in(gid) || Caller::has(Capability::Chown)) {
            return Err(EPERM);
        }
        Ok(Label {
            name,
            uid,
            gid,
            mode: self.mode,
            payer: if own { Caller::payer() } else { uid },
        })
    }
}

impl OpenFile {
    pub(super) fn create_table(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_create_table_args>::read(argument)?;
        require(args.num_contexts <= ATOMIK_MAX_CONTEXTS)?;
        let engine = Engine::new(args.num_contexts, false, |_| Ok::<_, Error>(()))?;
        let handle = Handle::new(Table::new(engine, None)?, true)?;
        let report = args.reporter(|args| &mut args.table_id);
        self.tables.add(handle, report, || Ok(()))
    }

    pub(super) fn destroy_table(&self, argument: u64) -> Result {
        self.tables.remove(user::read(argument)?)?.close();
        Ok(())
    }

    pub(super) fn open_named(&self, argument: u64, running: &Running) -> Result {
        let mut args = Opening::read(argument)?;
        let name = Name::new(args.name).ok_or(EINVAL)?;
        require(args.flags & !NAMED_FLAGS == 0)?;
        if args.has(ATOMIK_NAMED_CREATE) {
            let label = args.label(name)?;
            return self.open_or_create(&mut args, label, running);
        }
        require(args.flags & !ATOMIK_NAMED_WRITE == 0 && args.contexts_ptr == 0)?;
        require(args.num_contexts | args.mode | args.uid | args.gid == 0)?;
        self.open_existing(&mut args, name)
    }

    fn open_existing(&self, args: &mut Opening, name: Name) -> Result {
        let registry = &STATE.get().registry;
        let table = registry.get(name).ok_or(ENOENT)?;
        let handle = Handle::checked(table.clone(), args.has(ATOMIK_NAMED_WRITE))?;
        let report = args.reporter(|args| &mut args.table_id);
        // The name is looked up again as the id is given, so that both happen at one instant. The
        // handle is counted by then: whoever has removed a table sees all that it will ever have.
        self.tables
            .add(handle, report, || registry.hold(name, &table))
    }

    fn open_or_create(&self, args: &mut Opening, label: Label, running: &Running) -> Result {
        // Another round takes another process's creating and removing this name meanwhile.
        while !Caller::fatal_signal_pending() {
            match self.create_named(args, label, running) {
                Err(error) if error == EEXIST && !args.has(ATOMIK_NAMED_EXCLUSIVE) => {}
                result => return result,
            }
            match self.open_existing(args, label.name) {
                Err(error) if error == ENOENT => {}
                result => return result,
            }
        }
        Err(EINTR)
    }

    fn create_named(&self, args: &mut Opening, label: Label, running: &Running) -> Result {
        let registry = &STATE.get().registry;
        registry.admits(&label, args.num_contexts)?;
        let replicated = args.has(ATOMIK_NAMED_REPLICATED);
        let mut engine = Engine::new(args.num_contexts, replicated, |contexts| {
            match args.contexts_ptr {
                0 => Ok(()),
                address => user::read_slice(address, contexts),
            }
        })?;
        engine.shard_quota = registry.account(label.payer)?;
        let table = Table::new(engine, Some(label))?;
        let handle = Handle::new(table.clone(), args.has(ATOMIK_NAMED_WRITE))?;
        let report = args.reporter(|args| &mut args.table_id);
        // `table` outlives the locks, so that a loser of the race frees it outside them.
        self.tables
            .add(handle, report, registry.prepare(table.clone(), running)?)
    }

    pub(super) fn stat_table(&self, argument: u64) -> Result {
        let mut args = InOut::<atomik_stat_table_args>::read(argument)?;
        require(args._pad == 0)?;
        args.info = self.tables.get(args.table_id)?.table.info(true);
        args.reply()
    }
}

pub(super) fn remove(argument: u64, running: &Running) -> Result {
    let args: atomik_remove_named_args = user::read(argument)?;
    let name = Name::new(args.name).ok_or(EINVAL)?;
    STATE.get().registry.remove(name, args.instance, running)
}

pub(super) fn list(argument: u64) -> Result {
    let mut args = InOut::<atomik_list_named_args>::read(argument)?;
    require(args.after.iter().all(|&byte| byte == 0) || Name::new(args.after).is_some())?;
    let table = STATE.get().registry.after(args.after).ok_or(ENOENT)?;
    let readable = table.label.is_some_and(|label| label.admits_caller(false))
        || Caller::happens_to_have(Capability::DacOverride);
    args.info = table.info(readable);
    args.reply()
}
