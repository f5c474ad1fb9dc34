// SPDX-License-Identifier: GPL-2.0

//! One spinlock a CPU, and data under those locks.
//!
//! A CPU's lock covers all that an ACCUM touches: the lookup of the table, the shard and the
//! counter. So an ACCUM takes one lock, whose cache line stays with that CPU.
//!
//! A task may migrate between reading its CPU's number and taking the lock. It then works on the
//! other CPU's data, under the right lock. For the same reason, a CPU's going offline needs no
//! handling. Nobody holds two of these locks at once.

use super::{array, Global, Installed};
use crate::engine;
use core::cell::UnsafeCell;
use kernel::{
    alloc::AllocError,
    bindings,
    cpu::nr_cpu_ids,
    prelude::*,
    static_lock_class,
    types::{NotThreadSafe, Opaque},
};

// `spin_lock` is a C helper that only jumps on to `_raw_spin_lock`, where the kernel has that out
// of line and a `spinlock_t` is a `raw_spinlock_t`. The detour shows in every ACCUM.
#[cfg(all(
    CONFIG_SMP,
    CONFIG_UNINLINE_SPIN_UNLOCK,
    not(CONFIG_INLINE_SPIN_LOCK),
    not(CONFIG_PREEMPT_RT)
))]
use bindings::{_raw_spin_lock as spin_lock, _raw_spin_unlock as spin_unlock};
#[cfg(not(all(
    CONFIG_SMP,
    CONFIG_UNINLINE_SPIN_UNLOCK,
    not(CONFIG_INLINE_SPIN_LOCK),
    not(CONFIG_PREEMPT_RT)
)))]
use bindings::{spin_lock, spin_unlock};

/// `raw_smp_processor_id()`. `CpuId::current` calls a C helper for this one instruction.
#[cfg(all(CONFIG_X86_64, CONFIG_SMP))]
#[inline(always)]
pub(crate) fn current_cpu() -> usize {
    let cpu: usize;
    // SAFETY: This is `raw_cpu_read(cpu_number)`: in the kernel, `gs` holds the per-CPU offset.
    unsafe {
        core::arch::asm!("mov {:e}, gs:[rip + {}]", out(reg) cpu, sym bindings::cpu_number,
            options(nostack, readonly, preserves_flags));
    }
    cpu
}

/// `raw_smp_processor_id()`
#[cfg(not(all(CONFIG_X86_64, CONFIG_SMP)))]
#[inline(always)]
pub(crate) fn current_cpu() -> usize {
    kernel::cpu::CpuId::current().as_u32() as usize
}

/// Two cache lines, as x86 fetches them in pairs.
#[repr(align(128))]
struct Padded<T>(T);

/// # Invariants
///
/// It holds `nr_cpu_ids()` initialised locks, which never move.
pub(crate) struct CpuLocks(KVVec<Padded<Opaque<bindings::spinlock_t>>>);

// SAFETY: Spinlocks are made to be shared.
unsafe impl Sync for CpuLocks {}

static LOCKS: Global<CpuLocks> = Global::new();

impl CpuLocks {
    /// # Safety
    ///
    /// As for [`Global::install`].
    pub(crate) unsafe fn install() -> Result<Installed<Self>> {
        let locks = array(nr_cpu_ids() as usize, || Padded(Opaque::uninit()))?;
        let (name, class) = (c"atomik_cpu".as_char_ptr(), static_lock_class!());
        for Padded(lock) in &locks {
            // SAFETY: `lock` is valid for writes and on the heap; the name and class are static.
            unsafe { bindings::__spin_lock_init(lock.get(), name, class.as_ptr()) };
        }
        // SAFETY: By the requirements.
        unsafe { LOCKS.install(Self(locks)) }
    }
}

/// A CPU's lock, held.
///
/// # Invariants
///
/// `lock` is the lock of CPU `index`, and this task holds it.
pub(crate) struct Cpu {
    index: usize,
    lock: *mut bindings::spinlock_t,
    _not_send: NotThreadSafe,
}

impl Cpu {
    #[inline(always)]
    fn lock(index: usize) -> Self {
        let lock = LOCKS.get().0[index].0.get();
        // SAFETY: By the invariant of `CpuLocks` the lock is initialised.
        unsafe { spin_lock(lock.cast()) };
        Self {
            index,
            lock,
            _not_send: NotThreadSafe,
        }
    }

    #[inline(always)]
    pub(crate) fn lock_current() -> Self {
        Self::lock(current_cpu())
    }

    /// Returns once each lock that is held now has been released.
    pub(super) fn wait_for_all() {
        for index in 0..nr_cpu_ids() as usize {
            drop(Self::lock(index));
        }
    }
}

impl Drop for Cpu {
    #[inline(always)]
    fn drop(&mut self) {
        // SAFETY: By the invariant this task holds the lock.
        unsafe { spin_unlock(self.lock.cast()) };
    }
}

/// # Invariants
///
/// Element `n` is only reached through a `&mut Cpu` whose `index` is `n`.
pub(crate) struct PerCpu<T>(KVVec<Padded<UnsafeCell<T>>>);

// SAFETY: By the invariant each value is under a lock, as in a `SpinLock<T>`.
unsafe impl<T: Send> Sync for PerCpu<T> {}

impl<T> engine::PerCpu<T> for PerCpu<T> {
    type Here = Cpu;

    fn new(mut fill: impl FnMut() -> T) -> engine::Result<Self> {
        let values = array(nr_cpu_ids() as usize, || Padded(UnsafeCell::new(fill())));
        Ok(Self(values.map_err(|AllocError| engine::Error::NoMemory)?))
    }

    #[inline(always)]
    fn with<R>(&self, cpu: usize, f: impl FnOnce(&mut T) -> R) -> R {
        self.with_local(&mut Cpu::lock(cpu), f)
    }

    #[inline(always)]
    fn with_local<R>(&self, here: &mut Cpu, f: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: `here` is this element's lock. It stays borrowed while `f` runs, so `f` cannot
        // use it to make a second reference.
        f(unsafe { &mut *self.0[here.index].0.get() })
    }
}
