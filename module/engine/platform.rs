// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the engine needs from its surroundings.

use super::super::uapi::ATOMIK_BELLS;
use super::{Event, Result, Span};
use core::ops::DerefMut;

/// Memory, locks and barriers.
pub(crate) trait Platform: Sized + 'static {
    type Array<T>: DerefMut<Target = [T]> + Default;
    type Lock<T>: Lock<T>;
    type PerCpu<T>: PerCpu<T, Here = Self::Here>;
    /// What a caller shows to reach its own CPU's value in a [`PerCpu`].
    type Here;
    type Word: Word;
    /// A word that holds a statistic, on which nothing else depends.
    type Figure: Word;
    type LaneMemory: LaneMemory;
    type BoardMemory: BoardMemory;
    type Signal: Signal;
    type Quota: Quota;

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

    /// A full memory barrier on this CPU and on each that may be running an owner of `lanes`.
    fn fence_owners(lanes: Each<'_, Self::LaneMemory>);
}

/// Calls its argument with each of some values. An iterator's type would make the names of the
/// kernel's symbols too long.
pub(crate) type Each<'a, T> = &'a dyn Fn(&dyn Fn(&T));

/// A fair lock whose waiters may sleep.
pub(crate) trait Lock<T>: Sized {
    fn new(value: T) -> Result<Self>;

    /// Fails, with [`Error::Killed`](super::Error::Killed), only if the lock is held and the
    /// caller must not wait. Where that can happen, releasing the lock is a full barrier.
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> Result<R>;
}

/// What a table's shards count against. The default has no limit.
pub(crate) trait Quota: Default {
    /// Gives back what was taken when it is dropped.
    type Share;

    fn take(&self, contexts: u32) -> Option<Self::Share>;
}

impl Quota for () {
    type Share = ();

    fn take(&self, _contexts: u32) -> Option<()> {
        Some(())
    }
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

    /// Stores another word of an adaptive lane's header, with release ordering.
    fn set_hint(&self, index: usize, value: u64);

    /// Whether the lane is being closed. Only needed where [`Lock::with`] can fail.
    fn is_abandoned(&self) -> bool {
        false
    }
}

/// A word of a table's board.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Bell(usize),
    Seq(u32),
    Rest(u32),
    Common(u32),
}

impl Place {
    pub(crate) fn bell(span: Span) -> Self {
        Self::Bell((span.addresses().end % ATOMIK_BELLS) as usize)
    }

    /// The bytes of the board's two parts, as far as `contexts` reach: the bells and the cells,
    /// which only the engine can write, and the common words.
    pub(crate) fn sizes(contexts: u32) -> [usize; 2] {
        [Self::Seq(contexts), Self::Common(contexts)].map(|end| end.locate().1 * size_of::<u64>())
    }

    /// Its part, and its index among that part's words.
    #[inline(always)]
    pub(crate) fn locate(self) -> (usize, usize) {
        match self {
            Self::Bell(index) => (0, index),
            Self::Seq(addr) => (0, ATOMIK_BELLS as usize + 2 * addr as usize),
            Self::Rest(addr) => (0, ATOMIK_BELLS as usize + 2 * addr as usize + 1),
            Self::Common(addr) => (1, addr as usize),
        }
    }
}

/// Memory shared with views and adaptive lanes.
pub(crate) trait BoardMemory {
    type Word: SharedWord;

    fn word(&self, place: Place) -> Option<&Self::Word>;
}

/// A `u64` whose accesses have these orderings; an exchange has both.
pub(crate) trait SharedWord {
    fn acquire(&self) -> u64;
    fn release(&self, value: u64);
    fn exchange(&self, value: u64) -> u64;
}

/// How a waiter is woken. The methods run under the table's lock.
pub(crate) trait Signal {
    fn raise(&self, event: Event);
    fn clear(&self);

    /// Whether the waiter is being cancelled. Only needed where [`Lock::with`] can fail.
    fn is_abandoned(&self) -> bool {
        false
    }
}
