// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine needs from its surroundings.

use super::{Event, Result};
use core::ops::DerefMut;

/// Memory, locks and barriers.
pub(crate) trait Platform: Sized + 'static {
    type Array<T>: DerefMut<Target = [T]> + Default;
    type Lock<T>: Lock<T>;
    type PerCpu<T>: PerCpu<T, Here = Self::Here>;
    /// What a caller shows to reach its own CPU's value in a [`PerCpu`].
    type Here;
    type Word: Word;
    type LaneMemory: LaneMemory;
    type Signal: Signal;

    /// Allocates `len` elements, which share no cache line with another array. A length of 0
    /// allocates nothing.
    fn array<T>(len: usize, fill: impl FnMut() -> T) -> Result<Self::Array<T>>;

    /// How many CPUs there can ever be, offline ones included.
    fn cpus() -> usize;

    /// The CPU that the caller ran on a moment ago; below [`Platform::cpus`].
    fn current_cpu() -> usize;

    fn random() -> u64;

    /// Returns `index`, which is below `len`, in a way that a mispredicted bounds check cannot
    /// turn into an index beyond it.
    fn clamp(index: usize, len: usize) -> usize;

    /// `slice.get_mut(index)` with [`Platform::clamp`], and still only one branch.
    fn element<T>(slice: &mut [T], index: usize) -> Option<&mut T>;

    /// A full memory barrier on this CPU.
    fn fence();

    /// A full memory barrier on this CPU and on each one that may be running a lane's owner.
    fn fence_everywhere();
}

/// A fair lock whose waiters may sleep.
pub(crate) trait Lock<T>: Sized {
    fn new(value: T) -> Result<Self>;
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> R;
}

/// A value for each CPU, each on cache lines of its own and under a lock of that CPU's.
pub(crate) trait PerCpu<T>: Sized {
    type Here;

    fn new(fill: impl FnMut() -> T) -> Result<Self>;

    /// Runs `f`, which must be short, on the value of `cpu`.
    fn with<R>(&self, cpu: usize, f: impl FnOnce(&mut T) -> R) -> R;

    /// Runs `f`, which must be short, on the caller's own value.
    fn with_local<R>(&self, here: &mut Self::Here, f: impl FnOnce(&mut T) -> R) -> R;
}

/// A shared `u64` whose loads and stores do not tear, and order nothing.
pub(crate) trait Word {
    fn new(value: u64) -> Self;
    fn load(&self) -> u64;
    fn store(&self, value: u64);
}

/// Memory shared with a lane's owner, who may write anything to it at any time.
pub(crate) trait LaneMemory {
    /// Reads the running XOR of the lane's `index`th context, once.
    fn word(&self, index: usize) -> u64;

    /// Stores the gate, which the engine never reads back.
    fn set_gate(&self, gate: u64);
}

/// How a waiter is woken. Both methods run under the table's lock.
pub(crate) trait Signal {
    fn raise(&self, event: Event);
    fn clear(&self);
}
