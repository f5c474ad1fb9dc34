//! The part of a session that finds out whether the table is in step, and mends the stream.

use super::{
    call::{Full, Replaced, DEADLINE},
    check::CHECKS,
    message::{self, Message},
    session::{Session, PATIENCE, PAUSE},
    status::Side,
    stream,
};
use anyhow::{anyhow, bail, ensure, Context as _, Result};
use std::{convert::Infallible, future, time::Duration};
use tokio::time::{self, Instant};

/// How often the stream's settings and state are looked at.
const INSPECT_EVERY: Duration = Duration::from_secs(10);
/// The node that sends every so many checks purges the earlier ones.
const CHECKS_KEPT: u64 = 8;

impl Session<'_> {
    /// Fails when the stream is to be read anew.
    pub async fn keep_checking(&self) -> Result<Infallible> {
        tokio::select! {
            failed = self.keep_judging() => failed,
            failed = self.send_checks() => failed,
            failed = self.inspect() => failed,
            failed = self.answer_syncs() => failed,
            never = self.relay() => match never {},
        }
    }

    /// Why the table cannot be taken to be in step, even if all calls to NATS succeed.
    pub fn doubt(&self) -> Option<String> {
        let agreement = self.held.agreement.borrow();
        if let Some(origin) = self.held.ledger.borrow().broken() {
            return Some(format!(
                "NATS has lost messages of instance {origin:#018x}, and no node has sent them \
                 again yet: start that node or, if it is gone for good, run atomikd --compact \
                 with a short --older-than"
            ));
        }
        if !self.lacking.borrow().is_empty() {
            return Some("its stream in NATS has lost messages; sending them again".into());
        }
        let unheard = !self.held.live.get() && !agreement.is_heard();
        let unheard = unheard.then_some("asking the other nodes whether NATS has everything");
        agreement.objection().or(unheard).map(String::from)
    }

    /// Reports the verdict, and returns whether it is good. The first good one sets the table's
    /// references, so that it passes neither through its past states nor through a part of one.
    pub fn judge(&self) -> Result<bool> {
        let (held, report) = (self.held, &self.replica.report);
        let mut doubt = self.doubt();
        if doubt.is_none() && !held.live.get() {
            let stale = self.stale_references()?;
            if !self.inherited || stale.is_empty() || held.agreement.borrow().is_established() {
                if held.bereft.get() && !stale.is_empty() {
                    report.say(format_args!(
                        "taking the value of the nodes that are in step, which differs in {} \
                         contexts; the deltas that NATS lost count again if their origins return",
                        stale.len()
                    ));
                }
                self.set_references(&stale)?;
                held.live.set(true);
            } else {
                let lost = "it holds other nodes' deltas, of which NATS has none: start one of \
                            those nodes, or remove the table and create it again";
                doubt = Some(lost.into());
                held.bereft.set(true);
            }
        }
        self.mirror.borrow_mut().take_if(|_| doubt.is_some());
        report.distance(held.agreement.borrow().distance());
        let doubt = doubt.map(|doubt| anyhow!(doubt));
        report.problem(Side::Agreeing, doubt.as_ref());
        Ok(doubt.is_none())
    }

    async fn keep_judging(&self) -> Result<Infallible> {
        let (held, start) = (self.held, Instant::now());
        loop {
            if self.judge()? {
                held.rereads.set(0);
            }
            // Only a new reading shows what the stream lacks. A dispute that no reading ends must
            // not keep the nodes from their work.
            let rest = PAUSE * ((1 << held.rereads.get().min(7)) - 1);
            let (disputed, answered) = {
                let agreement = held.agreement.borrow();
                (agreement.disputed, agreement.is_answered())
            };
            if disputed && answered && start.elapsed() > rest && self.lacking.borrow().is_empty() {
                held.rereads.set(held.rereads.get().saturating_add(1));
                bail!(Replaced);
            }
            let _ = time::timeout(2 * PAUSE, self.news.notified()).await;
        }
    }

    /// Returns the sequence number of a message that changes nothing. If NATS is full, the earlier
    /// checks make room for the next attempt.
    pub async fn publish_check(&self, message: &Message, patience: Duration) -> Result<u64> {
        let known = self.sequence.get();
        let stored = match self.channel.publish(message, None, patience).await {
            Err(error) if error.is::<Full>() => {
                self.shed();
                self.channel
                    .purge(0, CHECKS, known.saturating_sub(1))
                    .await?;
                return Err(error);
            }
            stored => stored?,
        };
        ensure!(stored > known, Replaced);
        Ok(stored)
    }

    /// Publishes a check, and reads up to it. Returns whether the stream then has all of this
    /// node's that NATS had acknowledged before.
    async fn round_trip(&self) -> Result<bool> {
        let (held, replica, channel) = (self.held, self.replica, self.channel);
        let (known, gaps) = (self.sequence.get(), self.gaps.get());
        let acknowledged = replica.outbox.borrow().acknowledged();
        let settled = held.live.get() && self.doubt().is_none();
        let (ledger, agreement) = (&held.ledger, &held.agreement);
        let check = (agreement.borrow()).check(known, &ledger.borrow(), settled, self.full.get());
        let message = check.message(channel.contexts);
        let stored = self.publish_check(&message, 3 * PATIENCE).await?;
        agreement.borrow_mut().sent(&check);
        self.news.notify_one();
        let mut reached = self.reached.clone();
        let read = time::timeout(DEADLINE, reached.wait_for(|&reached| reached >= stored));
        let slow = "it lags behind its stream in NATS by more than 10 s";
        drop(read.await.ok().context(slow)??);
        if self.gaps.get() == gaps {
            agreement.borrow_mut().assure(self.sequence.get());
        }
        if check.number % CHECKS_KEPT == 0 {
            // The next such check tries again.
            let last = known.min(self.purgeable()).saturating_sub(1);
            let _ = channel.purge(0, CHECKS, last).await;
        }
        let missing = self.unread(&acknowledged);
        for &block in &missing {
            replica.outbox.borrow_mut().lost(block);
            replica.report.repaired();
            replica.collect()?;
        }
        Ok(missing.is_empty())
    }

    /// The blocks whose messages of these epochs have not come back from the stream.
    pub fn unread(&self, epochs: &[u64]) -> Vec<u16> {
        let (ledger, own) = (self.held.ledger.borrow(), self.replica.info.instance);
        let blocks = message::blocks(self.channel.contexts);
        let unread = |&block: &u16| ledger.latest(block, own) < epochs[usize::from(block)];
        blocks.filter(unread).collect()
    }

    /// As [`Self::round_trip`], but a failure that the session survives is reported and is `false`.
    async fn check(&self) -> Result<bool> {
        match self.round_trip().await {
            Err(error) if error.is::<Replaced>() => Err(error),
            outcome => {
                let report = &self.replica.report;
                report.problem(Side::Checking, outcome.as_ref().err());
                if outcome.is_err() {
                    self.held.agreement.borrow_mut().owe_soon();
                    time::sleep(PAUSE).await;
                }
                Ok(outcome.unwrap_or(false))
            }
        }
    }

    async fn send_checks(&self) -> Result<Infallible> {
        let acknowledged = || self.replica.outbox.borrow().acknowledged();
        let (mut earlier, mut since) = (acknowledged(), Instant::now());
        let mut due = self.held.agreement.borrow().due();
        loop {
            // NATS may have lost a message that no node has read, and so none would miss.
            let mut overdue = false;
            if since.elapsed() > PATIENCE {
                overdue = !self.unread(&earlier).is_empty();
                (earlier, since) = (acknowledged(), Instant::now());
            }
            if overdue || *due.borrow_and_update() <= Instant::now() {
                self.check().await?;
                continue;
            }
            let wake = (*due.borrow()).min(Instant::now() + PATIENCE);
            let _ = time::timeout_at(wake, due.changed()).await;
        }
    }

    /// Finds a change of the stream's settings, and a purge, before another node is misled.
    async fn inspect(&self) -> Result<Infallible> {
        loop {
            time::sleep(INSPECT_EVERY).await;
            let parts = || self.held.ledger.borrow().parts() as u64;
            let (before, mending) = (parts(), !self.lacking.borrow().is_empty());
            match self.channel.state(self.sequence.get()).await {
                // Each part has a subject, and the checks have one.
                Ok(state) => ensure!(
                    mending
                        || self.full.get()
                        || state.subjects_count >= before.min(parts()) + u64::from(before > 0),
                    Replaced
                ),
                Err(error) if error.is::<Replaced>() => return Err(error),
                // The feed and the checks report that.
                Err(_) => continue,
            }
            if let Ok(domain) = stream::domain(&self.channel.jetstream).await {
                ensure!(domain == self.channel.domain, Replaced);
            }
        }
    }

    /// Publishes the other origins' parts that the stream lacks. Each origin that lives is given
    /// time to do that itself, and the nodes start at different times, so that few do it twice.
    async fn relay(&self) -> Infallible {
        let (own, contexts) = (self.replica.info.instance, self.channel.contexts);
        while !self.lacking.borrow().is_empty() {
            let jitter = self.held.agreement.borrow().jitter(PATIENCE);
            time::sleep(2 * PAUSE + jitter).await;
            let parts: Vec<_> = self.lacking.borrow().keys().copied().collect();
            for part @ (block, origin) in parts {
                if origin == own || !self.lacking.borrow().contains_key(&part) {
                    continue;
                }
                let message = self.held.ledger.borrow().whole(block, origin, contexts);
                match self.channel.publish(&message, None, 16 * PATIENCE).await {
                    Ok(_) => self.replica.report.repaired(),
                    Err(error) => {
                        self.replica.report.problem(Side::Checking, Some(&error));
                        break;
                    }
                }
            }
        }
        future::pending().await
    }

    async fn answer_syncs(&self) -> Result<Infallible> {
        let (outbox, report) = (&self.replica.outbox, &self.replica.report);
        let (mut asked, mut done) = (report.asked().context("nothing is replicated")?, 0);
        loop {
            let ticket = asked.wait_for(|&asked| asked > done).await;
            let Ok(ticket) = ticket.map(|asked| *asked) else {
                // The table has been removed.
                return future::pending().await;
            };
            while !self.held.live.get() || self.doubt().is_some() {
                time::sleep(Duration::from_millis(20)).await;
            }
            self.replica.collect()?;
            let sent = outbox.borrow().barrier();
            while !sent(&outbox.borrow()) {
                time::sleep(Duration::from_millis(1)).await;
            }
            let gaps = self.gaps.get();
            let whole = self.check().await? && self.audit().await?;
            if whole && self.gaps.get() == gaps && self.doubt().is_none() {
                report.synced(ticket);
                done = ticket;
            }
        }
    }
}
