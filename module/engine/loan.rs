// SPDX-License-Identifier: GPL-2.0 OR MIT

//! READ under one CPU's lock alone.
//!
//! A CPU that keeps reading a table which no other CPU writes gets the base's contexts on loan, and
//! holds them beside its shard. Whoever takes the table's lock first takes them back. So while they
//! are out, the only writes are those to that shard, and its lock makes a read exact.

use super::{table::Core, unlikely, Context, PerCpu, Platform, Table};

/// One try in this many is refused, so that a shard which has gone idle is still freed.
const TERM: u64 = 64;

/// The borrower's side.
pub(super) struct Loan<P: Platform> {
    /// Empty unless they are on loan to this CPU.
    contexts: P::Array<Context>,
    tries: u64,
}

impl<P: Platform> Loan<P> {
    pub(super) fn new() -> Self {
        Self {
            contexts: Default::default(),
            tries: 0,
        }
    }

    /// The READs that this CPU's loans have ever served.
    pub(super) fn reads(&self) -> u64 {
        self.tries - self.tries / TERM
    }
}

/// The table's side.
#[derive(Default)]
pub(super) struct Lending {
    /// The CPU whose READ was the last call under the lock.
    reader: Option<usize>,
    /// If that CPU has the contexts, how many READs it had served before.
    out: Option<u64>,
}

impl<P: Platform> Table<P> {
    /// READ from a loan, writing no shared cache line. If this returns `None`, nothing has happened:
    /// [`Table::read`] does the work or says what is wrong.
    #[inline(always)]
    pub(crate) fn try_read(&self, here: &mut P::Here, addr: u32) -> Option<u64> {
        self.slots.with_local(
            here,
            #[inline(always)]
            |shard| {
                let loan = &mut shard.loan;
                let base = P::element(&mut loan.contexts, addr as usize)?.state();
                loan.tries = loan.tries.wrapping_add(1);
                (loan.tries % TERM != 0).then(|| base ^ shard.peek(addr))
            },
        )
    }

    /// The first step under the table's lock. Returns the CPU whose READ was the last call.
    #[inline(always)]
    pub(super) fn recall(&self, core: &mut Core<P>) -> Option<usize> {
        if unlikely(core.lending.out.is_some()) {
            self.exchange(core);
        }
        core.lending.reader.take()
    }

    /// The last step of a READ under the table's lock. `previous` is from [`Table::recall`]: a loan
    /// pays only if more READs follow, so it takes two in a row.
    #[inline(always)]
    pub(super) fn lend(&self, core: &mut Core<P>, previous: Option<usize>) {
        if core.lanes.len() | core.waiters.views == 0 && core.shards.len() <= 1 {
            core.lending.reader = Some(P::current_cpu());
            if core.lending.reader == previous {
                self.exchange(core);
            }
        }
    }

    /// Moves the contexts to the last reader, or back from it.
    #[inline(never)]
    fn exchange(&self, core: &mut Core<P>) {
        let Some(cpu) = core.lending.reader.filter(|&cpu| core.shards.none_but(cpu)) else {
            return;
        };
        let reads = self.slots.with(cpu, |shard| {
            core::mem::swap(&mut shard.loan.contexts, &mut core.base.contexts);
            shard.loan.reads()
        });
        match core.lending.out.take() {
            Some(before) => core.shards.count_visits(reads.wrapping_sub(before)),
            None => core.lending.out = Some(reads),
        }
    }
}
