// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A table's statistics, which anyone can read without its lock.

use super::super::uapi::{atomik_table_info, ATOMIK_TABLE_REMOVED, ATOMIK_TABLE_REPLICATED};
use super::{table::Core, Counts, PerCpu, Platform, Result, Table, Word};

const LOADS: usize = 0;
const ACCUMS: usize = 1;
const READS: usize = 2;
const SWAPS: usize = 3;
const SHARDS: usize = 4;
const LANES: usize = 5;
const WAITERS: usize = 6;
const BYTES: usize = 7;

/// Written only under the table's lock. An array, so that it shares no cache line with the gate.
pub(super) struct Usage<P: Platform>(P::Array<P::Figure>);

impl<P: Platform> Usage<P> {
    pub(super) fn new(core: &Core<P>) -> Result<Self> {
        let usage = Self(P::array(BYTES + 1, || Word::new(0))?);
        usage.measure(core);
        Ok(usage)
    }

    #[inline(always)]
    fn add(&self, index: usize, amount: u64) {
        if let Some(word) = self.0.get(index).filter(|_| amount != 0) {
            word.store(word.load().wrapping_add(amount));
        }
    }

    /// Counts operations that went to neither a shard nor a loan.
    #[inline(always)]
    pub(super) fn count(&self, counts: &Counts) {
        self.add(LOADS, counts.loads);
        self.add(ACCUMS, counts.accums);
        self.add(READS, counts.reads);
        self.add(SWAPS, counts.swaps);
    }

    pub(super) fn measure(&self, core: &Core<P>) {
        let shards = core.shards.bytes(core.base.contexts.len());
        for (index, value) in [
            (SHARDS, core.shards.len()),
            (LANES, core.lanes.len()),
            (WAITERS, core.waiters.len()),
            (BYTES, core.base.bytes() + shards + core.lanes.bytes()),
        ] {
            self.0[index].store(value as u64);
        }
    }
}

impl<P: Platform> Table<P> {
    /// What anyone may know of the table, without a name or an owner.
    pub(crate) fn outline(&self) -> atomik_table_info {
        atomik_table_info {
            instance: self.instance(),
            num_contexts: self.len,
            flags: u32::from(self.replicated) * ATOMIK_TABLE_REPLICATED,
            ..Default::default()
        }
    }

    /// The outline, and how the table is being used. This waits for nobody.
    pub(crate) fn usage(&self) -> atomik_table_info {
        let (outline, figure) = (self.outline(), |index: usize| self.usage.0[index].load());
        let mut counts = Counts {
            loads: figure(LOADS),
            accums: figure(ACCUMS),
            reads: figure(READS),
            swaps: figure(SWAPS),
        };
        for cpu in 0..P::cpus() {
            self.slots.with(cpu, |shard| {
                counts.accums = counts.accums.wrapping_add(shard.writes);
                counts.reads = counts.reads.wrapping_add(shard.loan.reads());
            });
        }
        atomik_table_info {
            flags: outline.flags | (u32::from(self.is_removed()) * ATOMIK_TABLE_REMOVED),
            shards: figure(SHARDS) as u32,
            lanes: figure(LANES) as u32,
            waiters: figure(WAITERS) as u32,
            memory_bytes: figure(BYTES),
            counts,
            ..outline
        }
    }
}
