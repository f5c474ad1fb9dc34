// SPDX-License-Identifier: GPL-2.0

//! The device: open files, the ioctls, names and permissions.
//!
//! Locks nest in this order: an open file's `Slots`, the registry; and a table's lock, a
//! lane's `Pile` of owners, a CPU's lock. None is held across a copy from or to userspace.

mod batch;
mod board;
mod bulk;
mod fingerprint;
mod handle;
mod lane;
mod named;
mod open_file;
mod pile;
mod platform;
mod quota;
mod registry;
mod single;
mod stats;
mod view;
mod wait;

pub(crate) use open_file::OpenFile;
pub(crate) use quota::Quota;
pub(crate) use stats::ATTRIBUTES;

use crate::{engine::PerCpu as _, sys};
use kernel::prelude::*;

/// What all open files share.
pub(crate) struct State {
    counters: stats::Counters,
    batch_buffers: sys::PerCpu<Option<batch::Buffer>>,
    registry: registry::Registry,
    /// Random, and never shown, so that no change can be chosen to keep a page's hash.
    fingerprint_key: KVVec<u64>,
}

pub(crate) static STATE: sys::Global<State> = sys::Global::new();

impl State {
    pub(crate) fn new(quota: Quota) -> Result<Self> {
        Ok(Self {
            counters: stats::Counters::new()?,
            batch_buffers: sys::PerCpu::new(|| None)?,
            registry: registry::Registry::new(quota)?,
            fingerprint_key: sys::array(fingerprint::KEY_WORDS, sys::get_random_u64)?,
        })
    }
}

/// Fails with `EINVAL` unless `valid`.
fn require(valid: bool) -> Result {
    valid.then_some(()).ok_or(EINVAL)
}
