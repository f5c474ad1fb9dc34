// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Those who sleep until a context meets a condition, or until a range changes.
//!
//! The gate covers every armed waiter, and shards and lanes were collected when it went up. So
//! each change that concerns a waiter happens under the table's lock, and none is missed.

use super::super::uapi::ATOMIK_MAX_WAITERS;
use super::{
    base::Base,
    list::List,
    table::{Core, Scope},
    Error, Platform, Result, Signal, Span, Table, Ticket,
};

/// Why a waiter is woken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    /// The condition held for this state.
    Met(u64),
    /// Something in the watched range changed.
    Changed,
    Removed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Condition {
    pub(crate) value: u64,
    pub(crate) mask: u64,
    pub(crate) differs: bool,
}

impl Condition {
    fn holds(self, state: u64) -> bool {
        ((state ^ self.value) & self.mask != 0) == self.differs
    }
}

/// How a wait began.
pub(crate) enum Wait {
    /// The condition held already, for this state.
    Met(u64),
    /// The signal will be raised, unless [`Table::cancel`] comes first.
    Armed(Ticket),
}

#[derive(Clone, Copy)]
enum Goal {
    /// Leaves the list when the condition holds.
    Until(Condition),
    /// A watch that waits for a change after this epoch.
    ChangeSince(u64),
    /// A watch that has fired. It slows no writer until it is armed again.
    Fired,
}

pub(super) struct Waiter<P: Platform> {
    ticket: Ticket,
    user: u32,
    span: Span,
    goal: Goal,
    signal: P::Signal,
}

pub(super) struct Waiters<P: Platform> {
    pub(super) list: List<P, Waiter<P>>,
    /// Invariant: the hull of the armed waiters' spans.
    span: Span,
}

impl<P: Platform> Waiters<P> {
    pub(super) fn new() -> Result<Self> {
        Ok(Self {
            list: List::with_room(0)?,
            span: Span::EMPTY,
        })
    }

    #[inline(always)]
    pub(super) fn span(&self) -> Span {
        self.span
    }

    /// Wakes those whom the news concerns.
    #[inline(always)]
    pub(super) fn settle(&mut self, base: &mut Base<P>) {
        let news = core::mem::replace(&mut base.news, Span::EMPTY);
        if news.overlaps(self.span) {
            self.wake(base, news);
        }
    }

    fn wake(&mut self, base: &Base<P>, news: Span) {
        self.list.retain(|waiter| {
            match waiter.goal {
                _ if !waiter.span.overlaps(news) => {}
                Goal::Until(condition) => {
                    let state = base.get(waiter.span.first()).state();
                    if condition.holds(state) {
                        waiter.signal.raise(Event::Met(state));
                        return false;
                    }
                }
                Goal::ChangeSince(epoch) => {
                    if base.stamps.visit(waiter.span, epoch, |_| false) != Ok(true) {
                        waiter.goal = Goal::Fired;
                        waiter.signal.raise(Event::Changed);
                    }
                }
                Goal::Fired => {}
            }
            true
        });
        self.measure();
    }

    fn measure(&mut self) {
        let armed = self.list.iter().filter(|w| !matches!(w.goal, Goal::Fired));
        self.span = armed.fold(Span::EMPTY, |hull, waiter| hull.hull(waiter.span));
    }

    fn find(&mut self, ticket: Ticket) -> Option<&mut Waiter<P>> {
        self.list.iter_mut().find(|waiter| waiter.ticket == ticket)
    }
}

impl<P: Platform> Core<P> {
    fn enlist(&mut self, user: u32, span: Span, goal: Goal, signal: P::Signal) -> Result<Ticket> {
        if self.removed {
            return Err(Error::Removed);
        }
        let theirs = self.waiters.list.iter().filter(|w| w.user == user);
        if theirs.count() >= ATOMIK_MAX_WAITERS as usize {
            return Err(Error::TooMany);
        }
        let ticket = self.ticket();
        self.waiters.list.push(Waiter {
            ticket,
            user,
            span,
            goal,
            signal,
        });
        self.waiters.span = self.waiters.span.hull(span);
        Ok(ticket)
    }
}

impl<P: Platform> Table<P>
where
    P::Signal: Clone,
{
    /// Begins to wait until `condition` holds at `addr`. `user` is whose limit this counts against.
    pub(crate) fn wait(
        &self,
        addr: u32,
        condition: Condition,
        user: u32,
        signal: &P::Signal,
    ) -> Result<Wait> {
        let span = self.span(addr, 1)?;
        self.locked_with_room(
            |core| &mut core.waiters.list,
            |core| {
                let state = self.exact_state(core, span.first(), true);
                if condition.holds(state) {
                    return Ok(Wait::Met(state));
                }
                core.enlist(user, span, Goal::Until(condition), signal.clone())
                    .map(Wait::Armed)
            },
        )
    }

    /// Raises `signal` at the first change in `span` from now on.
    pub(crate) fn watch(&self, span: Span, user: u32, signal: &P::Signal) -> Result<Ticket> {
        self.locked_with_room(
            |core| &mut core.waiters.list,
            |core| {
                let goal = self.arm(core, span);
                core.enlist(user, span, goal, signal.clone())
            },
        )
    }

    /// If the watch has fired, clears its signal, arms it again and returns true.
    pub(crate) fn rearm(&self, ticket: Ticket) -> Result<bool> {
        self.locked(|core| {
            let waiter = core.waiters.find(ticket).ok_or(Error::Removed)?;
            if !matches!(waiter.goal, Goal::Fired) {
                return Ok(false);
            }
            waiter.signal.clear();
            let span = waiter.span;
            let goal = self.arm(core, span);
            core.waiters.find(ticket).ok_or(Error::Removed)?.goal = goal;
            core.waiters.measure();
            Ok(true)
        })
    }

    fn arm(&self, core: &mut Core<P>, span: Span) -> Goal {
        let scope = Scope {
            span,
            ops: None,
            arming: true,
        };
        self.freeze(core, scope);
        Goal::ChangeSince(core.base.stamps.epoch())
    }

    /// Ends a wait or a watch. Its signal is not raised after this returns.
    pub(crate) fn cancel(&self, ticket: Ticket) {
        self.locked(|core| {
            core.waiters.list.remove(|waiter| waiter.ticket == ticket);
            core.waiters.measure();
        });
    }

    /// Wakes all waiters with [`Event::Removed`] and refuses new ones. All else keeps working.
    pub(crate) fn remove(&self) {
        self.locked(|core| {
            core.removed = true;
            core.waiters.list.retain(|waiter| {
                waiter.signal.raise(Event::Removed);
                false
            });
            core.waiters.measure();
        });
    }
}
