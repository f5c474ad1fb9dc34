// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Those who sleep until a context meets a condition, or until a range changes.
//!
//! The gate covers every armed waiter, and shards and lanes were collected when it went up. So
//! each change that concerns a waiter happens under the table's lock, and none is missed.

use super::super::uapi::ATOMIK_MAX_WAITERS;
use super::{
    base::Base,
    cover::Cover,
    list::List,
    table::{Core, Scope},
    Error, Platform, Result, Signal, Span, Table, Ticket, Word,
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
    signal: Option<P::Signal>,
    /// A view is a watch that rings a bell on the board, and that outlasts the table's removal.
    is_view: bool,
}

impl<P: Platform> Waiter<P> {
    fn raise(&self, event: Event) {
        self.signal.iter().for_each(|signal| signal.raise(event));
    }
}

pub(super) struct Waiters<P: Platform> {
    list: List<P, Waiter<P>>,
    /// Invariant: holds the armed waiters' spans.
    pub(super) cover: Cover,
    /// Whether the list or the cover has changed since they were published.
    pub(super) moved: bool,
    pub(super) views: usize,
}

impl<P: Platform> Waiters<P> {
    pub(super) fn new(contexts: u32) -> Result<Self> {
        Ok(Self {
            list: List::with_room(0)?,
            cover: Cover::new(contexts),
            moved: false,
            views: 0,
        })
    }

    /// Without the views.
    pub(super) fn len(&self) -> usize {
        self.list.len().saturating_sub(self.views)
    }

    /// Wakes those whom the news concerns.
    #[inline(always)]
    pub(super) fn settle(&mut self, base: &mut Base<P>) {
        let news = core::mem::replace(&mut base.news, Span::EMPTY);
        if news.overlaps(self.cover.hull) {
            self.wake(base, news);
        }
    }

    fn wake(&mut self, base: &Base<P>, news: Span) {
        let mut woken = false;
        self.list.retain(|waiter| {
            match waiter.goal {
                _ if !waiter.span.overlaps(news) => {}
                Goal::Until(condition) => {
                    let state = base.get(waiter.span.first()).state();
                    if condition.holds(state) {
                        waiter.raise(Event::Met(state));
                        woken = true;
                        return false;
                    }
                }
                Goal::ChangeSince(epoch) => {
                    if base.stamps.visit(waiter.span, epoch, false, |_| false) != Ok(true) {
                        waiter.goal = Goal::Fired;
                        waiter.raise(Event::Changed);
                        if let Some(board) = base.board.as_ref().filter(|_| waiter.is_view) {
                            board.ring(waiter.span);
                        }
                        woken = true;
                    }
                }
                Goal::Fired => {}
            }
            true
        });
        if woken {
            self.measure();
        }
    }

    /// Drops the waiters that have been abandoned; or wakes and drops all, if the table is removed.
    pub(super) fn dismiss(&mut self, removed: bool) {
        self.list.retain(|waiter| {
            let removed = removed && !waiter.is_view;
            if removed {
                waiter.raise(Event::Removed);
            }
            !removed && !waiter.signal.as_ref().is_some_and(Signal::is_abandoned)
        });
        self.measure();
    }

    fn measure(&mut self) {
        self.cover.clear();
        for waiter in self.list.iter().filter(|w| !matches!(w.goal, Goal::Fired)) {
            self.cover.add(waiter.span);
        }
        self.views = self.list.iter().filter(|waiter| waiter.is_view).count();
        self.moved = true;
    }

    fn find(&mut self, ticket: Ticket) -> Option<&mut Waiter<P>> {
        self.list.iter_mut().find(|waiter| waiter.ticket == ticket)
    }
}

impl<P: Platform> Core<P> {
    fn enlist(&mut self, user: u32, span: Span, goal: Goal, signal: P::Signal) -> Result<Ticket> {
        self.push(user, span, goal, Some(signal), false)
    }

    /// It begins as if it had fired, and so slows nobody until it is asked about changes.
    pub(super) fn enlist_view(
        &mut self,
        user: u32,
        span: Span,
        signal: Option<P::Signal>,
    ) -> Result<Ticket> {
        self.push(user, span, Goal::Fired, signal, true)
    }

    fn push(
        &mut self,
        user: u32,
        span: Span,
        goal: Goal,
        signal: Option<P::Signal>,
        is_view: bool,
    ) -> Result<Ticket> {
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
            is_view,
        });
        Ok(ticket)
    }
}

impl<P: Platform> Table<P>
where
    P::Signal: Clone,
{
    /// The state at `addr` if `condition` holds for it: a wait that only looks, and arms nothing.
    pub(crate) fn look(&self, addr: u32, condition: Condition) -> Result<Option<u64>> {
        let addr = self.span(addr, 1)?.first();
        self.locked(|core| {
            self.freeze_one(core, addr, false);
            match core.base.get(addr).state() {
                state if condition.holds(state) => Ok(Some(state)),
                _ => self.present().map(|()| None),
            }
        })?
    }

    /// Begins to wait until `condition` holds at `addr`. `user` is whose limit this counts against.
    pub(crate) fn wait(
        &self,
        addr: u32,
        condition: Condition,
        user: u32,
        signal: &P::Signal,
    ) -> Result<Wait> {
        let span = self.span(addr, 1)?;
        self.with_room_to_wait(|core| {
            // The first round spares a lane's owner the barrier if the condition holds already.
            for arming in [false, true] {
                self.cover(core, span);
                let armed = self.freeze_one(core, span.first(), arming);
                match core.base.get(span.first()).state() {
                    state if condition.holds(state) => return Ok(Wait::Met(state)),
                    _ if armed => break,
                    _ => {}
                }
            }
            self.present()?;
            core.enlist(user, span, Goal::Until(condition), signal.clone())
                .map(Wait::Armed)
        })
    }

    /// Raises `signal` at the first change in `span` from now on.
    pub(crate) fn watch(&self, span: Span, user: u32, signal: &P::Signal) -> Result<Ticket> {
        self.with_room_to_wait(|core| {
            self.present()?;
            let goal = self.arm(core, span);
            core.enlist(user, span, goal, signal.clone())
        })
    }

    pub(super) fn with_room_to_wait<R>(
        &self,
        mut f: impl FnMut(&mut Core<P>) -> Result<R>,
    ) -> Result<R> {
        self.locked_with_room(
            |core| &mut core.waiters.list,
            |core| {
                let result = f(core);
                core.waiters.measure();
                result
            },
        )
    }

    /// If the watch or view has fired, clears its signal, arms it again and returns true.
    pub(crate) fn rearm(&self, ticket: Ticket) -> Result<bool> {
        self.locked(|core| {
            let waiter = core.waiters.find(ticket).ok_or(Error::Removed)?;
            if !matches!(waiter.goal, Goal::Fired) {
                return Ok(false);
            }
            waiter.signal.iter().for_each(Signal::clear);
            let span = waiter.span;
            let goal = self.arm(core, span);
            core.waiters.find(ticket).ok_or(Error::Removed)?.goal = goal;
            core.waiters.measure();
            Ok(true)
        })?
    }

    /// Gates `span` for a waiter to come, ahead of the freeze that makes the writers see that.
    fn cover(&self, core: &mut Core<P>, span: Span) {
        core.waiters.cover.add(span);
        core.waiters.moved = true;
        self.publish(core);
    }

    fn arm(&self, core: &mut Core<P>, span: Span) -> Goal {
        let scope = Scope {
            span,
            ops: None,
            arming: true,
        };
        self.cover(core, span);
        self.freeze(core, scope);
        Goal::ChangeSince(core.base.stamps.epoch())
    }
}

impl<P: Platform> Table<P> {
    /// Ends a wait, a watch or a view. Unless the caller is being killed, its signal is not raised after
    /// this returns.
    pub(crate) fn cancel(&self, ticket: Ticket) {
        self.tidy(|core| {
            core.waiters.list.remove(|waiter| waiter.ticket == ticket);
            core.waiters.measure();
        });
    }

    /// Wakes all waiters with [`Event::Removed`] and refuses new ones. All else keeps working.
    pub(crate) fn remove(&self) {
        self.removed.store(1);
        self.tidy(|core| core.waiters.dismiss(true));
    }

    pub(crate) fn is_removed(&self) -> bool {
        self.removed.load() != 0
    }

    fn present(&self) -> Result {
        (!self.is_removed()).then_some(()).ok_or(Error::Removed)
    }
}
