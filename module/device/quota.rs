// SPDX-License-Identifier: GPL-2.0

//! What one user may own, and the account of what its tables' shards take.

use crate::{engine, sys::CHARGED};
use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

#[derive(Clone, Copy)]
pub(crate) struct Quota {
    pub(crate) tables: u32,
    pub(crate) contexts: u64,
    pub(crate) shard_contexts: u64,
}

/// How many more contexts the shards of one user's named tables may have. A private table has no
/// account.
#[derive(Clone, Default)]
pub(super) struct Account(Option<Arc<Atomic<i64>>>);

impl Account {
    pub(super) fn new(contexts: u64) -> Result<Self> {
        let left = Atomic::new(contexts.try_into().unwrap_or(i64::MAX));
        Ok(Self(Some(Arc::new(left, CHARGED)?)))
    }

    /// Returns what was left before.
    fn add(&self, contexts: i64) -> i64 {
        let left = self.0.as_ref();
        left.map_or(i64::MAX, |left| left.fetch_add(contexts, Relaxed))
    }
}

pub(super) struct Share(Account, i64);

impl engine::Quota for Account {
    type Share = Share;

    fn take(&self, contexts: u32) -> Option<Share> {
        let share = Share(self.clone(), contexts.into());
        (self.add(-share.1) >= share.1).then_some(share)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.add(self.1);
    }
}
