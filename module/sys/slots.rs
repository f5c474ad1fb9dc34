// SPDX-License-Identifier: GPL-2.0

//! Small ids for shared objects, looked up with no write to a shared cache line.
//!
//! This is RCU's pattern with the CPU's lock as the read side. A removal waits for each CPU's lock
//! in place of a grace period, so it takes microseconds and its memory is free at once.

use super::{array, array_index_nospec, smp_mb, Caller, Cpu, Word, CHARGED};
use crate::engine::Word as _;
use core::marker::PhantomData;
use kernel::{
    new_mutex,
    prelude::*,
    sync::{Arc, ArcBorrow, Mutex},
};

/// Ids count from 1.
///
/// # Invariants
///
/// Each word is 0, or comes from `Arc::<T>::into_raw` and owns that reference. Words change only
/// under `writer`. A reference is given up only after each CPU's lock has been free since its word
/// was cleared.
pub(crate) struct Slots<T: 'static> {
    words: KVVec<Word>,
    writer: Pin<KBox<Mutex<()>>>,
    _owns: PhantomData<Arc<T>>,
}

impl<T> Slots<T> {
    pub(crate) fn new(ids: u32) -> Result<Self> {
        Ok(Self {
            words: array(ids as usize, || Word::new(0))?,
            writer: KBox::pin_init(new_mutex!(()), CHARGED)?,
            _owns: PhantomData,
        })
    }

    #[inline(always)]
    fn word(&self, id: u32) -> Result<&Word> {
        let (index, len) = (id.wrapping_sub(1) as usize, self.words.len());
        if index >= len {
            return Err(ENOENT);
        }
        self.words.get(array_index_nospec(index, len)).ok_or(ENOENT)
    }

    /// Runs `f` on the object, under this CPU's lock.
    #[inline(always)]
    pub(crate) fn with<R>(
        &self,
        id: u32,
        f: impl FnOnce(ArcBorrow<'_, T>, &mut Cpu) -> R,
    ) -> Result<R> {
        let word = self.word(id)?;
        let mut cpu = Cpu::lock_current();
        match word.load() {
            0 => Err(ENOENT),
            // SAFETY: By the invariant the reference lasts until `cpu` is released, after `f`.
            // The address dependency pairs with the barrier in `add`, as in `rcu_dereference`.
            raw => Ok(f(unsafe { ArcBorrow::from_raw(raw as *const T) }, &mut cpu)),
        }
    }

    #[inline(always)]
    pub(crate) fn get(&self, id: u32) -> Result<Arc<T>> {
        self.with(id, |object, _| object.into())
    }

    fn lowest_free(&self) -> Result<usize> {
        let _writer = self.writer.lock();
        self.first_zero().ok_or(ENOSPC)
    }

    fn first_zero(&self) -> Option<usize> {
        self.words.iter().position(|word| word.load() == 0)
    }

    /// Gives `object` the lowest free id, unless `report` or `commit` fails.
    ///
    /// `report` is told the id beforehand, with no lock held, and again if another thread takes
    /// that id meanwhile. What `commit` returns, such as a lock's guard, is kept until the id works.
    pub(crate) fn add<G>(
        &self,
        object: Arc<T>,
        mut report: impl FnMut(u32) -> Result,
        commit: impl FnOnce() -> Result<G>,
    ) -> Result {
        while !Caller::fatal_signal_pending() {
            let index = self.lowest_free()?;
            report(index as u32 + 1)?;
            let _writer = self.writer.lock();
            if self.first_zero() == Some(index) {
                let _guard = commit()?;
                smp_mb();
                self.words[index].store(Arc::into_raw(object) as u64);
                return Ok(());
            }
        }
        Err(EINTR)
    }

    pub(crate) fn remove(&self, id: u32) -> Result<Arc<T>> {
        let word = self.word(id)?;
        let writer = self.writer.lock();
        let raw = word.load();
        if raw == 0 {
            return Err(ENOENT);
        }
        word.store(0);
        drop(writer);
        Cpu::wait_for_all();
        // SAFETY: By the invariant the word owned this reference, and nobody borrows it now.
        Ok(unsafe { Arc::from_raw(raw as *const T) })
    }

    /// Takes out every object.
    pub(crate) fn clear(&mut self, mut f: impl FnMut(Arc<T>)) {
        for word in self.words.iter().filter(|word| word.load() != 0) {
            // SAFETY: By the invariant the word owns this reference; `&mut self` rules out a
            // borrower.
            f(unsafe { Arc::from_raw(word.load() as *const T) });
            word.store(0);
        }
    }
}

impl<T> Drop for Slots<T> {
    fn drop(&mut self) {
        self.clear(drop);
    }
}
