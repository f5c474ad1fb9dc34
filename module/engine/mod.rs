// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tables of XOR contexts with per-CPU shards and exact reads.
//!
//! The kernel module, the in-process backend and the loom model all compile these files; each
//! brings a [`Platform`]. `docs/architecture.md` has the argument for exactness.
//!
//! Three rules hold throughout. Nothing here can panic on a caller's input. Nothing allocates
//! while it holds a lock, so a caller who is short of memory delays only itself. Nothing waits
//! for userspace while it holds a lock.

mod base;
mod batch;
mod bits;
mod board;
mod bulk;
pub(crate) mod cover;
mod gate;
pub(crate) mod hash;
mod lanes;
mod list;
mod loan;
mod name;
mod platform;
mod shard;
mod shards;
mod span;
mod stamps;
mod table;
mod usage;
mod views;
mod waiters;

pub(crate) use super::uapi::{
    atomik_batch_op as Op, atomik_change as Change, atomik_context as Context,
    atomik_counts as Counts,
};
#[allow(unused_imports, reason = "for the lanes' owners")]
pub(crate) use lanes::Hint;
pub(crate) use name::Name;
pub(crate) use platform::{
    BoardMemory, Each, LaneMemory, Lock, PerCpu, Place, Platform, Quota, SharedWord, Signal, Word,
};
pub(crate) use span::Span;
pub(crate) use table::{Table, Ticket};
pub(crate) use views::Pace;
pub(crate) use waiters::{Condition, Event, Wait};

/// What GET_FEATURES reports.
pub(crate) const FEATURES: u64 = {
    use super::uapi::*;
    (ATOMIK_FEATURE_NAMED
        | ATOMIK_FEATURE_TRANSACT
        | ATOMIK_FEATURE_SNAPSHOT
        | ATOMIK_FEATURE_WAIT
        | ATOMIK_FEATURE_LANES
        | ATOMIK_FEATURE_VIEWS
        | ATOMIK_FEATURE_REPLICATED) as u64
};

/// Why a call failed. The table is as it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// A bad address, count, opcode or padding.
    Invalid,
    NoMemory,
    /// The operation is only for replicated tables, or only for the others.
    Replication,
    /// The EXPECT at `index` met the state `found`.
    Unexpected {
        index: u32,
        found: u64,
    },
    /// The epoch is not known, or more has changed since than the caller can take.
    Stale,
    /// The table has been removed, so nobody may wait on it.
    Removed,
    /// The user has as many waiters or lanes on this table as one may have.
    TooMany,
    /// The caller is being killed, and has not waited for the table's lock.
    #[allow(dead_code, reason = "only the kernel's lock gives up")]
    Killed,
}

pub(crate) type Result<T = ()> = core::result::Result<T, Error>;

/// The kernel's `unlikely()`.
#[inline(always)]
pub(crate) fn unlikely(condition: bool) -> bool {
    if condition {
        cold_path();
    }
    condition
}

/// Makes the other way the straight one in the code.
#[cold]
pub(crate) fn cold_path() {}

impl Counts {
    pub(crate) const ZERO: Self = Self {
        loads: 0,
        accums: 0,
        reads: 0,
        swaps: 0,
    };

    const ONE_READ: Self = Self {
        reads: 1,
        ..Self::ZERO
    };

    #[allow(dead_code, reason = "the module keeps its totals for each CPU")]
    pub(crate) fn add(&mut self, other: &Self) {
        self.loads = self.loads.wrapping_add(other.loads);
        self.accums = self.accums.wrapping_add(other.accums);
        self.reads = self.reads.wrapping_add(other.reads);
        self.swaps = self.swaps.wrapping_add(other.swaps);
    }
}
