// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The calls that a view makes when the board cannot answer, and when a context should be hot.

use super::{base::Base, board::Board, Counts, Error, Platform, Result, Span, Table, Ticket, Word};

/// The contexts whose common words share a cache line.
const LINE: u32 = 8;

impl<P: Platform> Table<P>
where
    P::Signal: Clone,
{
    /// Adds a view over `span`, which [`Table::cancel`] ends. `memory` is the table's one board, all
    /// zeros the first time. `signal` only serves to mark the view as abandoned.
    pub(crate) fn open_view(
        &self,
        span: Span,
        user: u32,
        memory: P::BoardMemory,
        signal: Option<&P::Signal>,
    ) -> Result<Ticket> {
        let mut spare = Some(Board::new(self.len, memory)?);
        self.with_room_to_wait(|core| {
            let ticket = core.enlist_view(user, span, signal.cloned())?;
            let Base { board, .. } = &mut core.base;
            if board.is_none() {
                *board = spare.take();
            }
            // So no view's bell is 0, which is what memory that has lost its table holds.
            board.iter().for_each(|board| board.ring(span));
            Ok(ticket)
        })
    }
}

impl<P: Platform> Table<P> {
    /// READ for a view, which also makes the context hot if `heat`.
    pub(crate) fn read_view(&self, addr: u32, heat: bool) -> Result<u64> {
        if !heat {
            return self.read(addr);
        }
        let addr = self.span(addr, 1)?.first();
        self.locked(|core| {
            self.usage.count(&Counts::ONE_READ);
            if let Some(state) = core.base.shown_state(addr) {
                return Ok(state);
            }
            let board = core.base.board.as_mut().ok_or(Error::Invalid)?;
            board.turn(addr, true);
            core.base.hiding = true;
            self.publish(core);
            self.freeze_one(core, addr, true);
            Ok(core.base.get(addr).state())
        })?
    }

    /// Makes the contexts of `span` cold, and those whose common words are on the same cache lines.
    pub(crate) fn cool(&self, span: Span) -> Result {
        let (first, end) = (span.first() / LINE * LINE, span.addresses().end);
        let lines = Span::of(first).hull(Span::of(end.next_multiple_of(LINE).saturating_sub(1)));
        self.locked(|core| core.base.cool(lines))
    }
}

/// Decides, for one view, whether a read that finds its context cold should heat it.
///
/// A hot write costs some twenty cold ones, and a cold read some thousands. So heat pays for a
/// reader that comes back at once. It also does no harm now and then: writers soon cool a context
/// that they write often, and one that they do not may as well be hot.
pub(crate) struct Pace<W> {
    last_read: W,
    last_heat: W,
}

const AT_ONCE_NS: u64 = 4_000;
const NOW_AND_THEN_NS: u64 = 50_000_000;

impl<W: Word> Pace<W> {
    pub(crate) fn new(now_ns: u64) -> Self {
        let long_ago = now_ns.wrapping_sub(NOW_AND_THEN_NS);
        Self {
            last_read: W::new(long_ago),
            last_heat: W::new(long_ago),
        }
    }

    /// Runs `read`, and tells it whether to heat.
    pub(crate) fn read<R>(&self, clock_ns: impl Fn() -> u64, read: impl FnOnce(bool) -> R) -> R {
        let now = clock_ns();
        let since = |then: &W| now.wrapping_sub(then.load());
        let heat = since(&self.last_read) < AT_ONCE_NS || since(&self.last_heat) >= NOW_AND_THEN_NS;
        if heat {
            self.last_heat.store(now);
        }
        let result = read(heat);
        self.last_read.store(clock_ns());
        result
    }
}
