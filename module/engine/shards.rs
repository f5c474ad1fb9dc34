// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The reader's side of a table's shards: which are in use, and collecting from them.

use super::{base::Base, list::List, shard::Shard, table::Scope, PerCpu, Platform, Result};
use core::mem;

pub(super) type Slots<P> = <P as Platform>::PerCpu<Shard<P>>;

/// After a shard could not be allocated, this many writes go by before the next try.
const RETRY_AFTER: u32 = 1024;

/// The fewest visits without a write after which a shard is freed. A larger shard costs more to
/// allocate again, so it gets as many visits as it has cache lines.
const IDLE_VISITS: usize = 1024;

/// A CPU that has a shard.
struct Seat {
    cpu: usize,
    /// The shard's `writes` at the last visit, and for how many visits it has been that.
    writes: u64,
    idle: usize,
}

impl Seat {
    #[inline(always)]
    fn visit(&mut self, writes: u64) {
        self.idle = if writes == self.writes {
            self.idle + 1
        } else {
            0
        };
        self.writes = writes;
    }

    /// Empties the shard, and frees it if it has been idle for `patience` visits. Returns whether
    /// it is still there.
    #[inline(never)]
    fn drain<P: Platform>(
        &mut self,
        slots: &Slots<P>,
        base: &mut Base<P>,
        patience: usize,
    ) -> bool {
        // It is drained outside its CPU's lock, which is thus never held for long. A writer who
        // finds it gone queues for the table's lock.
        let mut shard = slots.with(self.cpu, mem::take);
        self.visit(shard.writes);
        shard.drain(|addr, delta| base.accum(addr, delta));
        if self.idle < patience {
            slots.with(self.cpu, |slot| mem::swap(slot, &mut shard));
        }
        self.idle < patience
    }
}

pub(super) struct Shards<P: Platform> {
    /// Invariant: while the table's lock is free, exactly the CPUs with a real shard.
    seats: List<P, Seat>,
    retry_in: u32,
    /// The ACCUMs that freed shards took.
    retired_writes: u64,
}

impl<P: Platform> Shards<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            seats: List::with_room(P::cpus())?,
            retry_in: 0,
            retired_writes: 0,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.seats.len()
    }

    /// Whether a writer on `cpu` should go and allocate a shard.
    pub(super) fn wanted(&mut self, cpu: usize) -> bool {
        self.retry_in = self.retry_in.saturating_sub(1);
        self.retry_in == 0 && !self.seated(cpu)
    }

    fn seated(&self, cpu: usize) -> bool {
        self.seats.iter().any(|seat| seat.cpu == cpu)
    }

    /// Gives `cpu` the new `shard` unless it has one by now. `None` is a failed allocation.
    pub(super) fn install(&mut self, slots: &Slots<P>, cpu: usize, shard: &mut Option<Shard<P>>) {
        let Some(shard) = shard else {
            self.retry_in = RETRY_AFTER;
            return;
        };
        if !self.seated(cpu) {
            slots.with(cpu, |slot| mem::swap(slot, shard));
            self.seats.push(Seat {
                cpu,
                writes: 0,
                idle: 0,
            });
        }
    }

    pub(super) fn writes(&self, slots: &Slots<P>) -> u64 {
        self.seats.iter().fold(self.retired_writes, |sum, seat| {
            sum.wrapping_add(slots.with(seat.cpu, |shard| shard.writes))
        })
    }

    /// Moves what the shards hold for `scope` into `base`. The gate covers `scope`.
    #[inline(always)]
    pub(super) fn collect(&mut self, slots: &Slots<P>, scope: Scope<'_>, base: &mut Base<P>) {
        let patience = IDLE_VISITS.max(base.contexts.len() / 8);
        self.seats.retain(
            #[inline(always)]
            |seat| {
                let Some(ops) = scope.ops.filter(|_| seat.idle < patience) else {
                    let keep = seat.drain(slots, base, patience);
                    if !keep {
                        self.retired_writes = self.retired_writes.wrapping_add(seat.writes);
                    }
                    return keep;
                };
                slots.with(
                    seat.cpu,
                    #[inline(always)]
                    |shard| {
                        seat.visit(shard.writes);
                        for op in ops {
                            base.accum(op.addr, shard.take(op.addr));
                        }
                    },
                );
                true
            },
        );
    }
}
