//! The calls on one table that `atomik_testkit::raw` leaves out, and lanes.

use crate::model::Cancelled;
use atomik_testkit::{
    memory::{Pages, PAGE},
    raw::{creation, ioctl, ioctl_at, name, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno,
    poll::{poll, PollFd, PollFlags, PollTimeout},
    sys::mman::MapFlags,
    Result,
};
use std::{
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::atomic::{AtomicU64, Ordering::*},
};

pub const FOREVER: u64 = u64::MAX;

/// A table's id on an open device.
#[derive(Clone, Copy)]
pub struct Id<'a>(pub &'a Device, pub u32);

impl Id<'_> {
    pub fn transact(self, ops: &mut [atomik_batch_op]) -> Result<Option<Cancelled>> {
        let mut args = atomik_transact_args {
            table_id: self.1,
            num_ops: ops.len() as u32,
            ops_ptr: ops.as_mut_ptr() as u64,
            ..Default::default()
        };
        match ioctl_at(self.0, ATOMIK_IOC_TRANSACT, &raw mut args as u64) {
            Err(Errno::ECANCELED) => Ok(Some((args.failed_op, args.found))),
            result => result.map(|_| None),
        }
    }

    pub fn snapshot(self, len: u32, flags: u32) -> Result<Vec<atomik_context>> {
        let mut contexts = vec![atomik_context::default(); len as usize];
        self.snapshot_to(contexts.as_mut_ptr() as u64, len, flags)?;
        Ok(contexts)
    }

    pub fn snapshot_to(self, contexts_ptr: u64, num_contexts: u32, flags: u32) -> Result<()> {
        let args = atomik_snapshot_args {
            table_id: self.1,
            flags,
            num_contexts,
            contexts_ptr,
            ..Default::default()
        };
        ioctl(self.0, ATOMIK_IOC_SNAPSHOT, args).map(drop)
    }

    pub fn restore(self, contexts: &[atomik_context]) -> Result<()> {
        self.restore_from(contexts.as_ptr() as u64, contexts.len() as u32)
    }

    pub fn restore_from(self, contexts_ptr: u64, num_contexts: u32) -> Result<()> {
        let args = atomik_restore_args {
            table_id: self.1,
            num_contexts,
            contexts_ptr,
        };
        ioctl(self.0, ATOMIK_IOC_RESTORE, args).map(drop)
    }

    /// Since the table's creation.
    pub fn changes(self, capacity: u32) -> Result<Vec<atomik_change>> {
        let mut changes = vec![atomik_change::default(); capacity as usize];
        let count = self.changes_to(changes.as_mut_ptr() as u64, capacity)?;
        changes.truncate(count as usize);
        Ok(changes)
    }

    pub fn changes_to(self, changes_ptr: u64, capacity: u32) -> Result<u32> {
        let args = atomik_changes_args {
            table_id: self.1,
            capacity,
            changes_ptr,
            ..Default::default()
        };
        ioctl(self.0, ATOMIK_IOC_CHANGES, args).map(|args| args.count)
    }

    /// Until `state & mask == value & mask`.
    pub fn wait(self, addr: u32, value: u64, mask: u64, timeout_ns: u64) -> Result<u64> {
        let args = atomik_wait_args {
            table_id: self.1,
            addr,
            value,
            mask,
            timeout_ns,
            ..Default::default()
        };
        ioctl(self.0, ATOMIK_IOC_WAIT, args).map(|args| args.state)
    }

    pub fn range(self, first: u32, count: u32) -> atomik_range_args {
        atomik_range_args {
            table_id: self.1,
            first,
            count,
            flags: 0,
        }
    }

    pub fn watch(self, first: u32, count: u32) -> Result<OwnedFd> {
        let range = self.range(first, count);
        self.0.open_range(ATOMIK_IOC_OPEN_WATCH, range)
    }

    pub fn lane(self, first: u32, count: u32) -> Result<Lane> {
        let range = self.range(first, count);
        Lane::map(self.0.open_range(ATOMIK_IOC_OPEN_LANE, range)?, range)
    }

    /// Its handles, lanes and waiters.
    pub fn users(self) -> [u32; 3] {
        let info = self.0.stat(self.1).unwrap();
        [info.handles, info.lanes, info.waiters]
    }
}

pub struct Lane {
    pub fd: OwnedFd,
    pub pages: Pages,
    pub range: atomik_range_args,
}

impl Lane {
    const HEADER_WORDS: usize = size_of::<atomik_lane_header>() / 8;

    pub fn size(count: u32) -> usize {
        ((Self::HEADER_WORDS + count as usize) * 8).next_multiple_of(PAGE)
    }

    pub fn map(fd: OwnedFd, range: atomik_range_args) -> Result<Self> {
        let pages = Pages::of(&fd, Self::size(range.count), MapFlags::MAP_SHARED, 0)?;
        Ok(Self { fd, pages, range })
    }

    pub fn word(&self, addr: u32) -> &AtomicU64 {
        &self.pages.words()[Self::HEADER_WORDS + (addr - self.range.first) as usize]
    }

    /// As the header's `atomik_lane_accum`, with no barrier.
    pub fn accum(&self, addr: u32, delta: u64) {
        let word = self.word(addr);
        word.store(word.load(Relaxed) ^ delta, Release);
        std::sync::atomic::compiler_fence(SeqCst);
        let gate = self.pages.words()[0].load(Relaxed);
        if addr.wrapping_sub(gate as u32) < (gate >> 32) as u32 {
            self.sync(addr, 1).unwrap();
        }
    }

    pub fn sync(&self, first: u32, count: u32) -> Result<()> {
        let args = atomik_sync_lane_args { first, count };
        ioctl(&self.fd, ATOMIK_IOC_SYNC_LANE, args).map(drop)
    }
}

/// What `poll` says of a watch now.
pub fn events(watch: impl AsFd) -> PollFlags {
    let mut fds = [PollFd::new(watch.as_fd(), PollFlags::POLLIN)];
    while poll(&mut fds, PollTimeout::ZERO) == Err(Errno::EINTR) {}
    fds[0].revents().unwrap()
}

/// The module's lines of a descriptor's fdinfo, as `key=value`.
pub fn fdinfo(fd: impl AsFd) -> Vec<String> {
    let text = std::fs::read_to_string(format!("/proc/self/fdinfo/{}", fd.as_fd().as_raw_fd()));
    let text = text.unwrap().replace(":\t", "=");
    let ours = text.lines().filter_map(|line| line.strip_prefix("atomik-"));
    ours.map(String::from).collect()
}

pub fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(name).trim_end_matches('\0').into()
}

/// The first named table whose name sorts after `after`.
pub fn next(device: &Device, after: [u8; ATOMIK_NAME_SIZE as usize]) -> Option<atomik_table_info> {
    let args = atomik_list_named_args {
        after,
        ..Default::default()
    };
    match ioctl(device, ATOMIK_IOC_LIST_NAMED, args) {
        Err(Errno::ENOENT) => None,
        reply => Some(reply.unwrap().info),
    }
}

/// Every named table.
pub fn list(device: &Device) -> Vec<atomik_table_info> {
    std::iter::successors(next(device, name("")), |info| next(device, info.name)).collect()
}

/// Removes each named table for which `doomed` holds.
pub fn remove_all(doomed: impl Fn(&atomik_table_info) -> bool) {
    let device = Device::open();
    for info in list(&device).iter().filter(|info| doomed(info)) {
        device.remove(&text(&info.name)).unwrap();
    }
}

/// What holds the module in place.
pub fn module_references() -> u32 {
    let count = std::fs::read_to_string("/sys/module/atomik/refcnt").unwrap();
    count.trim().parse().unwrap()
}

/// A named table on a device of its own, removed when this is dropped.
pub struct Named {
    pub device: Device,
    pub name: String,
}

impl Named {
    pub fn new(contexts: u32, mode: u32) -> Self {
        let (device, name) = (Device::open(), unique_name());
        assert_eq!(device.open_named(creation(&name, contexts, mode)), Ok(1));
        Self { device, name }
    }

    pub fn id(&self) -> Id<'_> {
        Id(&self.device, 1)
    }

    /// Another open device, on which the table's id is 1 too.
    pub fn reopen(&self, write: bool) -> Device {
        let device = Device::open();
        assert_eq!(device.open_existing(&self.name, write), Ok(1));
        device
    }
}

impl Drop for Named {
    fn drop(&mut self) {
        let _ = self.device.remove(&self.name);
    }
}
