//! Telling a daemon of checks that it cannot see, so seldom that they stay fast.

use crate::backend::socket::{wire::Checks, Client};
use std::{
    mem,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

const EVERY: Duration = Duration::from_millis(100);

pub(super) struct Tally {
    client: Arc<Client>,
    /// What the daemon has not been told, and when it last was.
    untold: Mutex<(Checks, Option<Instant>)>,
}

impl Tally {
    pub(super) fn new(client: Arc<Client>) -> Self {
        let untold = Mutex::default();
        Self { client, untold }
    }

    pub(super) fn count(&self, changed: bool) {
        let Ok(mut untold) = self.untold.lock() else {
            return;
        };
        untold.0[usize::from(!changed)] += 1;
        if untold.1.is_none_or(|told| told.elapsed() > EVERY) {
            let (checks, _) = mem::replace(&mut *untold, ([0; 2], Some(Instant::now())));
            drop(untold);
            self.client.report_checks(checks);
        }
    }
}

impl Drop for Tally {
    fn drop(&mut self) {
        match self.untold.get_mut() {
            Ok((checks, _)) if *checks != [0; 2] => self.client.report_checks(*checks),
            _ => {}
        }
    }
}
