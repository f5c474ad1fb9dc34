//! Each call, checked as the module checks it.

use super::{
    channel::{self, Channel},
    host::errno,
    lock, Creation, Held, Session, Waiting, QUOTA_CONTEXTS, QUOTA_TABLES,
};
use crate::{
    backend::socket::wire,
    engine::{Change, Condition, Context, Name, Op, FEATURES},
    uapi::*,
    Access, Error, TableInfo, Until,
};
use nix::{errno::Errno, Result};
use std::{str, sync::Arc, time::Duration};

/// So many changes are looked for before memory is set aside for all that the client can take.
const FEW_CHANGES: u32 = 2048;

fn require(valid: bool) -> Result<()> {
    valid.then_some(()).ok_or(Errno::EINVAL)
}

fn name(padded: &[u8; ATOMIK_NAME_SIZE as usize]) -> Result<&str> {
    Name::new(*padded).ok_or(Errno::EINVAL)?;
    let text = str::from_utf8(padded).map_err(|_| Errno::EINVAL)?;
    Ok(text.trim_end_matches('\0'))
}

impl Session {
    pub(super) fn table(&self, id: u32) -> Result<Arc<Held>> {
        lock(&self.tables).0.get(&id).cloned().ok_or(Errno::ENOENT)
    }

    /// Gives an id to the table that `open` gives.
    fn add(&self, open: impl FnOnce() -> crate::Result<Held>) -> Result<u32> {
        if lock(&self.tables).0.len() >= ATOMIK_MAX_TABLES as usize {
            return Err(Errno::ENOSPC);
        }
        let held = Arc::new(open().map_err(errno)?);
        let (tables, last) = &mut *lock(&self.tables);
        *last = last.wrapping_add(1);
        while tables.contains_key(last) {
            *last = last.wrapping_add(1);
        }
        tables.insert(*last, held);
        Ok(*last)
    }
}

pub(super) fn answer(channel: &mut Channel<'_>, number: u32) -> Result<()> {
    let (session, host) = (channel.session, &channel.session.host);
    match number {
        ATOMIK_IOC_TRANSACT => channel.answer(transact),
        ATOMIK_IOC_BATCH => channel.confirm(accum_all),
        ATOMIK_IOC_SNAPSHOT => channel.answer(snapshot),
        ATOMIK_IOC_RESTORE => channel.confirm(restore),
        ATOMIK_IOC_CHANGES => channel.answer(changes),
        ATOMIK_IOC_OPEN_NAMED => channel.confirm(open_named),
        ATOMIK_IOC_CREATE_TABLE => channel.confirm(|_, args: &mut atomik_create_table_args| {
            require((1..=ATOMIK_MAX_CONTEXTS).contains(&args.num_contexts))?;
            args.table_id = session.add(|| host.private(args.num_contexts))?;
            Ok(())
        }),
        ATOMIK_IOC_DESTROY_TABLE => channel.confirm(|_, id: &mut u32| {
            let held = lock(&session.tables).0.remove(id);
            held.map(drop).ok_or(Errno::ENOENT)
        }),
        ATOMIK_IOC_REMOVE_NAMED => channel.confirm(|_, args: &mut atomik_remove_named_args| {
            host.remove(name(&args.name)?, args.instance).map_err(errno)
        }),
        ATOMIK_IOC_STAT_TABLE => channel.confirm(|_, args: &mut atomik_stat_table_args| {
            let table = session.table(args.table_id)?;
            args.info = table.handle.calls().stat()?;
            args.info.waiters += table.strong.as_ref().map_or(0, |strong| strong.waiters());
            Ok(())
        }),
        ATOMIK_IOC_GET_INFO => channel.confirm(|_, info: &mut atomik_info| {
            *info = host.atomik().store().info()?.0;
            Ok(())
        }),
        ATOMIK_IOC_GET_FEATURES => channel.confirm(|_, features: &mut atomik_features| {
            *features = host.atomik().store().info()?.1.unwrap_or_else(own_features);
            Ok(())
        }),
        wire::LIST => channel.answer(list),
        wire::PROBLEMS => channel.answer(problems),
        wire::CHECKS => channel.confirm(|_, &mut [changed, unchanged]: &mut wire::Checks| {
            host.count_checks(changed, unchanged);
            Ok(())
        }),
        wire::SYNC => channel.answer(|_, args: &mut atomik_remove_named_args| {
            let name = (args.name[0] != 0).then(|| name(&args.name)).transpose()?;
            match host.sync(name) {
                Err(Error::NotSynced(reason)) => Ok(reason.into_bytes()),
                synced => synced.map(|()| Vec::new()).map_err(errno),
            }
        }),
        _ => channel.refuse(number),
    }
}

fn own_features() -> atomik_features {
    let parts = env!("CARGO_PKG_VERSION").split('.').take(3);
    atomik_features {
        module_version: parts.fold(0, |all, part| (all << 8) | part.parse().unwrap_or(0)),
        quota_tables: QUOTA_TABLES,
        quota_contexts: QUOTA_CONTEXTS,
        features: FEATURES,
    }
}

fn transact(channel: &mut Channel<'_>, args: &mut atomik_transact_args) -> Result<Vec<Op>> {
    require(args.flags == 0 && (1..=ATOMIK_MAX_TRANSACT_OPS).contains(&args.num_ops))?;
    let table = channel.session.table(args.table_id)?;
    // The engine keeps as much again, to undo them.
    let mut ops = channel.array(args.num_ops, 2 + usize::from(table.strong.is_some()))?;
    let Some(guard) = table.apply_in_order(&mut ops)? else {
        return Ok(ops);
    };
    (args.failed_op, args.found) = (guard.index, guard.found);
    Err(Errno::ECANCELED)
}

/// A BATCH has no array in its reply, so it takes only ACCUMs.
fn accum_all(channel: &mut Channel<'_>, args: &mut atomik_batch_args) -> Result<()> {
    require((1..=ATOMIK_MAX_BATCH_OPS).contains(&args.num_ops))?;
    let table = channel.session.table(args.table_id)?;
    let mut ops: Vec<Op> = channel.array(args.num_ops, 3)?;
    require(ops.iter().all(|op| u32::from(op.opcode) == ATOMIK_OP_ACCUM))?;
    match table.strong {
        Some(_) => table.apply_in_order(&mut ops).map(drop),
        None => table.handle.calls().accum_all(&ops),
    }
}

fn snapshot(channel: &mut Channel<'_>, args: &mut atomik_snapshot_args) -> Result<Vec<Context>> {
    let table = channel.session.table(args.table_id)?;
    require(args.flags & !ATOMIK_SNAPSHOT_SWAP == 0 && args.num_contexts == table.len())?;
    let (mirror, mut contexts) = (table.mirror()?, channel.room(table.len(), 1)?);
    args.epoch = table
        .handle
        .calls()
        .snapshot(&mut contexts, args.flags != 0)?;
    if let Some(mirror) = mirror {
        // The accumulators must stay those of the epoch, since a restore publishes them as such.
        let mut agreed: Vec<Context> = channel.room(table.len(), 1)?;
        mirror.handle.calls().snapshot(&mut agreed, false)?;
        for (own, agreed) in contexts.iter_mut().zip(agreed) {
            own.reference = agreed.reference ^ agreed.accumulator ^ own.accumulator;
        }
    }
    Ok(contexts)
}

fn restore(channel: &mut Channel<'_>, args: &mut atomik_restore_args) -> Result<()> {
    let table = channel.session.table(args.table_id)?;
    require(args.num_contexts == table.len())?;
    table
        .handle
        .calls()
        .restore(&channel.array(table.len(), 1)?)
}

fn changes(channel: &mut Channel<'_>, args: &mut atomik_changes_args) -> Result<Vec<Change>> {
    require(args.flags & !ATOMIK_CHANGES_HALVES == 0)?;
    let table = channel.session.table(args.table_id)?;
    // Only the table has these epochs. It is as new as its mirror.
    table.mirror()?;
    let mut look = |limit: u32| {
        channel.afford(2 * size_of::<Change>() * limit as usize)?;
        table
            .handle
            .calls()
            .changes(args.since, limit, args.flags != 0)
    };
    let limit = args.capacity.min(table.len());
    let (list, epoch) = match look(limit.min(FEW_CHANGES)) {
        Err(Errno::ESTALE) if limit > FEW_CHANGES => look(limit),
        few => few,
    }?;
    (args.count, args.epoch) = (list.len() as u32, epoch);
    Ok(list)
}

fn open_named(channel: &mut Channel<'_>, args: &mut atomik_open_named_args) -> Result<()> {
    let (session, name) = (channel.session, name(&args.name)?);
    let has = |flag| args.flags & flag != 0;
    let access = match has(ATOMIK_NAMED_WRITE) {
        true => Access::ReadWrite,
        false => Access::ReadOnly,
    };
    if args.flags & !ATOMIK_NAMED_WRITE == 0 {
        args.table_id = session.add(|| session.host.open(name, access))?;
        return Ok(());
    }
    let choices = ATOMIK_NAMED_EXCLUSIVE | ATOMIK_NAMED_REPLICATED;
    require(args.flags & !choices == ATOMIK_NAMED_CREATE | ATOMIK_NAMED_WRITE)?;
    require((1..=ATOMIK_MAX_NAMED_CONTEXTS).contains(&args.num_contexts))?;
    let contents = channel
        .has_array()
        .then(|| channel.array(args.num_contexts, 1));
    let contents = contents.transpose()?;
    let creation = Creation {
        name,
        contexts: args.num_contexts,
        mode: args.mode,
        uid: Some(args.uid).filter(|&id| id != ATOMIK_ID_CALLER),
        gid: Some(args.gid).filter(|&id| id != ATOMIK_ID_CALLER),
        replicated: has(ATOMIK_NAMED_REPLICATED),
        contents: contents.as_deref(),
    };
    // Another round takes another client's creating and removing this name meanwhile.
    args.table_id = session.add(|| loop {
        match session.host.create(creation) {
            Err(Error::Exists(_)) if !has(ATOMIK_NAMED_EXCLUSIVE) => {}
            created => break created,
        }
        match session.host.open(name, access) {
            Err(Error::NotFound(_)) => {}
            opened => break opened,
        }
    })?;
    Ok(())
}

fn list(channel: &mut Channel<'_>, (): &mut ()) -> Result<Vec<atomik_table_info>> {
    let host = &channel.session.host;
    let mut tables = host.atomik().store().list()?;
    channel.afford(size_of_val(&*tables))?;
    for table in &mut tables {
        if !host.may_read(&TableInfo::new(table)) {
            (table.handles, table.shards, table.lanes, table.waiters) = (0, 0, 0, 0);
            (table.memory_bytes, table.counts) = Default::default();
        }
    }
    Ok(tables)
}

fn problems(channel: &mut Channel<'_>, (): &mut ()) -> Result<Vec<u8>> {
    let (host, mut text) = (&channel.session.host, String::new());
    for table in host.atomik().list().map_err(errno)? {
        if let Some(problem) = host.problem(&table) {
            text += &format!("{} {}\n", table.name, problem.replace('\n', " "));
        }
    }
    channel.afford(text.len())?;
    Ok(text.into_bytes())
}

/// The wait that this returns sends its own reply.
pub(super) fn wait(channel: &mut Channel<'_>) -> Result<Option<Waiting>> {
    let mut args: atomik_wait_args = channel.argument()?;
    channel.skip()?;
    let (session, stream) = (channel.session, channel.stream.clone());
    let until = Until(Condition {
        value: args.value,
        mask: args.mask,
        differs: args.flags != 0,
    });
    let timeout = (args.timeout_ns != u64::MAX).then_some(args.timeout_ns);
    let wait = (args.addr, until, timeout.map(Duration::from_nanos));
    let report = move |state: crate::Result<u64>| {
        let outcome = state.map(|state| args.state = state).map_err(errno);
        // If this fails, so does the channel's next read.
        let _ = channel::reply(&stream, &args, outcome.map(|()| &[][..]), None);
    };
    let begun = require(args.flags & !ATOMIK_WAIT_DIFFERS == 0).and_then(|()| {
        let (table, lease) = (
            session.table(args.table_id)?,
            session.reserve(Waiting::COST)?,
        );
        Waiting::start(table, wait, lease, report).map_err(errno)
    });
    match begun {
        Ok(waiting) => Ok(Some(waiting)),
        Err(errno) => channel.reply(&args, Err(errno), None).map(|()| None),
    }
}
