// SPDX-License-Identifier: GPL-2.0

//! `membarrier()` for other address spaces: a barrier on each CPU where one may be running.
//!
//! A CPU has at most one interrupt of ours on its way, and that one serves every caller who asked
//! before it arrived. No lock is taken, so a caller that is starved of CPU time delays no other.

use super::{array, smp_mb, Cpu, Global, Installed};
use crate::engine::Each;
use kernel::{
    bindings,
    cpu::nr_cpu_ids,
    mm::Mm,
    prelude::*,
    processor::cpu_relax,
    sync::atomic::{Acquire, Atomic, Full, Relaxed, Release},
    task::Task,
    types::Opaque,
};

/// # Invariants
///
/// Only whoever has changed `busy` from 0 to 1 touches `csd`, or hands it to the kernel.
#[repr(C, align(128))]
struct Target {
    csd: Opaque<bindings::call_single_data_t>,
    busy: Atomic<u32>,
    /// Each request with a lower number has had its barrier on this CPU.
    served: Atomic<u64>,
    /// The address of the address space that the last interrupt found there.
    found: Atomic<usize>,
}

pub(crate) struct Membarrier {
    targets: KVVec<Target>,
}

// SAFETY: By the invariant of `Target`, the one field that is no atomic has one user at a time.
unsafe impl Sync for Membarrier {}
// SAFETY: Nothing in it belongs to a thread.
unsafe impl Send for Membarrier {}

static MEMBARRIER: Global<Membarrier> = Global::new();

/// The number of the next request.
static REQUESTS: Atomic<u64> = Atomic::new(0);

fn active_mm() -> *mut bindings::mm_struct {
    // SAFETY: The current task is valid, and only it changes this field.
    unsafe { (*Task::current_raw()).active_mm }
}

/// `mm_cpumask()`
fn mm_cpumask(mm: *mut bindings::mm_struct) -> *mut bindings::cpumask {
    let offset = core::mem::offset_of!(bindings::mm_struct, flexible_array);
    mm.wrapping_byte_add(offset).cast()
}

/// The CPUs where `mm` may be running. On x86 a CPU joins `mm_cpumask` with a full barrier before
/// it runs `mm`. Other architectures promise nothing of that mask.
fn cpus(mm: &Mm) -> impl Iterator<Item = u32> + '_ {
    let in_mask = |cpu: u32| {
        // SAFETY: `mm` is alive, and its mask has `nr_cpu_ids` bits.
        unsafe { bindings::cpumask_test_cpu(cpu as c_int, mm_cpumask(mm.as_raw())) }
    };
    (0..nr_cpu_ids()).filter(move |&cpu| !cfg!(CONFIG_X86) || in_mask(cpu))
}

/// x86 leaves a CPU in the mask until a TLB flush finds it running something else. This does what
/// `flush_tlb_func()` then does: a CPU that comes back joins again, and catches up on flushes.
///
/// # Safety
///
/// `mm` is alive, and interrupts are off.
unsafe extern "C" fn leave_mask(mm: *mut c_void) {
    if active_mm() != mm.cast() {
        let cpu = super::current_cpu() as c_int;
        // SAFETY: By the requirements this CPU cannot switch to `mm` meanwhile.
        unsafe { bindings::cpumask_clear_cpu(cpu, mm_cpumask(mm.cast())) };
    }
}

impl Target {
    /// The barrier, on this CPU or for one that is offline. The caller has set `busy`.
    fn serve(&self) {
        let requests = REQUESTS.load(Relaxed);
        smp_mb();
        self.found.store(active_mm() as usize, Relaxed);
        self.served.store(requests, Release);
        self.busy.store(0, Release);
    }

    /// # Safety
    ///
    /// `target` is a live `Target`.
    unsafe extern "C" fn interrupt(target: *mut c_void) {
        // SAFETY: By the requirements.
        unsafe { &*target.cast::<Self>() }.serve();
    }

    /// Returns whether `request` has been served, and else sees to it that an interrupt is coming.
    fn ask(&self, cpu: u32, request: u64) -> bool {
        if self.served.load(Acquire) > request {
            return true;
        }
        if self.busy.load(Relaxed) != 0 {
            return false;
        }
        // Others spin while `busy` is set, so this task must not be preempted.
        let _pinned = Cpu::lock_current();
        if self.busy.cmpxchg(0, 1, Full).is_ok() {
            let csd = self.csd.get();
            // SAFETY: By the invariant `csd` is ours, and the kernel is done with it before it
            // calls the function. The target lasts until `Membarrier` is dropped, which waits.
            let status = unsafe {
                (*csd).func = Some(Self::interrupt);
                (*csd).info = core::ptr::from_ref(self).cast_mut().cast();
                bindings::smp_call_function_single_async(cpu as c_int, csd)
            };
            if status != 0 {
                self.serve();
            }
        }
        false
    }
}

impl Membarrier {
    /// # Safety
    ///
    /// As for [`Global::install`].
    pub(crate) unsafe fn install() -> Result<Installed<Self>> {
        let targets = array(nr_cpu_ids() as usize, || Target {
            csd: Opaque::zeroed(),
            busy: Atomic::new(0),
            served: Atomic::new(0),
            found: Atomic::new(0),
        })?;
        // SAFETY: By the requirements.
        unsafe { MEMBARRIER.install(Self { targets }) }
    }
}

impl Drop for Membarrier {
    /// A CPU that left a mask after it was asked has not been waited for.
    fn drop(&mut self) {
        for target in &self.targets {
            while target.busy.load(Acquire) != 0 {
                cpu_relax();
            }
        }
    }
}

/// Makes this CPU, and each where one of some address spaces may be running, pass a full barrier.
/// The caller must be able to sleep.
pub(crate) fn membarrier(for_each_mm: Each<'_, Mm>) {
    kernel::task::might_sleep();
    let targets = &MEMBARRIER.get().targets;
    let request = REQUESTS.fetch_add(1, Full);
    // A task that leaves this CPU or comes to it passes a barrier in the scheduler.
    let here = super::current_cpu() as u32;
    for_each_mm(&|mm| {
        for cpu in cpus(mm).filter(|&cpu| cpu != here) {
            targets[cpu as usize].ask(cpu, request);
        }
    });
    for_each_mm(&|mm| {
        for cpu in cpus(mm).filter(|&cpu| cpu != here) {
            let target = &targets[cpu as usize];
            while !target.ask(cpu, request) {
                cpu_relax();
            }
            if cfg!(CONFIG_X86) && target.found.load(Relaxed) != mm.as_raw() as usize {
                let mm = mm.as_raw().cast();
                #[allow(clippy::useless_conversion, reason = "`wait` is an `int` in 7.0")]
                // SAFETY: This waits for the function, which runs with interrupts off; and the
                // module never turns them off itself.
                unsafe {
                    bindings::smp_call_function_single(
                        cpu as c_int,
                        Some(leave_mask),
                        mm,
                        true.into(),
                    )
                };
            }
        }
    });
    smp_mb();
}

/// Whether any task still uses `mm`. If none does, none ever will.
pub(crate) fn has_users(mm: &Mm) -> bool {
    // SAFETY: `mm` is alive, and this is `atomic_read()`.
    unsafe { (&raw const (*mm.as_raw()).__bindgen_anon_1.mm_users.counter).read_volatile() != 0 }
}
