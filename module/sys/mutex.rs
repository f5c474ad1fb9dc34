// SPDX-License-Identifier: GPL-2.0

//! The tables' locks, for which nobody waits who is being killed.

use super::{smp_mb, Caller, CHARGED};
use crate::engine;
use kernel::{
    bindings, new_mutex,
    prelude::*,
    sync::{lock::Guard, Mutex, MutexGuard},
};

/// `mutex_lock_killable()`. An exiting task has used up its fatal signal, and a kernel thread that
/// releases a file for someone never gets one, so those do not wait at all.
#[cold]
fn lock_killable<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    if !Caller::can_be_killed() {
        return None;
    }
    // `Lock` is `repr(C)`, and begins with its `struct mutex`.
    let raw = core::ptr::from_ref(mutex).cast_mut().cast();
    // SAFETY: `raw` is an initialised mutex. The guard is made only if this task now holds it.
    unsafe {
        #[cfg(CONFIG_DEBUG_LOCK_ALLOC)]
        let status = bindings::_mutex_lock_killable(raw, 0, core::ptr::null_mut());
        #[cfg(not(CONFIG_DEBUG_LOCK_ALLOC))]
        let status = bindings::mutex_lock_killable(raw);
        (status == 0).then(|| Guard::new(mutex, ()))
    }
}

/// All locks made here are of one lockdep class.
impl<T> engine::Lock<T> for Pin<KBox<Mutex<T>>> {
    fn new(value: T) -> engine::Result<Self> {
        KBox::pin_init(new_mutex!(value, "atomik_table"), CHARGED)
            .map_err(|_| engine::Error::NoMemory)
    }

    #[inline(always)]
    fn with<R>(&self, f: impl FnOnce(&mut T) -> R) -> engine::Result<R> {
        // Lockdep learns no order from a `trylock`.
        let quick = (!cfg!(CONFIG_DEBUG_LOCK_ALLOC) || !Caller::can_be_killed())
            .then(|| self.try_lock())
            .flatten();
        let guard = quick.or_else(|| lock_killable(self));
        let mut guard = guard.ok_or(engine::Error::Killed)?;
        // SAFETY: The value came by move and is never used as pinned.
        let result = f(unsafe { guard.as_mut().get_unchecked_mut() });
        drop(guard);
        // On x86, `mutex_unlock()` is a locked instruction.
        if !cfg!(CONFIG_X86) {
            smp_mb();
        }
        Ok(result)
    }
}
