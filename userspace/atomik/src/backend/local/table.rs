//! An open table of the in-process backend.

use super::{
    lane::Lane,
    view::{BoardFiles, Home, Payment, View},
    wait, Bell, Engine, Shared,
};
use crate::{
    backend::{
        self,
        board::{Board, Role},
        mapping::Mapping,
        native, FailedGuard,
    },
    engine::{self, Change, Condition, Context, Op},
    uapi::{atomik_table_info, ATOMIK_OP_READ},
};
use nix::{errno::Errno, Result};
use std::{
    os::fd::OwnedFd,
    sync::{atomic::Ordering::Relaxed, Arc, OnceLock},
};

/// There is one user here, as far as limits go.
pub(super) const USER: u32 = 0;

/// Keeps a table, and counts as one of its handles.
pub(super) struct Opening {
    shared: Arc<Shared>,
}

impl Drop for Opening {
    fn drop(&mut self) {
        self.shared.handles.fetch_sub(1, Relaxed);
    }
}

impl Opening {
    #[inline]
    pub(super) fn engine(&self) -> &Engine {
        &self.shared.engine
    }

    pub(super) fn home(&self) -> &OnceLock<Home> {
        &self.shared.home
    }
}

/// ACCUM's way to the shards of a table that is open for writing, with no indirect call.
pub(crate) struct Shortcut(Arc<Shared>);

impl Shortcut {
    /// If this returns false, nothing has happened.
    #[inline(always)]
    pub(crate) fn try_accum(&self, addr: u32, delta: u64) -> bool {
        self.0.engine.try_accum(&mut (), addr, delta)
    }
}

pub(crate) struct Table {
    opening: Arc<Opening>,
    writable: bool,
}

impl Table {
    pub(super) fn new(shared: Arc<Shared>, writable: bool) -> Self {
        shared.handles.fetch_add(1, Relaxed);
        Self {
            opening: Arc::new(Opening { shared }),
            writable,
        }
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.opening.engine().is_removed()
    }

    /// The table, for a call that `writes` to it or does not.
    #[inline]
    fn engine(&self, writes: bool) -> Result<&Engine> {
        if writes && !self.writable {
            return Err(Errno::EACCES);
        }
        Ok(self.opening.engine())
    }

    #[cfg(test)]
    pub(crate) fn age(&self) {
        self.opening.engine().age();
    }

    /// A lane for another process, and the descriptor of its memory. `fences` says whether its
    /// owner fences for itself.
    pub(crate) fn lend_lane(
        &self,
        first: u32,
        count: u32,
        fences: bool,
    ) -> Result<(Box<dyn backend::Lane>, OwnedFd)> {
        let span = self.engine(true)?.span(first, count)?;
        let (lane, fd) = Lane::lend(self.opening.clone(), span, fences)?;
        Ok((Box::new(lane), fd))
    }

    /// A view for another process. If it is the table's first, `pay` is told the board's bytes.
    pub(crate) fn lend_view(
        &self,
        first: u32,
        count: u32,
        pay: impl FnOnce(usize) -> Result<Payment>,
    ) -> Result<Box<dyn backend::View>> {
        let span = self.engine(false)?.span(first, count)?;
        let home = |len| Home::shared(len, pay(engine::Place::sizes(len).iter().sum())?);
        View::open(self.opening.clone(), span, home).map(|(_, view)| view)
    }

    /// For a lane or a view that has been lent.
    pub(crate) fn board_files(&self, role: Role) -> BoardFiles {
        BoardFiles(self.opening.clone(), role)
    }

    /// A watch for another process, and a socket that gets a byte each time that it fires.
    pub(crate) fn lend_watch(
        &self,
        first: u32,
        count: u32,
    ) -> Result<(Box<dyn backend::Watch>, OwnedFd)> {
        let (bell, theirs) = Bell::to_lend()?;
        let watch = wait::Watch::new(self.opening.clone(), first, count, bell)?;
        Ok((Box::new(watch), theirs))
    }

    pub(crate) fn shortcut(&self) -> Option<Shortcut> {
        self.writable.then(|| Shortcut(self.opening.shared.clone()))
    }
}

impl backend::Table for Table {
    fn apply_one(&self, op: Op) -> Result<u64> {
        if u32::from(op.opcode) == ATOMIK_OP_READ {
            let engine = self.opening.engine();
            let quick = engine.try_read(&mut (), op.addr);
            return Ok(quick.map_or_else(|| engine.read(op.addr), Ok)?);
        }
        let mut ops = [op];
        let plan = self.engine(false)?.plan(&mut ops)?;
        Ok(self.engine(plan.writes())?.apply_one(ops[0], &plan)?)
    }

    fn accum_all(&self, ops: &[Op]) -> Result<()> {
        if self.engine(true)?.try_accum_all(&mut (), ops) {
            return Ok(());
        }
        self.transact(&mut ops.to_vec()).map(drop)
    }

    fn transact(&self, ops: &mut [Op]) -> Result<Option<FailedGuard>> {
        let plan = self.engine(false)?.plan(ops)?;
        match self.engine(plan.writes())?.apply(ops, &plan) {
            Err(engine::Error::Unexpected { index, found }) => {
                Ok(Some(FailedGuard { index, found }))
            }
            result => Ok(result.map(|()| None)?),
        }
    }

    fn stat(&self) -> Result<atomik_table_info> {
        Ok(self.opening.shared.stat())
    }

    fn snapshot(&self, out: &mut [Context], swap: bool) -> Result<u64> {
        Ok(self.engine(swap)?.snapshot(out, swap)?)
    }

    fn restore(&self, contexts: &[Context]) -> Result<()> {
        Ok(self.engine(true)?.restore(contexts)?)
    }

    fn changes(&self, since: u64, limit: u32, halves: bool) -> Result<(Vec<Change>, u64)> {
        let changes = self.engine(false)?.changes(since, limit as usize, halves)?;
        Ok((changes.as_slice().to_vec(), changes.epoch))
    }

    fn wait(&self, addr: u32, condition: Condition, timeout_ns: u64) -> Result<u64> {
        wait::wait(self.engine(false)?, addr, condition, timeout_ns)
    }

    fn watch(&self, first: u32, count: u32) -> Result<Box<dyn backend::Watch>> {
        Ok(Box::new(wait::Watch::new(
            self.opening.clone(),
            first,
            count,
            Bell::new()?,
        )?))
    }

    fn lane(&self, first: u32, count: u32) -> Result<(Mapping, Box<dyn backend::Lane>)> {
        let span = self.engine(true)?.span(first, count)?;
        native::prepare_for_lanes()?;
        let mapping = Mapping::new(count, None)?;
        let lane = Lane::open(self.opening.clone(), span, mapping.clone())?;
        Ok((mapping, Box::new(lane)))
    }

    fn view(&self, first: u32, count: u32) -> Result<(Board, Box<dyn backend::View>)> {
        let span = self.engine(false)?.span(first, count)?;
        View::open(self.opening.clone(), span, Home::private)
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.opening.shared.label.is_none() {
            self.opening.engine().remove();
        }
    }
}
