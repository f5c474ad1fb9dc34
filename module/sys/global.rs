// SPDX-License-Identifier: GPL-2.0

//! Values that live from the module's load to its unload.

use core::{cell::UnsafeCell, ptr};
use kernel::prelude::*;

/// A static that the module's `init` fills and its `exit` empties.
///
/// # Invariants
///
/// It is written only while no other code of the module can run: `Atomik` installs each before it
/// registers the node and the sysfs files, and drops each after they are gone. Every other way in
/// is a file, which holds a reference to the module.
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

    /// For the module's `init` alone.
    pub(crate) fn install(&'static self, value: T) -> Result<Installed<T>> {
        let value = KBox::into_raw(KBox::new(value, GFP_KERNEL)?);
        // SAFETY: By the invariant nothing else runs yet.
        unsafe { *self.0.get() = value };
        Ok(Installed(self))
    }

    #[inline(always)]
    pub(crate) fn get(&self) -> &T {
        // SAFETY: By the invariant the caller runs between `install` and the drop of `Installed`,
        // when this points to a live box.
        unsafe { &**self.0.get() }
    }
}

impl<T> Drop for Installed<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant nothing else runs any more, and `install` left a box here.
        drop(unsafe { KBox::from_raw(self.0 .0.get().replace(ptr::null_mut())) });
    }
}
