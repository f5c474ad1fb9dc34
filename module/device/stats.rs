// SPDX-License-Identifier: GPL-2.0

//! The module's counters, and the ioctls and sysfs files that describe it.

use super::{platform::Kernel, STATE};
use crate::{
    engine::{Counts, PerCpu as _, Platform as _, Word as _, FEATURES},
    sys::{
        self, user, Attribute, Cpu,
        Value::{Number, Text},
        Word,
    },
    uapi::*,
    VERSION,
};
use kernel::prelude::*;
use Counter::*;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Counter {
    Loads,
    Accums,
    Reads,
    Swaps,
    Checks,
    UnchangedChecks,
    BytesSaved,
}

/// One CPU's counters.
#[repr(align(128))]
struct Line([Word; BytesSaved as usize + 1]);

pub(super) struct Counters {
    lines: KVVec<Line>,
    /// ACCUMs that went to shards. Their callers hold the CPU's lock, and need no atomic.
    shard_accums: sys::PerCpu<u64>,
}

impl Counters {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            lines: sys::array(Kernel::cpus(), || {
                Line(core::array::from_fn(|_| Word::new(0)))
            })?,
            shard_accums: sys::PerCpu::new(|| 0)?,
        })
    }
}

/// The sum over all CPUs. It never falls, but it is not of one instant.
fn sum(counter: Counter) -> u64 {
    let Counters {
        lines,
        shard_accums,
    } = &STATE.get().counters;
    lines
        .iter()
        .enumerate()
        .fold(0, |sum: u64, (cpu, Line(line))| {
            let more = if counter == Accums {
                shard_accums.with(cpu, |count| *count)
            } else {
                0
            };
            sum.wrapping_add(line[counter as usize].load())
                .wrapping_add(more)
        })
}

fn ops_total() -> u64 {
    [Loads, Accums, Reads, Swaps]
        .map(sum)
        .into_iter()
        .fold(0, u64::wrapping_add)
}

fn hit_percent() -> u64 {
    // In this order, so that checks made meanwhile cannot take it past 100.
    sum(UnchangedChecks).saturating_mul(100) / sum(Checks).max(1)
}

#[inline(always)]
pub(super) fn add(counter: Counter, amount: u64) {
    if amount != 0 {
        STATE.get().counters.lines[Kernel::current_cpu()].0[counter as usize].add(amount);
    }
}

#[inline(always)]
pub(super) fn count_accums(cpu: &mut Cpu, count: usize) {
    let accums = &STATE.get().counters.shard_accums;
    accums.with_local(cpu, |accums| *accums = accums.wrapping_add(count as u64));
}

pub(super) fn count(counts: &Counts) {
    add(Loads, counts.loads);
    add(Accums, counts.accums);
    add(Reads, counts.reads);
    add(Swaps, counts.swaps);
}

/// Counts an FP_CHECK, and the bytes that it found unchanged if all were.
pub(super) fn count_check(bytes_saved: Option<u64>) {
    add(Checks, 1);
    add(UnchangedChecks, bytes_saved.is_some().into());
    add(BytesSaved, bytes_saved.unwrap_or(0));
}

pub(super) fn info(argument: u64) -> Result {
    let info = atomik_info {
        version: ATOMIK_VERSION,
        backend: 0,
        hw_banks: 0,
        fp_enabled: 1,
        ops_total: ops_total(),
        fp_checks: sum(Checks),
        fp_bytes_saved: sum(BytesSaved),
    };
    user::write(argument, &info)
}

pub(super) fn features(argument: u64) -> Result {
    let quota = STATE.get().registry.quota;
    let features = atomik_features {
        module_version: (VERSION[0] << 16) | (VERSION[1] << 8) | VERSION[2],
        quota_tables: quota.tables,
        quota_contexts: quota.contexts,
        features: FEATURES,
    };
    user::write(argument, &features)
}

pub(crate) static ATTRIBUTES: [Attribute; 11] = [
    // `ATOMIK_VERSION`, the interface's.
    Attribute::new(c"version", || Text(c"0.4.0")),
    Attribute::new(c"backend", || Text(c"software")),
    Attribute::new(c"ops_total", || Number(ops_total())),
    Attribute::new(c"ops_load", || Number(sum(Loads))),
    Attribute::new(c"ops_accum", || Number(sum(Accums))),
    Attribute::new(c"ops_read", || Number(sum(Reads))),
    Attribute::new(c"ops_swap", || Number(sum(Swaps))),
    Attribute::new(c"fp_checks_total", || Number(sum(Checks))),
    Attribute::new(c"fp_checks_unchanged", || Number(sum(UnchangedChecks))),
    Attribute::new(c"fp_bytes_saved", || Number(sum(BytesSaved))),
    Attribute::new(c"fp_hit_rate", || Number(hit_percent())),
];
