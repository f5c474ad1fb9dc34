// SPDX-License-Identifier: GPL-2.0

//! The module's counters, and the ioctls and sysfs files that describe it.

use super::{platform::Kernel, STATE};
use crate::{
    engine::{Counts, PerCpu as _, Platform as _},
    sys::{
        user, Attribute, Cpu,
        Value::{Number, Text},
    },
    uapi::*,
    VERSION,
};
use kernel::prelude::*;

#[derive(Default)]
pub(super) struct Counters {
    ops: Counts,
    checks: u64,
    unchanged_checks: u64,
    bytes_saved: u64,
}

impl Counters {
    fn add(&mut self, other: &Self) {
        self.ops.add(&other.ops);
        self.checks = self.checks.wrapping_add(other.checks);
        self.unchanged_checks = self.unchanged_checks.wrapping_add(other.unchanged_checks);
        self.bytes_saved = self.bytes_saved.wrapping_add(other.bytes_saved);
    }

    /// The sum over all CPUs. It never falls, but it is not of one instant.
    fn sum() -> Self {
        let mut sum = Self::default();
        for cpu in 0..Kernel::cpus() {
            STATE.get().counters.with(cpu, |counters| sum.add(counters));
        }
        sum
    }

    fn ops_total(&self) -> u64 {
        let Counts {
            loads,
            accums,
            reads,
            swaps,
        } = self.ops;
        loads
            .wrapping_add(accums)
            .wrapping_add(reads)
            .wrapping_add(swaps)
    }

    fn hit_percent(&self) -> u64 {
        self.unchanged_checks.saturating_mul(100) / self.checks.max(1)
    }
}

#[inline(always)]
pub(super) fn count_accums(cpu: &mut Cpu, count: usize) {
    STATE
        .get()
        .counters
        .with_local(cpu, |Counters { ops, .. }| {
            ops.accums = ops.accums.wrapping_add(count as u64);
        });
}

#[inline(always)]
pub(super) fn count(counts: &Counts) {
    let counters = &STATE.get().counters;
    counters.with_local(&mut Cpu::lock_current(), |counters| {
        counters.ops.add(counts)
    });
}

/// Counts an FP_CHECK, and the bytes that it found unchanged if all were.
pub(super) fn count_check(bytes_saved: Option<u64>) {
    let check = Counters {
        ops: Counts::ZERO,
        checks: 1,
        unchanged_checks: bytes_saved.is_some().into(),
        bytes_saved: bytes_saved.unwrap_or(0),
    };
    let counters = &STATE.get().counters;
    counters.with_local(&mut Cpu::lock_current(), |counters| counters.add(&check));
}

pub(super) fn info(argument: u64) -> Result {
    let sum = Counters::sum();
    let info = atomik_info {
        version: ATOMIK_VERSION,
        backend: 0,
        hw_banks: 0,
        fp_enabled: 1,
        ops_total: sum.ops_total(),
        fp_checks: sum.checks,
        fp_bytes_saved: sum.bytes_saved,
    };
    user::write(argument, &info)
}

pub(super) fn features(argument: u64) -> Result {
    let quota = STATE.get().registry.quota;
    let features = atomik_features {
        module_version: (VERSION[0] << 16) | (VERSION[1] << 8) | VERSION[2],
        quota_tables: quota.tables,
        quota_contexts: quota.contexts,
        features: u64::from(
            ATOMIK_FEATURE_NAMED
                | ATOMIK_FEATURE_TRANSACT
                | ATOMIK_FEATURE_SNAPSHOT
                | ATOMIK_FEATURE_WAIT
                | ATOMIK_FEATURE_LANES
                | ATOMIK_FEATURE_REPLICATED,
        ),
    };
    user::write(argument, &features)
}

pub(crate) static ATTRIBUTES: [Attribute; 11] = [
    // `ATOMIK_VERSION`, the interface's.
    Attribute::new(c"version", || Text(c"0.4.0")),
    Attribute::new(c"backend", || Text(c"software")),
    Attribute::new(c"ops_total", || Number(Counters::sum().ops_total())),
    Attribute::new(c"ops_load", || Number(Counters::sum().ops.loads)),
    Attribute::new(c"ops_accum", || Number(Counters::sum().ops.accums)),
    Attribute::new(c"ops_read", || Number(Counters::sum().ops.reads)),
    Attribute::new(c"ops_swap", || Number(Counters::sum().ops.swaps)),
    Attribute::new(c"fp_checks_total", || Number(Counters::sum().checks)),
    Attribute::new(c"fp_checks_unchanged", || {
        Number(Counters::sum().unchanged_checks)
    }),
    Attribute::new(c"fp_bytes_saved", || Number(Counters::sum().bytes_saved)),
    Attribute::new(c"fp_hit_rate", || Number(Counters::sum().hit_percent())),
];
