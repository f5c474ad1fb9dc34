//! What the packages for C and Python need besides the public interface. It may change.

use crate::{Lane, View};
use nix::libc;
use std::{
    mem::ManuallyDrop,
    sync::{
        atomic::{AtomicUsize, Ordering::Relaxed},
        Once,
    },
};

/// Rises in the child at each `fork` after the first [`Unforked`] was made.
pub static FORKS: AtomicUsize = AtomicUsize::new(0);

/// A value that a child of `fork` can neither use nor drop.
///
/// The child lacks the memory of its parent's lanes, has only a copy of in-process tables, and
/// would write to another table if the parent closed one and opened the next under the same id.
pub struct Unforked<T> {
    value: ManuallyDrop<T>,
    forks: usize,
}

impl<T> Unforked<T> {
    /// Binds `value` to this process.
    pub fn new(value: T) -> Self {
        extern "C" fn in_child() {
            FORKS.fetch_add(1, Relaxed);
        }
        static HANDLER: Once = Once::new();
        HANDLER.call_once(|| {
            // SAFETY: The handler only adds to an atomic.
            let status = unsafe { libc::pthread_atfork(None, None, Some(in_child)) };
            assert_eq!(status, 0, "there is no memory for a handler of fork");
        });
        Self {
            value: ManuallyDrop::new(value),
            forks: FORKS.load(Relaxed),
        }
    }

    /// The value, unless this is a child.
    #[inline]
    pub fn get(&self) -> Option<&T> {
        (self.forks == FORKS.load(Relaxed)).then_some(&self.value)
    }
}

impl<T> Drop for Unforked<T> {
    fn drop(&mut self) {
        if self.get().is_some() {
            // SAFETY: Nothing uses the value after this.
            unsafe { ManuallyDrop::drop(&mut self.value) }
        }
    }
}

/// The lane's gate and its first word, which stay in place until it is dropped.
pub fn lane_memory(lane: &Lane) -> (*const u64, *mut u64) {
    let (gate, words) = (lane.mapping.gate(), lane.mapping.words());
    (gate.as_ptr(), words.as_ptr().cast_mut().cast())
}

/// The view's first cell and its first common word, which stay in place until it is dropped.
pub fn view_memory(view: &View) -> (*const u64, *const u64) {
    let cell = view.window.cell(view.range().start);
    let cell = cell.expect("a view is not empty");
    (cell.seq.as_ptr(), cell.common.as_ptr())
}
