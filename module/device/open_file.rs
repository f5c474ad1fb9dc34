// SPDX-License-Identifier: GPL-2.0

//! An open `/dev/atomik`, and the dispatch of its ioctls.

use super::{fingerprint::Fingerprint, handle::Handle, named, pile::Pile, stats, wait::Waiting};
use crate::{
    sys::{Device, FileOps, Running, Slots},
    uapi::*,
};
use kernel::{ioctl::_IOW, prelude::*, seq_file::SeqFile, seq_print};

// The generated numbers are in the generic encoding, which a few architectures do not use.
static_assert!(_IOW::<atomik_accum_args>(ATOMIK_IOC_MAGIC as u32, 0x11) == ATOMIK_IOC_ACCUM);

pub(crate) struct OpenFile {
    pub(super) tables: Slots<Handle>,
    pub(super) fingerprints: Slots<Fingerprint>,
    /// The WAITs that have been interrupted, and stay armed for their restart.
    pub(super) parked: Pile<Waiting>,
}

impl Device for OpenFile {
    fn open() -> Result<Self> {
        Ok(Self {
            tables: Slots::new(ATOMIK_MAX_TABLES)?,
            fingerprints: Slots::new(ATOMIK_MAX_FINGERPRINTS)?,
            parked: Pile::new()?,
        })
    }
}

#[vtable]
impl FileOps for OpenFile {
    #[inline(always)]
    fn ioctl(&self, command: u32, argument: u64, running: &Running) -> Result<isize> {
        match command {
            ATOMIK_IOC_ACCUM => self.accum(argument).map(|()| 0),
            ATOMIK_IOC_READ => self.read_state(argument).map(|()| 0),
            _ => self.dispatch(command, argument, running),
        }
    }

    fn flush(&self) {
        self.drop_orphaned_waits();
    }

    fn show_fdinfo(&self, out: &SeqFile) {
        for id in 1..=ATOMIK_MAX_TABLES {
            if let Ok(handle) = self.tables.get(id) {
                seq_print!(out, "atomik-id:\t{}\n", id);
                handle.describe(out, None);
            }
        }
    }
}

impl OpenFile {
    /// Kept apart so that ACCUM and READ do not pay for the others' stack frame.
    #[inline(never)]
    fn dispatch(&self, command: u32, argument: u64, running: &Running) -> Result<isize> {
        match command {
            ATOMIK_IOC_CREATE_TABLE => self.create_table(argument),
            ATOMIK_IOC_DESTROY_TABLE => self.destroy_table(argument),
            ATOMIK_IOC_LOAD => self.load(argument),
            ATOMIK_IOC_SWAP => self.swap(argument),
            ATOMIK_IOC_FP_REGISTER => self.register_fingerprint(argument),
            ATOMIK_IOC_FP_CHECK => self.check_fingerprint(argument),
            ATOMIK_IOC_FP_UNREGISTER => self.unregister_fingerprint(argument),
            ATOMIK_IOC_BATCH => self.batch(argument),
            ATOMIK_IOC_GET_INFO => stats::info(argument),
            ATOMIK_IOC_GET_FEATURES => stats::features(argument),
            ATOMIK_IOC_OPEN_NAMED => self.open_named(argument, running),
            ATOMIK_IOC_REMOVE_NAMED => named::remove(argument, running),
            ATOMIK_IOC_LIST_NAMED => named::list(argument),
            ATOMIK_IOC_STAT_TABLE => self.stat_table(argument),
            ATOMIK_IOC_TRANSACT => self.transact(argument),
            ATOMIK_IOC_SNAPSHOT => self.snapshot(argument),
            ATOMIK_IOC_RESTORE => self.restore(argument),
            ATOMIK_IOC_CHANGES => self.changes(argument),
            ATOMIK_IOC_WAIT => self.wait(argument),
            ATOMIK_IOC_OPEN_WATCH => return self.open_watch(argument),
            ATOMIK_IOC_OPEN_LANE => return self.open_lane(argument),
            ATOMIK_IOC_OPEN_VIEW => return self.open_view(argument),
            _ => Err(ENOTTY),
        }
        .map(|()| 0)
    }
}

impl Drop for OpenFile {
    fn drop(&mut self) {
        self.tables.clear(|handle| handle.close());
    }
}
