//! A lane's memory.

use crate::uapi::atomik_lane_header;
use nix::{
    fcntl::{fcntl, FcntlArg, SealFlag},
    sys::{
        memfd::{memfd_create, MFdFlags},
        mman::{
            madvise, mmap, mmap_anonymous, mremap, munmap, MRemapFlags, MapFlags, MmapAdvise,
            ProtFlags,
        },
    },
    unistd::ftruncate,
    Result,
};
use std::{
    cell::{Cell, OnceCell},
    num::NonZeroUsize,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    ptr::NonNull,
    sync::{
        atomic::{AtomicU64, Ordering::Relaxed},
        Arc,
    },
};

const HEADER_WORDS: usize = size_of::<atomik_lane_header>() / size_of::<u64>();

/// The header and `count` words. Clones share them.
#[derive(Clone)]
pub(crate) struct Mapping {
    /// A copy of what `owner` holds, so that an ACCUM has one pointer less to follow.
    region: Region,
    owner: Arc<Owner>,
}

#[derive(Clone, Copy)]
struct Region {
    start: NonNull<AtomicU64>,
    count: usize,
}

struct Owner {
    region: Region,
    /// No gate below this is stored. It is not in the mapping, where a lane's owner could write it.
    least_gate: AtomicU64,
}

// SAFETY: The memory is reached only through atomics, and any thread may unmap it.
unsafe impl Send for Region {}
// SAFETY: As for `Send`.
unsafe impl Sync for Region {}

fn size(count: usize) -> NonZeroUsize {
    NonZeroUsize::new((HEADER_WORDS + count) * size_of::<u64>()).expect("the header is not empty")
}

impl Region {
    fn map(count: usize, lane: Option<BorrowedFd<'_>>) -> Result<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: The kernel picks the address, so nothing that exists is replaced.
        let start = unsafe {
            match lane {
                Some(fd) => mmap(None, size(count), access, MapFlags::MAP_SHARED, fd, 0),
                None => mmap_anonymous(None, size(count), access, MapFlags::MAP_PRIVATE),
            }
        }?;
        if lane.is_some() {
            // SAFETY: This only keeps the mapping from a child of `fork`, which must not use it.
            let _ = unsafe { madvise(start, size(count).get(), MmapAdvise::MADV_DONTFORK) };
            super::fork::note(start, size(count));
        }
        let start = start.cast();
        Ok(Self { start, count })
    }
}

impl Mapping {
    /// A gate that covers no context, and only sends the owner the slow way, where it fences.
    pub(crate) const FENCE: u64 = 1;
    /// A gate that covers every context.
    pub(crate) const CLOSED: u64 = (u32::MAX as u64) << 32;

    /// Maps a lane's descriptor, or else zeros.
    pub(crate) fn new(count: u32, lane: Option<BorrowedFd<'_>>) -> Result<Self> {
        let (region, least_gate) = (Region::map(count as usize, lane)?, AtomicU64::new(0));
        let owner = Arc::new(Owner { region, least_gate });
        Ok(Self { region, owner })
    }

    /// Maps zeros that another process can map too. It cannot cut them short under a reader.
    pub(crate) fn to_share(count: u32) -> Result<(Self, OwnedFd)> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let fd = memfd_create("atomik-lane", flags)?;
        ftruncate(&fd, size(count as usize).get() as _)?;
        let seals = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        fcntl(&fd, FcntlArg::F_ADD_SEALS(seals))?;
        Ok((Self::new(count, Some(fd.as_fd()))?, fd))
    }

    /// From now on, [`Mapping::store_gate`] stores no gate below `least`.
    pub(crate) fn keep_gate_up(&self, least: u64) {
        self.owner.least_gate.store(least, Relaxed);
    }

    pub(crate) fn store_gate(&self, gate: u64) {
        let least = self.owner.least_gate.load(Relaxed);
        self.gate().store(gate.max(least), Relaxed);
    }

    /// Frees the memory of a shared lane that has ended, even if its owner keeps it mapped.
    pub(crate) fn discard(&self) {
        // The gate's page stays, whatever the size of a page.
        const KEPT: usize = 64 << 10;
        if let Some(len @ 1..) = size(self.region.count).get().checked_sub(KEPT) {
            // SAFETY: The range is within our mapping. Its words become 0, as its owner may make
            // them at any time.
            let _ = unsafe {
                let start = self.region.start.byte_add(KEPT).cast();
                madvise(start, len, MmapAdvise::MADV_REMOVE)
            };
        }
    }

    /// Puts private memory with a closed gate in the lane's place, in one step. So a write that
    /// goes no further than this process is sure to meet the gate.
    pub(crate) fn detach(&self) {
        if let Ok(blank) = Region::map(self.region.count, None) {
            let (len, from, to) = (size(blank.count).get(), blank.start, self.region.start);
            let flags = MRemapFlags::MREMAP_MAYMOVE | MRemapFlags::MREMAP_FIXED;
            // SAFETY: `blank` is ours alone. It takes the place of exactly our own mapping, which
            // is reached only through atomics, and whose words may change at any time.
            unsafe {
                from.as_ref().store(Self::CLOSED, Relaxed);
                if mremap(from.cast(), len, len, flags, Some(to.cast())).is_ok() {
                    return;
                }
                let _ = munmap(from.cast(), len);
            }
        }
        self.gate().store(Self::CLOSED, Relaxed);
    }

    #[inline]
    pub(crate) fn gate(&self) -> &AtomicU64 {
        // SAFETY: The gate is the mapping's first word.
        unsafe { self.region.start.as_ref() }
    }

    #[inline]
    pub(crate) fn header(&self) -> &[AtomicU64; HEADER_WORDS] {
        // SAFETY: The mapping begins with that many aligned words.
        unsafe { self.region.start.cast().as_ref() }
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
        super::fork::forget(self.region.start);
        // SAFETY: This is the whole of our own mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.region.start.cast(), size(self.region.count).get()) };
    }
}

/// Where a lane's owner stores its ACCUMs: in the lane, or in a decoy whose gate is always up.
///
/// A write to a hot context must not go to the lane's word, and a look at the gate before each store
/// would slow every lane. So while some context is hot, the store goes to the decoy, and the look
/// after it sends the owner the slow way.
pub(crate) struct Outlet {
    count: usize,
    /// Apart, so that the compiler knows that nothing in an [`Outlet`] itself changes.
    switch: Box<Switch>,
}

/// Invariant: `start` is that of `lane` or of `decoy`, which both have the outlet's `count` words.
struct Switch {
    start: Cell<NonNull<AtomicU64>>,
    lane: Mapping,
    decoy: OnceCell<Option<Mapping>>,
}

// SAFETY: The pointer is into one of the mappings, which are `Send`.
unsafe impl Send for Switch {}

impl Outlet {
    pub(crate) fn new(lane: Mapping) -> Self {
        let Region { start, count } = lane.region;
        let (start, decoy) = (Cell::new(start), OnceCell::new());
        let switch = Box::new(Switch { start, lane, decoy });
        Self { count, switch }
    }

    /// The gate and the words.
    #[inline]
    pub(crate) fn get(&self) -> (&AtomicU64, &[AtomicU64]) {
        let start = self.switch.start.get();
        // SAFETY: By the invariant; and both mappings last as long as `self`.
        unsafe {
            let words = std::slice::from_raw_parts(start.add(HEADER_WORDS).as_ptr(), self.count);
            (start.as_ref(), words)
        }
    }

    #[inline]
    pub(crate) fn is_diverted(&self) -> bool {
        self.switch.start.get() != self.switch.lane.region.start
    }

    /// If there is no memory for the decoy, stores go on to the lane.
    pub(crate) fn divert(&self, to_decoy: bool) {
        let Switch { start, lane, decoy } = &*self.switch;
        let make = || {
            let decoy = Mapping::new(self.count as u32, None).ok();
            decoy.inspect(|decoy| decoy.store_gate(Mapping::CLOSED))
        };
        let decoy = to_decoy.then(|| decoy.get_or_init(make).as_ref()).flatten();
        start.set(decoy.unwrap_or(lane).region.start);
    }
}
