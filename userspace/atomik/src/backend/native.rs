//! The engine's surroundings inside a process. A thread stands in for a CPU.

use super::{board::Board, local::Bell, lock, mapping::Mapping};
use crate::engine::{self, Error, Result};
use nix::{errno::Errno, libc};
use std::{
    cell::{Cell, UnsafeCell},
    hash::{BuildHasher, RandomState},
    sync::{
        atomic::{fence, AtomicU32, AtomicU64, AtomicUsize, Ordering::*},
        Arc, Mutex, OnceLock,
    },
};

/// Threads take these in turn; past this many, some share a shard.
pub(crate) const SLOTS: usize = 64;

thread_local! {
    /// A thread starts at a spare slot, which never has a shard. So its first write takes the slow
    /// path, which calls `current_cpu`, and the fast path has no thread to set up.
    static SLOT: Cell<usize> = const { Cell::new(SLOTS) };
}

pub(crate) struct Native;

impl engine::Platform for Native {
    type Array<T> = Vec<T>;
    type Lock<T> = FairLock<T>;
    type PerCpu<T> = PerThread<T>;
    type Here = ();
    type Word = AtomicU64;
    type Figure = AtomicU64;
    type LaneMemory = Mapping;
    type BoardMemory = Board;
    type Signal = Arc<Bell>;
    type Quota = ();

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Vec<T>> {
        let mut array = Vec::new();
        // `malloc` does not align to cache lines, so unused room keeps the next array away.
        let padding = len.min(1) * 128usize.div_ceil(size_of::<T>());
        array
            .try_reserve_exact(len + padding)
            .map_err(|_| Error::NoMemory)?;
        array.resize_with(len, fill);
        Ok(array)
    }

    fn cpus() -> usize {
        SLOTS
    }

    fn current_cpu() -> usize {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        if SLOT.get() == SLOTS {
            SLOT.set(NEXT.fetch_add(1, Relaxed) % SLOTS);
        }
        SLOT.get()
    }

    fn random() -> u64 {
        RandomState::new().hash_one(std::process::id())
    }

    /// One process has no secrets from itself.
    #[inline]
    fn clamp(index: usize, _len: usize) -> usize {
        index
    }

    #[inline]
    fn element<T>(slice: &mut [T], index: usize) -> Option<&mut T> {
        slice.get_mut(index)
    }

    fn fence() {
        fence(SeqCst);
    }

    fn fence_owners(_: engine::Each<'_, Self::LaneMemory>) {
        Self::fence_everywhere();
    }
}

impl Native {
    /// A full barrier in each thread that may own a lane.
    pub(super) fn fence_everywhere() {
        // This alone is enough for an owner that fences for itself.
        fence(SeqCst);
        for (outcome, command) in [
            (&OWN_LANES, libc::MEMBARRIER_CMD_PRIVATE_EXPEDITED),
            (&LENT_LANES, libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED),
        ] {
            if outcome.get() == Some(&Ok(())) {
                while let Err(errno) = membarrier(command) {
                    assert_eq!(errno, Errno::ENOMEM, "it worked before the first lane");
                    std::thread::yield_now();
                }
            }
        }
    }
}

/// Whether the owners of lanes can be interrupted: those in this process, and those in others.
static OWN_LANES: OnceLock<nix::Result<()>> = OnceLock::new();
static LENT_LANES: OnceLock<nix::Result<()>> = OnceLock::new();

fn membarrier(command: libc::c_int) -> nix::Result<()> {
    // SAFETY: This system call touches no memory of ours.
    Errno::result(unsafe { libc::syscall(libc::SYS_membarrier, command, 0, 0) }).map(drop)
}

/// Must succeed before a lane is opened.
pub(super) fn prepare_for_lanes() -> nix::Result<()> {
    *OWN_LANES.get_or_init(|| membarrier(libc::MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED))
}

/// Must succeed before a lane is lent to an owner that does not fence for itself.
pub(crate) fn prepare_to_lend() -> nix::Result<()> {
    *LENT_LANES.get_or_init(|| membarrier(libc::MEMBARRIER_CMD_GLOBAL_EXPEDITED))
}

/// Lets another process's `fence_everywhere` reach this one's threads.
pub(super) fn join_global_fences() -> nix::Result<()> {
    membarrier(libc::MEMBARRIER_CMD_REGISTER_GLOBAL_EXPEDITED)
}

/// Lets a server say how many shards its many threads cost a table.
pub(crate) fn use_shard(shard: usize) {
    SLOT.set(shard % SLOTS);
}

/// `std`'s mutex lets a thread that has just released it take it again ahead of the sleepers, for
/// ever. Here the next in line holds `turn` while it waits, which such a thread must pass first.
pub(crate) struct FairLock<T> {
    turn: Mutex<()>,
    value: Mutex<T>,
}

impl<T> engine::Lock<T> for FairLock<T> {
    fn new(value: T) -> Result<Self> {
        Ok(Self {
            turn: Mutex::new(()),
            value: Mutex::new(value),
        })
    }

    #[inline]
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> Result<R> {
        let turn = self.turn.lock();
        let mut value = lock(&self.value);
        drop(turn);
        Ok(f(&mut value))
    }
}

/// A spinlock: releasing it is a plain store, where a mutex needs a second atomic instruction.
#[repr(align(128))]
struct Slot<T> {
    /// 0 or 1. As a byte it takes 1.7 times as long to lock and unlock on Zen 3.
    held: AtomicU32,
    value: UnsafeCell<T>,
}

// SAFETY: `value` is reached only by the thread that set `held`.
unsafe impl<T: Send> Sync for Slot<T> {}

impl<T> Slot<T> {
    #[cold]
    fn wait(&self) {
        for spins in 0usize.. {
            if self.held.load(Relaxed) == 0 {
                return;
            } else if spins < 100 {
                std::hint::spin_loop();
            } else {
                // The holder may have been preempted.
                std::thread::yield_now();
            }
        }
    }
}

/// Not boxed: ACCUM would wait for one more load before it could lock.
pub(crate) struct PerThread<T>([Slot<T>; SLOTS + 1]);

impl<T> engine::PerCpu<T> for PerThread<T> {
    type Here = ();

    fn new(mut fill: impl FnMut() -> T) -> Result<Self> {
        let slot = |_| Slot {
            held: AtomicU32::new(0),
            value: UnsafeCell::new(fill()),
        };
        Ok(Self(std::array::from_fn(slot)))
    }

    #[inline(always)]
    fn with<R>(&self, cpu: usize, f: impl FnOnce(&mut T) -> R) -> R {
        let slot = &self.0[cpu];
        while slot.held.swap(1, Acquire) != 0 {
            slot.wait();
        }
        // SAFETY: This thread set `held`, and clears it only after the borrow has ended.
        let result = f(unsafe { &mut *slot.value.get() });
        slot.held.store(0, Release);
        result
    }

    #[inline(always)]
    fn with_local<R>(&self, (): &mut (), f: impl FnOnce(&mut T) -> R) -> R {
        self.with(SLOT.get(), f)
    }
}

impl engine::Word for AtomicU64 {
    fn new(value: u64) -> Self {
        Self::new(value)
    }

    #[inline]
    fn load(&self) -> u64 {
        self.load(Relaxed)
    }

    #[inline]
    fn store(&self, value: u64) {
        self.store(value, Relaxed);
    }
}

impl engine::LaneMemory for Mapping {
    #[inline]
    fn word(&self, index: usize) -> u64 {
        self.words()[index].load(Relaxed)
    }

    fn set_gate(&self, gate: u64) {
        self.store_gate(gate);
    }

    fn set_hint(&self, index: usize, value: u64) {
        self.header()[index].store(value, Release);
    }
}
