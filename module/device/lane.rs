// SPDX-License-Identifier: GPL-2.0

//! The descriptors of OPEN_LANE.
//!
//! A mapping holds its file, so a lane ends when its last descriptor and its last mapping are
//! gone, however its owner went.

use super::{handle::Handle, require, OpenFile};
use crate::{
    engine::{LaneMemory, Ticket, Word as _},
    sys::{self, user, Caller, FileOps, SharedPages},
    uapi::*,
};
use kernel::{mm::virt::VmaNew, prelude::*, sync::Arc};

const HEADER_WORDS: usize = size_of::<atomik_lane_header>() / size_of::<u64>();

/// The header, whose first word is the gate, and then a word for each context.
#[derive(Clone)]
pub(super) struct LanePages(Arc<SharedPages>);

impl LaneMemory for LanePages {
    #[inline(always)]
    fn word(&self, index: usize) -> u64 {
        let word = self.0.words().get(HEADER_WORDS + index);
        word.map_or(0, |word| word.load())
    }

    fn set_gate(&self, gate: u64) {
        if let Some(word) = self.0.words().first() {
            word.store(gate);
        }
    }
}

impl OpenFile {
    pub(super) fn open_lane(&self, argument: u64) -> Result<isize> {
        let args: atomik_range_args = user::read(argument)?;
        require(args.flags == 0)?;
        let handle = self.tables.get(args.table_id)?;
        let table = handle.engine(true)?;
        let span = table.span(args.first, args.count)?;
        let pages = SharedPages::new((HEADER_WORDS + span.count() as usize) * size_of::<u64>())?;
        let pages = LanePages(Arc::new(pages, sys::CHARGED)?);
        let lane = Lane {
            ticket: table.open_lane(span, Caller::payer().0, pages.clone())?,
            handle,
            pages,
        };
        sys::new_descriptor(c"[atomik-lane]", lane, false)
    }
}

struct Lane {
    handle: Arc<Handle>,
    ticket: Ticket,
    pages: LanePages,
}

#[vtable]
impl FileOps for Lane {
    fn ioctl(&self, command: u32, argument: u64) -> Result<isize> {
        if command != ATOMIK_IOC_SYNC_LANE {
            return Err(ENOTTY);
        }
        let args: atomik_sync_lane_args = user::read(argument)?;
        let table = &self.handle.table.engine;
        table.sync_lane(self.ticket, table.span(args.first, args.count)?);
        Ok(0)
    }

    fn mmap(&self, vma: &VmaNew) -> Result {
        self.pages.0.map(vma)
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.handle.table.engine.close_lane(self.ticket);
    }
}
