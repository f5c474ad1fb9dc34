//! An open table of the socket backend.

use super::{
    lane,
    plain::{bytes, bytes_mut},
    view, watch, wire, Client,
};
use crate::{
    backend::{self, arguments, board::Board, mapping::Mapping, poll::readable, FailedGuard},
    engine::{Change, Condition, Context, Op},
    uapi::*,
};
use nix::{errno::Errno, Result};
use std::{os::fd::AsFd, sync::Arc};

pub(crate) struct Table {
    client: Arc<Client>,
    table_id: u32,
    /// A child of `fork` that drops its copy must not close the table.
    opener: u32,
}

impl Table {
    pub(super) fn new(client: Arc<Client>, table_id: u32) -> Self {
        Self {
            client,
            table_id,
            opener: std::process::id(),
        }
    }

    fn range(&self, first: u32, count: u32) -> atomik_range_args {
        arguments::range(self.table_id, first, count)
    }
}

impl backend::Table for Table {
    fn apply_one(&self, op: Op) -> Result<u64> {
        let mut ops = [op];
        self.transact(&mut ops).map(|_| ops[0].value)
    }

    fn accum_all(&self, ops: &[Op]) -> Result<()> {
        let mut args = arguments::batch(self.table_id, ops)?;
        (self.client).with(|channel| channel.call(ATOMIK_IOC_BATCH, &mut args, bytes(ops)))
    }

    fn transact(&self, ops: &mut [Op]) -> Result<Option<FailedGuard>> {
        let mut args = arguments::transact(self.table_id, ops)?;
        let result = self.client.with(|channel| {
            channel.send(ATOMIK_IOC_TRANSACT, &args, bytes(ops))?;
            channel.receive(&mut args, bytes_mut(ops))
        });
        match result {
            Err(Errno::ECANCELED) if args.failed_op < arguments::count(ops)? => {
                Ok(Some(FailedGuard {
                    index: args.failed_op,
                    found: args.found,
                }))
            }
            result => result.map(|()| None),
        }
    }

    fn stat(&self) -> Result<atomik_table_info> {
        let mut args = arguments::stat(self.table_id);
        (self.client).with(|channel| channel.call(ATOMIK_IOC_STAT_TABLE, &mut args, &[]))?;
        Ok(args.info)
    }

    fn snapshot(&self, out: &mut [Context], swap: bool) -> Result<u64> {
        let mut args = arguments::snapshot(self.table_id, out, swap)?;
        self.client.with(|channel| {
            channel.send(ATOMIK_IOC_SNAPSHOT, &args, &[])?;
            channel.receive(&mut args, bytes_mut(out))
        })?;
        Ok(args.epoch)
    }

    fn restore(&self, contexts: &[Context]) -> Result<()> {
        let mut args = arguments::restore(self.table_id, contexts)?;
        (self.client).with(|channel| channel.call(ATOMIK_IOC_RESTORE, &mut args, bytes(contexts)))
    }

    fn changes(&self, since: u64, capacity: u32, halves: bool) -> Result<(Vec<Change>, u64)> {
        let mut args = arguments::changes(self.table_id, since, capacity, halves);
        let list = (self.client).with(|channel| channel.fetch(ATOMIK_IOC_CHANGES, &mut args))?;
        Ok((list, args.epoch))
    }

    fn wait(&self, addr: u32, condition: Condition, timeout_ns: u64) -> Result<u64> {
        let mut args = arguments::wait(self.table_id, addr, condition, timeout_ns);
        self.client.with(|channel| {
            channel.send(ATOMIK_IOC_WAIT, &args, &[])?;
            if readable(channel.0.as_fd(), u64::MAX).is_err() {
                // A state that came just before this still counts.
                channel.send(wire::CANCEL, &(), &[])?;
            }
            channel.receive(&mut args, &mut [])
        })?;
        Ok(args.state)
    }

    fn watch(&self, first: u32, count: u32) -> Result<Box<dyn backend::Watch>> {
        let watch = watch::Watch::open(self.client.new_channel()?, self.range(first, count))?;
        Ok(Box::new(watch))
    }

    fn lane(&self, first: u32, count: u32) -> Result<(Mapping, Box<dyn backend::Lane>)> {
        let (mapping, lane) = lane::open(self.client.new_channel()?, self.range(first, count))?;
        Ok((mapping, Box::new(lane)))
    }

    fn view(&self, first: u32, count: u32) -> Result<(Board, Box<dyn backend::View>)> {
        let (board, view) = view::open(self.client.new_channel()?, self.range(first, count))?;
        Ok((board, Box::new(view)))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.opener != std::process::id() {
            return;
        }
        // If this fails, the id goes with the session.
        let id = &mut self.table_id;
        let _ = (self.client).with(|channel| channel.call(ATOMIK_IOC_DESTROY_TABLE, id, &[]));
    }
}
