//! When a lane cools a hot context. Its owner cannot see reads, only that heat comes back.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

/// The fewest and the most hot writes between two coolings.
const SHORTEST: u32 = 1 << 14;
const LONGEST: u32 = 1 << 20;
/// Heat that is back this soon shows that cooling was a waste, and the next lease is longer.
const SOON: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Lease {
    left: Cell<u32>,
    length: Cell<u32>,
    ended: Cell<Option<Instant>>,
}

impl Lease {
    /// Counts a hot write, and calls `cool` if it is the lease's last.
    #[inline(always)]
    pub(super) fn spend(&self, cool: impl FnOnce()) {
        match self.left.get() {
            0 => self.renew(),
            1 => {
                cool();
                self.left.set(0);
                self.ended.set(Some(Instant::now()));
            }
            left => self.left.set(left - 1),
        }
    }

    #[cold]
    fn renew(&self) {
        self.length.set(match self.ended.get() {
            Some(ended) if ended.elapsed() < SOON => (self.length.get() * 4).min(LONGEST),
            _ => SHORTEST,
        });
        self.left.set(self.length.get());
    }
}
