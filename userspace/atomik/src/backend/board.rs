//! A table's board, as a process maps it.

use super::protocol::Cell;
use crate::{
    engine::{self, BoardMemory, Place, Span},
    uapi::{ATOMIK_MAP_CELLS, ATOMIK_MAP_COMMONS},
};
use nix::{
    sys::mman::{madvise, mmap, mmap_anonymous, munmap, MapFlags, MmapAdvise, ProtFlags},
    Result,
};
use std::{
    num::NonZeroUsize,
    os::fd::BorrowedFd,
    ptr::NonNull,
    sync::{
        atomic::{AtomicU64, Ordering::*},
        Arc,
    },
};

/// Who maps a board.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Engine,
    Lane,
    View,
}

/// A mapping of one part.
struct Part {
    start: NonNull<AtomicU64>,
    bytes: NonZeroUsize,
}

// SAFETY: The memory is reached only through atomics, and any thread may unmap it.
unsafe impl Send for Part {}
// SAFETY: As for `Send`.
unsafe impl Sync for Part {}

impl Drop for Part {
    fn drop(&mut self) {
        super::fork::forget(self.start);
        // SAFETY: This is the whole of our own mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.start.cast(), self.bytes.get()) };
    }
}

/// The board as far as some context. Clones share it.
#[derive(Clone)]
pub(crate) struct Board(Arc<[Part; 2]>);

impl Board {
    /// Maps the two parts for the contexts below `end`: files at their offsets, or else zeros.
    fn map(end: u32, role: Role, files: [Option<(BorrowedFd<'_>, u32)>; 2]) -> Result<Self> {
        let part = |index: usize| -> Result<Part> {
            let bytes = NonZeroUsize::new(Place::sizes(end)[index]).ok_or(nix::Error::EINVAL)?;
            let access = match (role, index) {
                (Role::Engine, _) | (Role::Lane, 1) => ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
                _ => ProtFlags::PROT_READ,
            };
            // SAFETY: The kernel picks the address, so nothing that exists is replaced.
            let start = unsafe {
                match files[index] {
                    Some((fd, at)) => mmap(None, bytes, access, MapFlags::MAP_SHARED, fd, at as _),
                    None => mmap_anonymous(None, bytes, access, MapFlags::MAP_PRIVATE),
                }
            };
            start.map(NonNull::cast).map(|start| Part { start, bytes })
        };
        Ok(Self(Arc::new([part(0)?, part(1)?])))
    }

    /// For an engine whose views are all in this process.
    pub(crate) fn private(contexts: u32) -> Result<Self> {
        Self::map(contexts, Role::Engine, [None; 2])
    }

    /// Through the descriptor of one of the module's lanes or views.
    pub(crate) fn of_module(fd: BorrowedFd<'_>, end: u32, role: Role) -> Result<Self> {
        let offsets = [ATOMIK_MAP_CELLS, ATOMIK_MAP_COMMONS];
        Self::map(end, role, offsets.map(|offset| Some((fd, offset))))
    }

    /// From a file for each part.
    pub(crate) fn of_files(files: [BorrowedFd<'_>; 2], end: u32, role: Role) -> Result<Self> {
        Self::map(end, role, files.map(|fd| Some((fd, 0))))
    }

    /// Keeps the mapping from a child of `fork`, in which nobody would call [`Board::detach`].
    pub(crate) fn keep_from_children(&self) -> Result<()> {
        self.0.iter().try_for_each(|part| {
            super::fork::note(part.start, part.bytes);
            // SAFETY: This changes nothing in this process.
            unsafe {
                madvise(
                    part.start.cast(),
                    part.bytes.get(),
                    MmapAdvise::MADV_DONTFORK,
                )
            }
        })
    }

    /// Puts zeros in the place of the bells and the cells, so that every read goes the slow way.
    pub(crate) fn detach(&self) {
        let Part { start, bytes } = self.0[0];
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED | MapFlags::MAP_NORESERVE;
        // SAFETY: This replaces exactly our own mapping, whose words may change at any time.
        let zeros =
            unsafe { mmap_anonymous(Some(start.addr()), bytes, ProtFlags::PROT_READ, flags) };
        // It takes no more memory or mappings than it frees. Without it, reads would be wrong.
        zeros.unwrap_or_else(|_| std::process::abort());
    }

    /// The cells of `span`, if the mapping reaches that far.
    pub(crate) fn window(self, span: Span) -> Option<Window> {
        let last = span.addresses().next_back()?;
        self.word(Place::Rest(last))?;
        self.word(Place::Common(last))?;
        let start = |place: Place| {
            let (part, index) = place.locate();
            // SAFETY: The words of the last context are within their parts, and so are the first's.
            unsafe { self.0[part].start.add(index) }
        };
        Some(Window {
            cells: start(Place::Seq(span.first())),
            commons: start(Place::Common(span.first())),
            first: span.first(),
            count: span.count(),
            board: self,
        })
    }
}

impl BoardMemory for Board {
    type Word = AtomicU64;

    #[inline]
    fn word(&self, place: Place) -> Option<&AtomicU64> {
        let (part, index) = place.locate();
        let Part { start, bytes } = self.0[part];
        // SAFETY: The word is within the mapping, and aligned.
        (index < bytes.get() / size_of::<u64>()).then(|| unsafe { start.add(index).as_ref() })
    }
}

impl engine::SharedWord for AtomicU64 {
    fn acquire(&self) -> u64 {
        self.load(Acquire)
    }

    fn release(&self, value: u64) {
        self.store(value, Release);
    }

    fn exchange(&self, value: u64) -> u64 {
        self.swap(value, AcqRel)
    }
}

/// The cells of one range, reached with one bounds check and no pointer to follow.
///
/// Invariant: `board` has `count` cells from `cells`, and as many words from `commons`.
pub(crate) struct Window {
    cells: NonNull<AtomicU64>,
    commons: NonNull<AtomicU64>,
    first: u32,
    count: u32,
    board: Board,
}

// SAFETY: The pointers are into `board`, which is `Send` and `Sync`.
unsafe impl Send for Window {}
// SAFETY: As for `Send`.
unsafe impl Sync for Window {}

impl Window {
    pub(crate) fn span(&self) -> Span {
        Span::within(self.first, self.count, u32::MAX).unwrap_or(Span::EMPTY)
    }

    pub(crate) fn bell(&self) -> &AtomicU64 {
        let bell = self.board.word(Place::bell(self.span()));
        bell.expect("the bells come before the cells")
    }

    #[inline(always)]
    pub(crate) fn cell(&self, addr: u32) -> Option<Cell<'_>> {
        let index = addr.wrapping_sub(self.first) as usize;
        // SAFETY: By the invariant.
        (index < self.count as usize).then(|| unsafe {
            Cell {
                seq: self.cells.add(2 * index).as_ref(),
                rest: self.cells.add(2 * index + 1).as_ref(),
                common: self.commons.add(index).as_ref(),
            }
        })
    }
}
