// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whole tables at one instant: snapshots, restores, and what has changed.

use super::{
    table::{Core, Scope},
    Change, Context, Error, Platform, Result, Span, Table,
};

/// The first guess at how many contexts have changed.
const FIRST_ROOM: usize = 32;

/// The first `count` of `room` are the changes.
pub(crate) struct Changes<P: Platform> {
    room: P::Array<Change>,
    count: usize,
    pub(crate) epoch: u64,
}

impl<P: Platform> Changes<P> {
    pub(crate) fn as_slice(&self) -> &[Change] {
        &self.room[..self.count]
    }
}

impl<P: Platform> Table<P> {
    fn frozen<R>(&self, f: impl FnOnce(&mut Core<P>, Span) -> R) -> Result<R> {
        let scope = Scope {
            span: self.span(0, self.len)?,
            ops: None,
            arming: false,
        };
        self.locked(|core| {
            self.freeze(core, scope);
            f(core, scope.span)
        })
    }

    /// Whether `count` contexts are the whole table, and it may be overwritten if `writes`.
    pub(crate) fn check_whole(&self, count: usize, writes: bool) -> Result {
        if count != self.len as usize {
            return Err(Error::Invalid);
        }
        if writes && self.replicated {
            return Err(Error::Replication);
        }
        Ok(())
    }

    /// Copies every context to `out`, then SWAPs each if `swap`. Returns the epoch.
    pub(crate) fn snapshot(&self, out: &mut [Context], swap: bool) -> Result<u64> {
        self.check_whole(out.len(), swap)?;
        self.frozen(|Core { base, .. }, _| {
            out.copy_from_slice(&base.contexts);
            let epoch = base.stamps.epoch();
            if swap {
                for (addr, context) in (0..).zip(base.contexts.iter_mut()) {
                    if context.accumulator != 0 {
                        *context = Context::clean(context.state());
                        base.stamps.mark_move(addr);
                    }
                }
            }
            epoch
        })
    }

    pub(crate) fn restore(&self, contexts: &[Context]) -> Result {
        self.check_whole(contexts.len(), true)?;
        self.frozen(|core, span| {
            for (addr, &context) in span.addresses().zip(contexts) {
                let before = core.base.get(addr);
                core.base.set(addr, context);
                core.base.note(addr, before);
            }
        })
    }

    /// Every context whose state differs from what it was at `since`, and perhaps some that
    /// changed and changed back; or [`Error::Stale`] if those are more than `limit`. With
    /// `halves`, also each whose reference or accumulator differs, and perhaps its neighbours.
    pub(crate) fn changes(&self, since: u64, limit: usize, halves: bool) -> Result<Changes<P>> {
        let mut size = FIRST_ROOM.min(limit);
        loop {
            let mut room = P::array(size, Change::default)?;
            let mut count = 0;
            let epoch = self.frozen(|Core { base, .. }, span| {
                base.stamps.visit(span, since, halves, |addr| {
                    if let Some(change) = room.get_mut(count) {
                        (change.addr, change.context) = (addr, base.get(addr));
                    }
                    count += 1;
                    count <= limit
                })?;
                Ok(base.stamps.epoch())
            })??;
            if count > limit {
                return Err(Error::Stale);
            }
            if count <= size {
                return Ok(Changes { room, count, epoch });
            }
            // At least doubling bounds the number of rounds, however fast the writers are.
            size = (count * 2).min(limit).min(self.len as usize);
        }
    }
}
