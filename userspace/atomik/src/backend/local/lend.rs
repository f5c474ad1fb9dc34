//! Lanes for other processes, which are not trusted.

use super::table::{Opening, USER};
use crate::{
    backend::{self, board::Board, mapping::Mapping, native},
    engine::{LaneMemory, Span, Ticket},
};
use nix::Result;
use std::{os::fd::OwnedFd, sync::Arc};

pub(super) struct LentLane {
    opening: Arc<Opening>,
    ticket: Ticket,
    mapping: Mapping,
}

impl LentLane {
    /// Also returns the memory's descriptor.
    pub(super) fn open(opening: Arc<Opening>, span: Span, fences: bool) -> Result<(Self, OwnedFd)> {
        let (mapping, fd) = Mapping::to_share(span.count())?;
        if fences {
            mapping.keep_gate_up(Mapping::FENCE);
            mapping.set_gate(0);
        }
        let ticket = opening
            .engine()
            .open_lane(span, USER, mapping.clone(), true)?;
        let lane = Self {
            opening,
            ticket,
            mapping,
        };
        Ok((lane, fd))
    }
}

impl backend::Lane for LentLane {
    fn sync(&self, first: u32, count: u32) -> Result<()> {
        let engine = self.opening.engine();
        Ok(engine.sync_lane(self.ticket, engine.span(first, count)?)?)
    }

    fn cool(&self, first: u32, count: u32) -> Result<()> {
        self.opening.cool(first, count)
    }

    fn board(&self, _end: u32) -> Result<Board> {
        self.opening.board()
    }
}

impl Drop for LentLane {
    /// The owner may still be writing. Each of its writes is either taken in here, or meets the gate.
    fn drop(&mut self) {
        let engine = self.opening.engine();
        self.mapping.keep_gate_up(Mapping::CLOSED);
        // Passing through the table's lock waits for whoever is lowering the gate just now.
        let _ = engine.sync_lane(self.ticket, Span::EMPTY);
        self.mapping.set_gate(Mapping::CLOSED);
        native::Native::fence_everywhere();
        engine.close_lane(self.ticket);
        self.mapping.discard();
    }
}
