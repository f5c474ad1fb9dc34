// SPDX-License-Identifier: GPL-2.0

//! A short list under a mutex, which is held neither while an item is allocated nor while one is
//! dropped.

use crate::sys::CHARGED;
use kernel::{new_mutex, prelude::*, sync::Mutex};

struct Node<T> {
    item: T,
    next: Chain<T>,
}

struct Chain<T>(Option<KBox<Node<T>>>);

impl<T> Chain<T> {
    fn push(&mut self, mut node: KBox<Node<T>>) {
        node.next.0 = self.0.take();
        self.0 = Some(node);
    }

    fn pop(&mut self) -> Option<KBox<Node<T>>> {
        let mut node = self.0.take()?;
        self.0 = node.next.0.take();
        Some(node)
    }
}

impl<T> Drop for Chain<T> {
    /// In a loop, as recursion could run out of stack.
    fn drop(&mut self) {
        while self.pop().is_some() {}
    }
}

pub(super) struct Pile<T>(Pin<KBox<Mutex<Chain<T>>>>);

impl<T: Unpin> Pile<T> {
    pub(super) fn new() -> Result<Self> {
        KBox::pin_init(new_mutex!(Chain(None), "atomik_pile"), CHARGED).map(Self)
    }

    pub(super) fn push(&self, item: T) -> Result {
        let next = Chain(None);
        let node = KBox::new(Node { item, next }, CHARGED)?;
        self.0.lock().push(node);
        Ok(())
    }

    /// Takes out the items for which `wanted` holds.
    pub(super) fn take(&self, wanted: impl Fn(&T) -> bool) -> impl Iterator<Item = T> {
        let (mut chain, mut taken) = (self.0.lock(), Chain(None));
        let mut all = Chain(chain.0.take());
        while let Some(node) = all.pop() {
            match wanted(&node.item) {
                true => taken.push(node),
                false => chain.push(node),
            }
        }
        core::iter::from_fn(move || Some(KBox::into_inner(taken.pop()?).item))
    }

    pub(super) fn for_each(&self, mut f: impl FnMut(&T)) {
        let chain = self.0.lock();
        let mut next = &chain.0;
        while let Some(node) = next {
            f(&node.item);
            next = &node.next.0;
        }
    }
}
