//! Lanes of the in-process backend: this process's own, and those of others, which are not trusted.

use super::table::{Opening, USER};
use crate::{
    backend::{self, board::Board, mapping::Mapping, native},
    engine::{LaneMemory, Span, Ticket},
};
use nix::{errno::Errno, Result};
use std::{os::fd::OwnedFd, sync::Arc};

pub(super) struct Lane {
    opening: Arc<Opening>,
    ticket: Ticket,
    /// The memory, if another process has it.
    lent: Option<Mapping>,
}

impl Lane {
    pub(super) fn open(opening: Arc<Opening>, span: Span, mapping: Mapping) -> Result<Self> {
        let ticket = opening.engine().open_lane(span, USER, mapping, true)?;
        Ok(Self {
            opening,
            ticket,
            lent: None,
        })
    }

    /// Also returns the memory's descriptor.
    pub(super) fn lend(opening: Arc<Opening>, span: Span, fences: bool) -> Result<(Self, OwnedFd)> {
        let (mapping, fd) = Mapping::to_share(span.count())?;
        if fences {
            mapping.keep_gate_up(Mapping::FENCE);
            mapping.set_gate(0);
        }
        let mut lane = Self::open(opening, span, mapping.clone())?;
        lane.lent = Some(mapping);
        Ok((lane, fd))
    }
}

impl backend::Lane for Lane {
    fn sync(&self, first: u32, count: u32) -> Result<()> {
        let engine = self.opening.engine();
        Ok(engine.sync_lane(self.ticket, engine.span(first, count)?)?)
    }

    fn cool(&self, first: u32, count: u32) -> Result<()> {
        let engine = self.opening.engine();
        Ok(engine.cool(engine.span(first, count)?)?)
    }

    fn board(&self, _end: u32) -> Result<Board> {
        let home = self.opening.home().get().ok_or(Errno::ENOENT)?;
        Ok(home.board.clone())
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        let engine = self.opening.engine();
        // Another process may still be writing. Each of its writes is either taken in here, or
        // meets the gate.
        if let Some(mapping) = &self.lent {
            mapping.keep_gate_up(Mapping::CLOSED);
            // Passing through the table's lock waits for whoever is lowering the gate just now.
            let _ = engine.sync_lane(self.ticket, Span::EMPTY);
            mapping.set_gate(Mapping::CLOSED);
            native::Native::fence_everywhere();
        }
        engine.close_lane(self.ticket);
        self.lent.iter().for_each(Mapping::discard);
    }
}
