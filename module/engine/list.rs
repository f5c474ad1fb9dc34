// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An unordered list whose room is allocated apart from its use, and so outside any lock.

use super::{Platform, Result};

pub(super) struct List<P: Platform, T> {
    /// Invariant: exactly the first `len` are `Some`.
    slots: P::Array<Option<T>>,
    len: usize,
}

impl<P: Platform, T> List<P, T> {
    pub(super) fn with_room(room: usize) -> Result<Self> {
        Ok(Self {
            slots: P::array(room, || None)?,
            len: 0,
        })
    }

    #[inline(always)]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    pub(super) fn is_full(&self) -> bool {
        self.len == self.slots.len()
    }

    /// Moves into `spare`, an empty list, if that is roomier; and leaves it the old room.
    pub(super) fn grow_into(&mut self, spare: &mut Self) {
        if spare.slots.len() > self.slots.len() {
            for (old, new) in self.slots.iter_mut().zip(spare.slots.iter_mut()) {
                *new = old.take();
            }
            core::mem::swap(&mut self.slots, &mut spare.slots);
        }
    }

    /// The caller has made sure that the list is not full.
    pub(super) fn push(&mut self, item: T) {
        if let Some(slot) = self.slots.get_mut(self.len) {
            *slot = Some(item);
            self.len += 1;
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().map_while(Option::as_ref)
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.slots.iter_mut().map_while(Option::as_mut)
    }

    /// Takes out the first item for which `wanted` holds.
    pub(super) fn remove(&mut self, wanted: impl Fn(&T) -> bool) -> Option<T> {
        let index = self.iter().position(wanted)?;
        self.remove_at(index)
    }

    /// Visits each item once, and drops those for which `keep` says no.
    #[inline(always)]
    pub(super) fn retain(&mut self, mut keep: impl FnMut(&mut T) -> bool) {
        let mut index = 0;
        while let Some(Some(item)) = self.slots.get_mut(index) {
            if keep(item) {
                index += 1;
            } else {
                self.remove_at(index);
            }
        }
    }

    #[inline(never)]
    fn remove_at(&mut self, index: usize) -> Option<T> {
        self.len -= 1;
        self.slots.swap(index, self.len);
        self.slots[self.len].take()
    }
}
