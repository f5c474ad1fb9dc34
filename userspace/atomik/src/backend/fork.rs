//! Keeping a child of `fork` from mistaking other memory for its parent's lanes and views.
//!
//! The child does not get those mappings. Its next mapping could take such an address, and an
//! inherited lane would then write there. So the child fills each gap with memory that faults.

use super::lock;
use nix::{
    libc,
    sys::mman::{mmap_anonymous, MapFlags, ProtFlags},
};
use std::{
    cell::Cell,
    collections::BTreeMap,
    num::NonZeroUsize,
    ptr::NonNull,
    sync::{Mutex, MutexGuard, Once},
};

/// Lengths by address.
type Ranges = BTreeMap<NonZeroUsize, NonZeroUsize>;

static RANGES: Mutex<Ranges> = Mutex::new(Ranges::new());

thread_local!(static HELD: Cell<Option<MutexGuard<'static, Ranges>>> = const { Cell::new(None) });

extern "C" fn before() {
    let _ = HELD.try_with(|held| held.set(Some(lock(&RANGES))));
}

extern "C" fn in_parent() {
    let _ = HELD.try_with(Cell::take);
}

extern "C" fn in_child() {
    if let Ok(Some(ranges)) = HELD.try_with(Cell::take) {
        let flags = MapFlags::MAP_PRIVATE | MapFlags::MAP_FIXED_NOREPLACE;
        for (&start, &len) in ranges.iter() {
            // SAFETY: With this flag, nothing that exists is replaced.
            let _ = unsafe { mmap_anonymous(Some(start), len, ProtFlags::PROT_NONE, flags) };
        }
    }
}

/// Notes a mapping that a child will not get.
pub(super) fn note<T>(start: NonNull<T>, len: NonZeroUsize) {
    static HANDLERS: Once = Once::new();
    HANDLERS.call_once(|| {
        // SAFETY: The handlers take only their own lock, and the child's makes only system calls.
        unsafe { libc::pthread_atfork(Some(before), Some(in_parent), Some(in_child)) };
    });
    lock(&RANGES).insert(start.addr(), len);
}

/// To be called before any mapping that may have been noted is unmapped.
pub(super) fn forget<T>(start: NonNull<T>) {
    lock(&RANGES).remove(&start.addr());
}
