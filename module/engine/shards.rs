// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The reader's side of a table's shards: which are in use, and collecting from them.

use super::{base::Base, list::List, shard::Shard, table::Scope, PerCpu, Platform, Quota, Result};
use core::ops::RangeInclusive;

pub(super) type Slots<P> = <P as Platform>::PerCpu<Shard<P>>;
type Share<P> = <<P as Platform>::Quota as Quota>::Share;

/// After a shard could not be had, this many writes go by before the next try: twice as many after
/// each failure, as a try may make the writer's cgroup reclaim all that it can.
const RETRY_AFTER: RangeInclusive<u32> = 1 << 10..=1 << 30;

/// A reader takes this many contexts in one hold of a CPU's lock, which all tables share.
const AT_ONCE: usize = 32;

/// The fewest visits without a write after which a shard is freed. A larger shard costs more to
/// allocate again, so it gets as many visits as it has cache lines.
const IDLE_VISITS: usize = 1024;

/// A CPU that has a shard.
struct Seat<P: Platform> {
    cpu: usize,
    _share: Share<P>,
    /// The shard's `writes` at the last visit, and for how many visits it has been that.
    writes: u64,
    idle: usize,
}

impl<P: Platform> Seat<P> {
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
    fn drain(&mut self, slots: &Slots<P>, base: &mut Base<P>, patience: usize) -> bool {
        // It is drained outside its CPU's lock, which is thus never held for long. A writer who
        // finds it gone queues for the table's lock.
        let mut shard = Shard::default();
        self.visit(slots.with(self.cpu, |slot| {
            slot.trade(&mut shard);
            slot.writes
        }));
        shard.drain(|addr, delta| base.accum(addr, delta));
        if self.idle < patience {
            slots.with(self.cpu, |slot| slot.trade(&mut shard));
        }
        self.idle < patience
    }
}

pub(super) struct Shards<P: Platform> {
    /// Invariant: while the table's lock is free, exactly the CPUs with a real shard.
    seats: List<P, Seat<P>>,
    retry_in: u32,
    next_pause: u32,
    /// Whether one has come or gone since the statistics were taken.
    pub(super) moved: bool,
}

impl<P: Platform> Shards<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            seats: List::with_room(P::cpus())?,
            retry_in: 0,
            next_pause: *RETRY_AFTER.start(),
            moved: false,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.seats.len()
    }

    pub(super) fn bytes(&self, contexts: usize) -> usize {
        self.len() * Shard::<P>::bytes(contexts)
    }

    /// Whether a writer on `cpu` should go and allocate a shard.
    pub(super) fn wanted(&mut self, cpu: usize) -> bool {
        self.retry_in = self.retry_in.saturating_sub(1);
        self.retry_in == 0 && !self.seated(cpu)
    }

    fn seated(&self, cpu: usize) -> bool {
        self.seats.iter().any(|seat| seat.cpu == cpu)
    }

    /// Whether no other CPU has a shard.
    pub(super) fn none_but(&self, cpu: usize) -> bool {
        self.seats.iter().all(|seat| seat.cpu == cpu)
    }

    /// Counts READs from a loan as visits. The next real one finds out whether the shard was idle.
    pub(super) fn count_visits(&mut self, reads: u64) {
        for seat in self.seats.iter_mut() {
            seat.idle = seat.idle.saturating_add(reads as usize);
        }
    }

    /// Takes the new shard for `cpu` unless that has one by now. `None` is a failure to get one.
    pub(super) fn install(
        &mut self,
        slots: &Slots<P>,
        cpu: usize,
        new: &mut Option<(Share<P>, Shard<P>)>,
    ) {
        if self.seated(cpu) {
            return;
        }
        let Some((_share, mut shard)) = new.take() else {
            self.retry_in = self.next_pause;
            self.next_pause = (self.next_pause * 2).min(*RETRY_AFTER.end());
            return;
        };
        slots.with(cpu, |slot| slot.trade(&mut shard));
        self.seats.push(Seat {
            cpu,
            _share,
            writes: 0,
            idle: 0,
        });
        (self.next_pause, self.moved) = (*RETRY_AFTER.start(), true);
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
                    self.moved |= !keep;
                    return keep;
                };
                // From the first hold on, this CPU's writers see the gate.
                let mut writes = seat.writes;
                for ops in ops.chunks(AT_ONCE) {
                    slots.with(
                        seat.cpu,
                        #[inline(always)]
                        |shard| {
                            writes = shard.writes;
                            for op in ops {
                                base.accum(op.addr, shard.take(op.addr));
                            }
                        },
                    );
                }
                seat.visit(writes);
                true
            },
        );
    }
}
