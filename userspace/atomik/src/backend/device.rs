//! The kernel module as a backend.

use super::{
    arguments::{self, count},
    board::{Board, Role},
    mapping::Mapping,
    FailedGuard, Handle,
};
use crate::{
    engine::{Change, Condition, Context, Name, Op},
    uapi::*,
};
use nix::{errno::Errno, libc::c_int, Result};
use std::{
    fs::File,
    io,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    sync::Arc,
};

// The generated numbers are in the generic encoding, which a few architectures do not use.
const _: () = assert!(
    nix::request_code_write!(ATOMIK_IOC_MAGIC, 0x11, size_of::<atomik_accum_args>()) as u32
        == ATOMIK_IOC_ACCUM
);

/// Declares each ioctl as a function of a descriptor and its argument. Those marked `unsafe` have
/// a pointer in the argument, which must be valid for what the header says is done with it.
macro_rules! ioctls {
    ($($name:ident($number:ident, $args:ty) $($unsafe:ident)?;)*) => {$(
        #[inline]
        $($unsafe)? fn $name(fd: &impl AsRawFd, args: &mut $args) -> Result<c_int> {
            nix::ioctl_readwrite_bad!(call, $number, $args);
            // SAFETY: `args` is of the type that the number was made from.
            unsafe { call(fd.as_raw_fd(), args) }
        }
    )*};
}

ioctls! {
    create_table(ATOMIK_IOC_CREATE_TABLE, atomik_create_table_args);
    destroy_table(ATOMIK_IOC_DESTROY_TABLE, u32);
    load(ATOMIK_IOC_LOAD, atomik_load_args);
    accum(ATOMIK_IOC_ACCUM, atomik_accum_args);
    read(ATOMIK_IOC_READ, atomik_read_args);
    swap(ATOMIK_IOC_SWAP, atomik_swap_args);
    batch(ATOMIK_IOC_BATCH, atomik_batch_args) unsafe;
    get_info(ATOMIK_IOC_GET_INFO, atomik_info);
    get_features(ATOMIK_IOC_GET_FEATURES, atomik_features);
    open_named(ATOMIK_IOC_OPEN_NAMED, atomik_open_named_args) unsafe;
    remove_named(ATOMIK_IOC_REMOVE_NAMED, atomik_remove_named_args);
    list_named(ATOMIK_IOC_LIST_NAMED, atomik_list_named_args);
    stat_table(ATOMIK_IOC_STAT_TABLE, atomik_stat_table_args);
    transact(ATOMIK_IOC_TRANSACT, atomik_transact_args) unsafe;
    snapshot(ATOMIK_IOC_SNAPSHOT, atomik_snapshot_args) unsafe;
    restore(ATOMIK_IOC_RESTORE, atomik_restore_args) unsafe;
    changes(ATOMIK_IOC_CHANGES, atomik_changes_args) unsafe;
    wait(ATOMIK_IOC_WAIT, atomik_wait_args);
    open_watch(ATOMIK_IOC_OPEN_WATCH, atomik_range_args);
    open_lane(ATOMIK_IOC_OPEN_LANE, atomik_range_args);
    sync_lane(ATOMIK_IOC_SYNC_LANE, atomik_sync_lane_args);
    cool_lane(ATOMIK_IOC_COOL_LANE, atomik_sync_lane_args);
    open_view(ATOMIK_IOC_OPEN_VIEW, atomik_range_args);
    read_view(ATOMIK_IOC_READ_VIEW, atomik_read_view_args);
    view_changed(ATOMIK_IOC_VIEW_CHANGED, ());
}

/// An open `/dev/atomik`, close-on-exec.
pub(crate) struct Device(pub(crate) File);

impl Device {
    pub(crate) fn open() -> io::Result<Self> {
        File::options()
            .read(true)
            .write(true)
            .open("/dev/atomik")
            .map(Self)
    }
}

impl super::Store for Device {
    fn create_private(self: Arc<Self>, num_contexts: u32) -> Result<Handle> {
        let mut args = atomik_create_table_args {
            num_contexts,
            table_id: 0,
        };
        create_table(&self.0, &mut args)?;
        Ok(Handle::Device(Table {
            device: self,
            table_id: args.table_id,
            opener: std::process::id(),
        }))
    }

    fn open_named(
        self: Arc<Self>,
        mut args: atomik_open_named_args,
        contents: Option<&[Context]>,
    ) -> Result<Handle> {
        args.contexts_ptr = 0;
        if let Some(contents) = contents {
            (args.contexts_ptr, args.num_contexts) = (contents.as_ptr() as u64, count(contents)?);
        }
        // SAFETY: The pointer is null, or to as many contexts as the kernel will read.
        unsafe { open_named(&self.0, &mut args) }?;
        Ok(Handle::Device(Table {
            device: self,
            table_id: args.table_id,
            opener: std::process::id(),
        }))
    }

    fn remove(&self, name: Name, instance: u64) -> Result<()> {
        let name = name.padded();
        remove_named(&self.0, &mut atomik_remove_named_args { name, instance }).map(drop)
    }

    fn list(&self) -> Result<Vec<atomik_table_info>> {
        let (mut tables, mut args) = (Vec::new(), atomik_list_named_args::default());
        loop {
            match list_named(&self.0, &mut args) {
                Err(Errno::ENOENT) => return Ok(tables),
                result => result?,
            };
            tables.push(args.info);
            args.after = args.info.name;
        }
    }

    fn info(&self) -> Result<(atomik_info, Option<atomik_features>)> {
        let (mut info, mut features) = Default::default();
        get_info(&self.0, &mut info)?;
        get_features(&self.0, &mut features)?;
        Ok((info, Some(features)))
    }
}

pub(crate) struct Table {
    device: Arc<Device>,
    table_id: u32,
    /// A child of `fork` that drops its copy must not close the table.
    opener: u32,
}

impl Table {
    /// A lane's descriptor, which is not mapped yet.
    pub(crate) fn lane_descriptor(&self, first: u32, count: u32) -> Result<Descriptor> {
        match self.open_range(open_lane, (first, count, ATOMIK_RANGE_ADAPTIVE)) {
            // A module that has no views.
            Err(Errno::EINVAL) => self.open_range(open_lane, (first, count, 0)),
            opened => opened,
        }
    }

    pub(crate) fn view_descriptor(&self, first: u32, count: u32) -> Result<Descriptor> {
        self.open_range(open_view, (first, count, 0))
    }

    pub(crate) fn watch_descriptor(&self, first: u32, count: u32) -> Result<Descriptor> {
        self.open_range(open_watch, (first, count, ATOMIK_RANGE_NONBLOCK))
    }

    /// `open` is one of the ioctls that return a new descriptor.
    fn open_range(
        &self,
        open: fn(&File, &mut atomik_range_args) -> Result<c_int>,
        (first, count, flags): (u32, u32, u32),
    ) -> Result<Descriptor> {
        let range = arguments::range(self.table_id, first, count);
        let fd = open(&self.device.0, &mut atomik_range_args { flags, ..range })?;
        // SAFETY: The descriptor is new, and nothing else owns it.
        Ok(Descriptor(unsafe { OwnedFd::from_raw_fd(fd) }))
    }
}

impl super::Table for Table {
    fn apply_one(&self, op: Op) -> Result<u64> {
        let (fd, table_id, addr) = (&self.device.0, self.table_id, op.addr);
        match op.opcode.into() {
            ATOMIK_OP_LOAD => {
                let initial_state = op.value;
                load(
                    fd,
                    &mut atomik_load_args {
                        table_id,
                        addr,
                        initial_state,
                    },
                )
                .map(|_| 0)
            }
            ATOMIK_OP_ACCUM => {
                let delta = op.value;
                accum(
                    fd,
                    &mut atomik_accum_args {
                        table_id,
                        addr,
                        delta,
                    },
                )
                .map(|_| 0)
            }
            ATOMIK_OP_READ => {
                let mut args = atomik_read_args {
                    table_id,
                    addr,
                    state: 0,
                };
                read(fd, &mut args).map(|_| args.state)
            }
            ATOMIK_OP_SWAP => {
                let mut args = atomik_swap_args {
                    table_id,
                    addr,
                    ..Default::default()
                };
                swap(fd, &mut args).map(|_| args.old_state)
            }
            _ => {
                let mut ops = [op];
                self.transact(&mut ops).map(|_| ops[0].value)
            }
        }
    }

    fn accum_all(&self, ops: &[Op]) -> Result<()> {
        debug_assert!(!ops.iter().any(Op::has_result));
        let mut args = arguments::batch(self.table_id, ops)?;
        args.ops_ptr = ops.as_ptr() as u64;
        // SAFETY: The pointer is to that many operations, and with no results none is written.
        unsafe { batch(&self.device.0, &mut args) }.map(drop)
    }

    fn transact(&self, ops: &mut [Op]) -> Result<Option<FailedGuard>> {
        let mut args = arguments::transact(self.table_id, ops)?;
        args.ops_ptr = ops.as_mut_ptr() as u64;
        // SAFETY: The pointer is to that many operations, which are ours to write.
        match unsafe { transact(&self.device.0, &mut args) } {
            Err(Errno::ECANCELED) => Ok(Some(FailedGuard {
                index: args.failed_op,
                found: args.found,
            })),
            result => result.map(|_| None),
        }
    }

    fn stat(&self) -> Result<atomik_table_info> {
        let mut args = arguments::stat(self.table_id);
        stat_table(&self.device.0, &mut args).map(|_| args.info)
    }

    fn snapshot(&self, out: &mut [Context], swap: bool) -> Result<u64> {
        let mut args = arguments::snapshot(self.table_id, out, swap)?;
        args.contexts_ptr = out.as_mut_ptr() as u64;
        // SAFETY: The pointer is to that many contexts, which are ours to write.
        unsafe { snapshot(&self.device.0, &mut args) }.map(|_| args.epoch)
    }

    fn restore(&self, contexts: &[Context]) -> Result<()> {
        let mut args = arguments::restore(self.table_id, contexts)?;
        args.contexts_ptr = contexts.as_ptr() as u64;
        // SAFETY: The pointer is to that many contexts, which are only read.
        unsafe { restore(&self.device.0, &mut args) }.map(drop)
    }

    fn changes(&self, since: u64, capacity: u32, halves: bool) -> Result<(Vec<Change>, u64)> {
        let mut list = Vec::with_capacity(capacity as usize);
        let mut args = arguments::changes(self.table_id, since, capacity, halves);
        args.changes_ptr = list.as_mut_ptr() as u64;
        // SAFETY: The pointer is to room for `capacity` changes, and the kernel fills `count`.
        unsafe {
            changes(&self.device.0, &mut args)?;
            list.set_len(args.count.min(capacity) as usize);
        }
        Ok((list, args.epoch))
    }

    fn wait(&self, addr: u32, condition: Condition, timeout_ns: u64) -> Result<u64> {
        let mut args = arguments::wait(self.table_id, addr, condition, timeout_ns);
        wait(&self.device.0, &mut args).map(|_| args.state)
    }

    fn watch(&self, first: u32, count: u32) -> Result<Box<dyn super::Watch>> {
        Ok(Box::new(self.watch_descriptor(first, count)?))
    }

    fn lane(&self, first: u32, count: u32) -> Result<(Mapping, Box<dyn super::Lane>)> {
        let lane = self.lane_descriptor(first, count)?;
        Ok((Mapping::new(count, Some(lane.as_fd()))?, Box::new(lane)))
    }

    fn view(&self, first: u32, count: u32) -> Result<(Board, Box<dyn super::View>)> {
        let view = self.view_descriptor(first, count)?;
        Ok((
            Board::of_module(view.as_fd(), first + count, Role::View)?,
            Box::new(view),
        ))
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        if self.opener == std::process::id() {
            // This fails only if the id is gone already.
            let _ = destroy_table(&self.device.0, &mut self.table_id);
        }
    }
}

/// A watch's, a lane's or a view's.
pub(crate) struct Descriptor(pub(crate) OwnedFd);

impl AsFd for Descriptor {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl super::Watch for Descriptor {
    fn take(&self) -> Result<bool> {
        match nix::unistd::read(self, &mut [0; 8]) {
            Err(Errno::EAGAIN) => Ok(false),
            result => result.map(|_| true),
        }
    }
}

impl super::Lane for Descriptor {
    fn sync(&self, first: u32, count: u32) -> Result<()> {
        sync_lane(&self.0, &mut atomik_sync_lane_args { first, count }).map(drop)
    }

    fn cool(&self, first: u32, count: u32) -> Result<()> {
        cool_lane(&self.0, &mut atomik_sync_lane_args { first, count }).map(drop)
    }

    fn board(&self, end: u32) -> Result<Board> {
        Board::of_module(self.as_fd(), end, Role::Lane)
    }
}

impl super::View for Descriptor {
    fn read(&self, addr: u32, _heat: bool) -> Result<u64> {
        let mut args = atomik_read_view_args {
            addr,
            ..Default::default()
        };
        read_view(&self.0, &mut args).map(|_| args.state)
    }

    fn changed(&self) -> Result<bool> {
        view_changed(&self.0, &mut ()).map(|answer| answer != 0)
    }
}
