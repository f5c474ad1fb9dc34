// SPDX-License-Identifier: GPL-2.0

//! Values that live from the module's load to its unload.

use core::{cell::UnsafeCell, ptr};
use kernel::prelude::*;

/// A static that the module's `init` fills and its `exit` empties.
///
/// # Invariants
///
/// It is null or points to a live box, and is written only while nothing else uses it.
pub(crate) struct Global<T>(UnsafeCell<*mut T>);

// SAFETY: By the invariant no write races with a read. Readers share the `T`, and another thread
// may drop it.
unsafe impl<T: Send + Sync> Sync for Global<T> {}

/// Keeps a [`Global`] filled.
pub(crate) struct Installed<T: 'static>(&'static Global<T>);

impl<T> Global<T> {
    pub(crate) const fn new() -> Self {
        Self(UnsafeCell::new(ptr::null_mut()))
    }

    /// # Safety
    ///
    /// The static is empty. Nothing uses it during this call or while the result is dropped, and
    /// no reference from [`Global::get`] is used after that.
    pub(crate) unsafe fn install(&'static self, value: T) -> Result<Installed<T>> {
        let value = KBox::into_raw(KBox::new(value, GFP_KERNEL)?);
        // SAFETY: By the requirements nothing else uses it.
        unsafe { *self.0.get() = value };
        Ok(Installed(self))
    }

    /// # Panics
    ///
    /// If it is empty.
    #[inline(always)]
    pub(crate) fn get(&self) -> &T {
        // SAFETY: By the invariant; and the caller of `install` answers for the reference's life.
        unsafe { (*self.0.get()).as_ref() }.expect("used outside the module's life")
    }
}

impl<T> Drop for Installed<T> {
    fn drop(&mut self) {
        // SAFETY: `install` left a box here, and its caller promised that nothing else uses it now.
        drop(unsafe { KBox::from_raw(self.0 .0.get().replace(ptr::null_mut())) });
    }
}
