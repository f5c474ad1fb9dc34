//! Pages with chosen protections, shared with children.

use nix::{
    libc,
    sys::mman::{madvise, mmap, mmap_anonymous, mprotect, munmap, MapFlags, MmapAdvise, ProtFlags},
};
use std::{num::NonZeroUsize, os::fd::AsFd, ptr::NonNull, sync::atomic::AtomicU64};

pub const PAGE: usize = 4096;
pub const READ_WRITE: ProtFlags = ProtFlags::PROT_READ.union(ProtFlags::PROT_WRITE);

/// A mapping, for as long as this lives.
pub struct Pages {
    start: NonNull<libc::c_void>,
    len: usize,
}

// SAFETY: Shared access is only through atomics.
unsafe impl Send for Pages {}
// SAFETY: As for `Send`.
unsafe impl Sync for Pages {}

impl Pages {
    /// Zeros, `MAP_SHARED` or `MAP_PRIVATE`.
    pub fn new(pages: usize, flags: MapFlags) -> Self {
        let len = NonZeroUsize::new(pages * PAGE).unwrap();
        // SAFETY: The kernel picks the address.
        let start = unsafe { mmap_anonymous(None, len, READ_WRITE, flags) }.unwrap();
        Self {
            start,
            len: len.get(),
        }
    }

    pub fn of(fd: impl AsFd, len: usize, flags: MapFlags, offset: usize) -> nix::Result<Self> {
        Self::with(fd, len, READ_WRITE, flags, offset)
    }

    pub fn with(
        fd: impl AsFd,
        len: usize,
        access: ProtFlags,
        flags: MapFlags,
        offset: usize,
    ) -> nix::Result<Self> {
        let size = NonZeroUsize::new(len).unwrap();
        // SAFETY: The kernel picks the address.
        let start = unsafe { mmap(None, size, access, flags, fd, offset as _) }?;
        Ok(Self { start, len })
    }

    pub fn address(&self) -> u64 {
        self.start.as_ptr() as u64
    }

    pub fn words(&self) -> &[AtomicU64] {
        // SAFETY: That much is mapped, and aligned.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr().cast(), self.len / 8) }
    }

    /// Stores `value` at `offset`, and returns its address.
    pub fn put<T: Copy>(&mut self, offset: usize, value: T) -> u64 {
        assert!(offset + size_of::<T>() <= self.len);
        // SAFETY: It is within the mapping.
        unsafe { self.start.byte_add(offset).cast().write_unaligned(value) };
        self.address() + offset as u64
    }

    /// `MADV_DONTNEED`, which a shared mapping's contents outlast.
    pub fn forget(&self) {
        // SAFETY: It is our own mapping, which is reached only through atomics.
        unsafe { madvise(self.start, self.len, MmapAdvise::MADV_DONTNEED) }.unwrap();
    }

    /// Takes each page fault that a read would, but returns a failure and does not die of it.
    pub fn touch(&self) -> nix::Result<()> {
        // SAFETY: This changes no contents.
        let status =
            unsafe { libc::madvise(self.start.as_ptr(), self.len, libc::MADV_POPULATE_READ) };
        nix::Error::result(status).map(drop)
    }

    pub fn protect(&mut self, page: usize, protection: ProtFlags) {
        assert!(page * PAGE < self.len);
        // SAFETY: It is within the mapping, and nothing borrows that.
        unsafe { mprotect(self.start.byte_add(page * PAGE), PAGE, protection) }.unwrap();
    }
}

impl Drop for Pages {
    fn drop(&mut self) {
        // SAFETY: It is our own mapping, and nothing borrows it.
        unsafe { munmap(self.start, self.len) }.unwrap();
    }
}
