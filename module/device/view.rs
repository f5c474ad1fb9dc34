// SPDX-License-Identifier: GPL-2.0

//! The descriptors of OPEN_VIEW.

use super::{board, require, stats, wait::Armed, OpenFile};
use crate::{
    engine::{Pace, Span},
    sys::{self, user, user::InOut, Caller, FileOps, Running},
    uapi::*,
};
use kernel::{
    mm::virt::{VmaMixedMap, VmaNew},
    prelude::*,
    seq_file::SeqFile,
};

impl OpenFile {
    pub(super) fn open_view(&self, argument: u64) -> Result<isize> {
        let args: atomik_range_args = user::read(argument)?;
        require(args.flags == 0)?;
        let handle = self.tables.get(args.table_id)?;
        let span = handle.engine(false)?.span(args.first, args.count)?;
        let pages = handle
            .table
            .board
            .get_or_make(handle.table.engine.outline().num_contexts)?;
        let view = View {
            armed: Armed::lasting(handle, |table, sleeper| {
                table.open_view(span, Caller::payer().0, pages, Some(sleeper))
            })?,
            span,
            pace: Pace::new(sys::ktime_get()),
        };
        sys::new_descriptor(c"[atomik-view]", view, false)
    }
}

struct View {
    armed: Armed,
    span: Span,
    pace: Pace<sys::Word>,
}

#[vtable]
impl FileOps for View {
    fn ioctl(&self, command: u32, argument: u64, _: &Running) -> Result<isize> {
        let table = &self.armed.handle.table.engine;
        match command {
            ATOMIK_IOC_READ_VIEW => {
                let mut args = InOut::<atomik_read_view_args>::read(argument)?;
                require(args.flags == 0 && self.span.contains(args.addr))?;
                let read = |heat| table.read_view(args.addr, heat);
                args.state = self.pace.read(sys::ktime_get, read)?;
                args.reply()?;
                stats::add(stats::Counter::Reads, 1);
                Ok(0)
            }
            ATOMIK_IOC_VIEW_CHANGED => Ok(table.rearm(self.armed.ticket)?.into()),
            _ => Err(ENOTTY),
        }
    }

    fn mmap(&self, vma: &VmaNew, offset: u64) -> Result {
        board::map(vma, offset, self.span, false)
    }

    fn fault(&self, vma: &VmaMixedMap, address: usize, offset: u64) -> Result {
        self.armed.handle.table.board.fault(vma, address, offset)
    }

    fn show_fdinfo(&self, out: &SeqFile) {
        self.armed.handle.describe(out, Some(self.span));
    }
}
