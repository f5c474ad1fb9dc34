// SPDX-License-Identifier: GPL-2.0

//! Shared words, barriers and speculation.

use crate::engine;
use core::{arch::asm, cell::UnsafeCell};
use kernel::{
    bindings,
    sync::atomic::{Acquire, Atomic, Full, Release},
};

/// A word under `READ_ONCE` and `WRITE_ONCE`.
///
/// `Atomic<u64>` with `Relaxed` means the same, but each use of it is a call into a C helper
/// unless the kernel has `CONFIG_RUST_INLINE_HELPERS`, and this is on the path of every ACCUM.
#[repr(transparent)]
pub(crate) struct Word(UnsafeCell<u64>);

// SAFETY: Each access is a volatile one of an aligned machine word, which the kernel's memory
// model takes as atomic.
unsafe impl Sync for Word {}

impl engine::Word for Word {
    fn new(value: u64) -> Self {
        Self(UnsafeCell::new(value))
    }

    #[inline(always)]
    fn load(&self) -> u64 {
        // SAFETY: The pointer comes from a reference; for races, see `Sync` above.
        unsafe { self.0.get().read_volatile() }
    }

    #[inline(always)]
    fn store(&self, value: u64) {
        // SAFETY: As in `load`.
        unsafe { self.0.get().write_volatile(value) }
    }
}

impl Word {
    /// `atomic64_add()`, for which `Atomic` calls a C helper.
    #[inline(always)]
    pub(crate) fn add(&self, amount: u64) {
        // SAFETY: The pointer comes from a reference, and this is `arch_atomic64_add()`.
        #[cfg(target_arch = "x86_64")]
        unsafe {
            asm!("lock add qword ptr [{}], {}", in(reg) self.0.get(), in(reg) amount,
                options(nostack));
        }
        #[cfg(not(target_arch = "x86_64"))]
        self.atomic().add(amount, kernel::sync::atomic::Relaxed);
    }

    fn atomic(&self) -> &Atomic<u64> {
        // SAFETY: The pointer comes from a reference, and each other access is atomic too.
        unsafe { Atomic::from_ptr(self.0.get()) }
    }
}

impl engine::SharedWord for Word {
    fn acquire(&self) -> u64 {
        self.atomic().load(Acquire)
    }

    fn release(&self, value: u64) {
        self.atomic().store(value, Release);
    }

    fn exchange(&self, value: u64) -> u64 {
        self.atomic().xchg(value, Full)
    }
}

pub(crate) fn smp_mb() {
    // SAFETY: A barrier has no preconditions.
    unsafe { bindings::smp_mb() };
}

/// `index` if it is below `len`, and else 0, with no branch.
#[inline(always)]
pub(crate) fn array_index_nospec(index: usize, len: usize) -> usize {
    let mask: usize;
    // SAFETY: Arithmetic on registers.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        asm!("cmp {}, {}", "sbb {mask}, {mask}", in(reg) index, in(reg) len,
            mask = lateout(reg) mask, options(pure, nomem, nostack));
    }
    // SAFETY: Arithmetic on registers; `hint #20` is CSDB.
    #[cfg(target_arch = "aarch64")]
    unsafe {
        asm!("cmp {}, {}", "csetm {}, lo", "hint #20", in(reg) index, in(reg) len,
            lateout(reg) mask, options(nomem, nostack));
    }
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    {
        let mut hidden = index;
        // SAFETY: No instruction; it hides from the compiler that the index is in bounds.
        unsafe { asm!("/* {} */", inout(reg) hidden, options(pure, nomem, nostack)) };
        mask = ((hidden.wrapping_sub(len) & !hidden) as isize >> (usize::BITS - 1)) as usize;
    }
    index & mask
}

/// `slice.get_mut(index)`, safe from speculation. The compiler cannot see that a clamped index is
/// in bounds, and would check it again.
#[inline(always)]
pub(crate) fn element<T>(slice: &mut [T], index: usize) -> Option<&mut T> {
    let len = slice.len();
    // SAFETY: `array_index_nospec` returns `index`, which is below `len`.
    (index < len).then(|| unsafe { slice.get_unchecked_mut(array_index_nospec(index, len)) })
}
