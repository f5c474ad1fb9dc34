//! A lane's memory.

use crate::uapi::atomik_lane_header;
use nix::{
    sys::mman::{mmap, mmap_anonymous, munmap, MapFlags, ProtFlags},
    Result,
};
use std::{
    num::NonZeroUsize,
    os::fd::BorrowedFd,
    ptr::NonNull,
    sync::{atomic::AtomicU64, Arc},
};

const HEADER_WORDS: usize = size_of::<atomik_lane_header>() / size_of::<u64>();

/// The header and `count` words. Clones share them.
#[derive(Clone)]
pub(crate) struct Mapping {
    /// A copy of what `_owner` holds, so that an ACCUM has one pointer less to follow.
    region: Region,
    _owner: Arc<Owner>,
}

#[derive(Clone, Copy)]
struct Region {
    start: NonNull<AtomicU64>,
    count: usize,
}

struct Owner(Region);

// SAFETY: The memory is reached only through atomics, and any thread may unmap it.
unsafe impl Send for Region {}
// SAFETY: As for `Send`.
unsafe impl Sync for Region {}

fn size(count: usize) -> NonZeroUsize {
    NonZeroUsize::new((HEADER_WORDS + count) * size_of::<u64>()).expect("the header is not empty")
}

impl Mapping {
    /// Maps a lane's descriptor, or else zeros.
    pub(crate) fn new(count: u32, lane: Option<BorrowedFd<'_>>) -> Result<Self> {
        let (count, access) = (count as usize, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE);
        // SAFETY: The kernel picks the address, so nothing that exists is replaced.
        let start = unsafe {
            match lane {
                Some(fd) => mmap(None, size(count), access, MapFlags::MAP_SHARED, fd, 0),
                None => mmap_anonymous(None, size(count), access, MapFlags::MAP_PRIVATE),
            }
        };
        let region = Region {
            start: start?.cast(),
            count,
        };
        Ok(Self {
            region,
            _owner: Arc::new(Owner(region)),
        })
    }

    #[inline]
    pub(crate) fn gate(&self) -> &AtomicU64 {
        // SAFETY: The gate is the mapping's first word.
        unsafe { self.region.start.as_ref() }
    }

    #[inline]
    pub(crate) fn words(&self) -> &[AtomicU64] {
        let Region { start, count } = self.region;
        // SAFETY: That many aligned words follow the header.
        unsafe { std::slice::from_raw_parts(start.add(HEADER_WORDS).as_ptr(), count) }
    }
}

impl Drop for Owner {
    fn drop(&mut self) {
        // SAFETY: This is the whole of our own mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.0.start.cast(), size(self.0.count).get()) };
    }
}
