// SPDX-License-Identifier: GPL-2.0

//! The descriptors of OPEN_LANE.
//!
//! A mapping holds its file, so a lane ends when its last descriptor and its last mapping are
//! gone, however its owner went.

use super::{board, handle::Handle, pile::Pile, require, OpenFile};
use crate::{
    engine::{LaneMemory, SharedWord, Span, Ticket, Word as _},
    sys::{self, user, Caller, FileOps, Running, SharedPages},
    uapi::*,
};
use kernel::{
    mm::{
        virt::{flags, VmaMixedMap, VmaNew},
        Mm,
    },
    page::PAGE_SIZE,
    prelude::*,
    seq_file::SeqFile,
    sync::{
        aref::ARef,
        atomic::{Acquire, Atomic, Release},
        Arc,
    },
};

const HEADER_WORDS: usize = size_of::<atomik_lane_header>() / size_of::<u64>();

struct Shared {
    /// The header, whose first word is the gate, and then a word for each context.
    pages: SharedPages,
    /// The address spaces that have mapped it. `fork` copies no such mapping.
    owners: Pile<ARef<Mm>>,
    abandoned: Atomic<u32>,
}

#[derive(Clone)]
pub(super) struct LanePages(Arc<Shared>);

impl LanePages {
    pub(super) fn for_each_owner(&self, visit: &dyn Fn(&Mm)) {
        self.0.owners.for_each(|mm| visit(mm));
    }

    /// The caller holds the address space's lock, so no other thread adds the same one.
    fn add_owner(&self, mm: &Mm) -> Result {
        let (owners, mut known) = (&self.0.owners, false);
        drop(owners.take(|owner| !sys::has_users(owner)));
        owners.for_each(|owner| known |= owner.as_raw() == mm.as_raw());
        match known {
            true => Ok(()),
            false => owners.push(mm.into()),
        }
    }
}

impl LaneMemory for LanePages {
    #[inline(always)]
    fn word(&self, index: usize) -> u64 {
        let word = self.0.pages.words().get(HEADER_WORDS + index);
        word.map_or(0, |word| word.load())
    }

    fn set_gate(&self, gate: u64) {
        if let Some(word) = self.0.pages.words().first() {
            word.store(gate);
        }
    }

    fn set_hint(&self, index: usize, value: u64) {
        if let Some(word) = self.0.pages.words().get(index) {
            word.release(value);
        }
    }

    fn is_abandoned(&self) -> bool {
        self.0.abandoned.load(Acquire) != 0
    }
}

impl OpenFile {
    pub(super) fn open_lane(&self, argument: u64) -> Result<isize> {
        let args: atomik_range_args = user::read(argument)?;
        require(args.flags & !ATOMIK_RANGE_ADAPTIVE == 0)?;
        let adaptive = args.flags != 0;
        let handle = self.tables.get(args.table_id)?;
        let table = handle.engine(true)?;
        let span = table.span(args.first, args.count)?;
        let pages = SharedPages::new((HEADER_WORDS + span.count() as usize) * size_of::<u64>())?;
        let shared = Shared {
            pages,
            owners: Pile::new()?,
            abandoned: Atomic::new(0),
        };
        let pages = LanePages(Arc::new(shared, sys::CHARGED)?);
        let lane = Lane {
            ticket: table.open_lane(span, Caller::payer().0, pages.clone(), adaptive)?,
            adaptive,
            handle,
            span,
            pages,
        };
        sys::new_descriptor(c"[atomik-lane]", lane, false)
    }
}

struct Lane {
    handle: Arc<Handle>,
    ticket: Ticket,
    span: Span,
    adaptive: bool,
    pages: LanePages,
}

#[vtable]
impl FileOps for Lane {
    fn ioctl(&self, command: u32, argument: u64, _: &Running) -> Result<isize> {
        if !matches!(
            (command, self.adaptive),
            (ATOMIK_IOC_SYNC_LANE, _) | (ATOMIK_IOC_COOL_LANE, true)
        ) {
            return Err(ENOTTY);
        }
        let args: atomik_sync_lane_args = user::read(argument)?;
        let table = &self.handle.table.engine;
        let span = table.span(args.first, args.count)?;
        match command {
            ATOMIK_IOC_SYNC_LANE => table.sync_lane(self.ticket, span)?,
            _ => table.cool(span)?,
        }
        Ok(0)
    }

    fn mmap(&self, vma: &VmaNew, offset: u64) -> Result {
        vma.set_dontcopy();
        if self.adaptive && offset != 0 {
            return board::map(vma, offset, self.span, true);
        }
        let size = self.pages.0.pages.size();
        require(offset == 0 && vma.end() - vma.start() == size)?;
        require(vma.flags() & flags::SHARED != 0)?;
        self.pages.add_owner(vma.mm())?;
        let mut offsets = (0..size).step_by(PAGE_SIZE);
        offsets.try_for_each(|at| self.fault(vma.set_mixedmap(), vma.start() + at, at as u64))
    }

    fn fault(&self, vma: &VmaMixedMap, address: usize, offset: u64) -> Result {
        if offset >= ATOMIK_MAP_CELLS.into() {
            return self.handle.table.board.fault(vma, address, offset);
        }
        self.pages.0.pages.insert(vma, address, offset as usize)
    }

    fn show_fdinfo(&self, out: &SeqFile) {
        self.handle.describe(out, Some(self.span));
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.pages.0.abandoned.store(1, Release);
        self.handle.table.engine.close_lane(self.ticket);
    }
}
