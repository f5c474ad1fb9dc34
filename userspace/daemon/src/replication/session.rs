//! One table's exchange with one stream: catch up, hand over what was restored, then keep in step.

use super::{
    channel::{Channel, Replaced},
    feed::{self, Event, Feed},
    ledger::Ledger,
    message::{self, Kind, Message},
    replica::Replica,
    status::Side,
};
use anyhow::{anyhow, Context as _, Result};
use async_nats::jetstream::Context;
use atomik::Unsent;
use futures_util::future::join_all;
use std::{cell::Cell, convert::Infallible, future, time::Duration};
use tokio::{sync::watch, time};

const PAUSE: Duration = Duration::from_millis(250);
/// For an acknowledgement. It doubles with each failure, for the sake of slow links.
const PATIENCE: Duration = Duration::from_secs(1);

/// Starts a session, and another whenever one fails or the client is replaced.
pub async fn run(replica: &Replica, mut link: watch::Receiver<Context>) -> Infallible {
    loop {
        let jetstream = link.borrow_and_update().clone();
        tokio::select! {
            Err(error) = attempt(replica, &jetstream) => {
                replica.report.problem(Side::Receiving, Some(&error));
                time::sleep(4 * PAUSE).await;
            }
            Ok(()) = link.changed() => {}
        }
    }
}

async fn attempt(replica: &Replica, jetstream: &Context) -> Result<Infallible> {
    let info = &replica.info;
    let session = Session {
        replica,
        channel: &Channel::join(jetstream, &info.name, info.contexts).await?,
        sequence: Cell::new(0),
    };
    let mut feed = Feed::new(session.channel, feed::description(info.instance));
    let mut ledger = Ledger::new(info.contexts);
    while let Event::Message(message, _) = session.next(&mut feed).await? {
        session.merge(&mut ledger, &message).await?;
    }
    for unsent in replica.unsent()? {
        session.hand_over(&mut ledger, unsent).await?;
    }
    // Only now, so that the table does not pass through its past states.
    replica.set_all_references(|addr| ledger.sum(addr))?;
    // An earlier daemon may have published more than has come back, or less than it had.
    session.send_all()?;
    replica.report.problem(Side::Sending, None);
    replica.report.problem(Side::Receiving, None);
    let reached = feed.reached.clone();
    tokio::select! {
        failed = session.receive(feed, ledger) => failed,
        failed = session.answer_syncs(&reached) => failed,
        never = session.send() => match never {},
    }
}

struct Session<'a> {
    replica: &'a Replica,
    channel: &'a Channel,
    /// The last sequence number read.
    sequence: Cell<u64>,
}

impl Session<'_> {
    /// Fails only if the session cannot go on.
    async fn next(&self, feed: &mut Feed<'_>) -> Result<Event> {
        loop {
            match feed.next().await {
                Err(error) if !error.is::<Replaced>() => {
                    self.replica.report.problem(Side::Receiving, Some(&error));
                    time::sleep(PAUSE).await;
                }
                event => {
                    self.sequence.set(feed.sequence);
                    return event;
                }
            }
        }
    }

    fn send_all(&self) -> Result<()> {
        self.replica.collect()?;
        self.replica.outbox.borrow_mut().send_all();
        Ok(())
    }

    /// Returns the addresses whose references are to change.
    async fn merge(&self, ledger: &mut Ledger, message: &Message) -> Result<Vec<u32>> {
        let own = self.replica.info.instance;
        if message.retired.contains(&own) {
            let error = anyhow!(
                "a compaction took this node for gone, so its deltas no longer reach the others: \
                 remove the table and create it again"
            );
            self.replica.report.problem(Side::Receiving, Some(&error));
            return future::pending().await;
        }
        if message.origin != own {
            return Ok(ledger.merge(message));
        }
        if message.kind == Kind::Saved {
            // A snapshot of this very table was restored elsewhere. The table knows best.
            self.send_all()?;
        }
        Ok(Vec::new())
    }

    /// Publishes a saved instance's accumulators in its name, where they are news.
    async fn hand_over(&self, ledger: &mut Ledger, unsent: Unsent) -> Result<()> {
        let (origin, epoch, contexts) = (unsent.instance, unsent.epoch.0, self.channel.contexts);
        for block in message::blocks(contexts) {
            if ledger.is_retired(block, origin) || ledger.latest(block, origin) >= epoch {
                continue;
            }
            let mut message = Message::new(Kind::Saved, block, contexts, origin, epoch);
            for &(addr, accumulator) in &unsent.accumulators {
                let (there, offset) = message::locate(addr);
                message
                    .entries
                    .extend((there == block).then_some((offset, accumulator)));
            }
            self.publish(&message, 16 * PATIENCE).await?;
            ledger.merge(&message);
        }
        Ok(unsent.mark_sent()?)
    }

    async fn publish(&self, message: &Message, patience: Duration) -> Result<()> {
        let known = self.sequence.get();
        let stored = self.channel.publish(message, None, patience).await?;
        if let Err(error) = self.channel.tidy(message, stored, known).await {
            // The next whole message tries again.
            self.replica.report.say(error);
        }
        Ok(())
    }

    async fn receive(&self, mut feed: Feed<'_>, mut ledger: Ledger) -> Result<Infallible> {
        let report = &self.replica.report;
        loop {
            let Event::Message(message, _) = self.next(&mut feed).await? else {
                report.problem(Side::Receiving, None);
                continue;
            };
            let changed = self.merge(&mut ledger, &message).await?;
            if !changed.is_empty() {
                let reference = |addr| ledger.sum(addr);
                self.replica.set_references(&changed, reference)?;
                report.arrived(message.time);
            }
        }
    }

    /// `reached` is the feed's.
    async fn answer_syncs(&self, reached: &Cell<u64>) -> Result<Infallible> {
        let Replica { outbox, report, .. } = self.replica;
        let (mut asked, mut done) = (report.asked().context("nothing is replicated")?, 0);
        let pause = || time::sleep(Duration::from_millis(1));
        loop {
            let Ok(ticket) = asked
                .wait_for(|&asked| asked > done)
                .await
                .map(|asked| *asked)
            else {
                // The table has been removed.
                return future::pending().await;
            };
            self.replica.collect()?;
            let sent = outbox.borrow().barrier();
            while !sent(&outbox.borrow()) {
                pause().await;
            }
            match self.channel.end(self.sequence.get()).await {
                Ok(end) => {
                    while reached.get() < end {
                        pause().await;
                    }
                    report.synced(ticket);
                    done = ticket;
                }
                Err(error) if error.is::<Replaced>() => return Err(error),
                Err(_) => time::sleep(PAUSE).await,
            }
        }
    }

    async fn deliver(&self, message: &Message, patience: Duration) -> Result<()> {
        self.publish(message, patience).await?;
        let mut outbox = self.replica.outbox.borrow_mut();
        outbox.sent(message);
        self.replica.report.backlog(outbox.backlog());
        Ok(())
    }

    async fn send(&self) -> Infallible {
        let Replica { outbox, report, .. } = self.replica;
        let mut patience = PATIENCE;
        loop {
            let messages = outbox.borrow_mut().messages();
            if messages.is_empty() {
                self.replica.work.notified().await;
                continue;
            }
            let deliver = |message| self.deliver(message, patience);
            let results = join_all(messages.iter().map(deliver)).await;
            let error = results.into_iter().find_map(Result::err);
            report.problem(Side::Sending, error.as_ref());
            if error.is_some() {
                patience = (2 * patience).min(16 * PATIENCE);
                time::sleep(PAUSE).await;
            } else {
                patience = PATIENCE;
            }
        }
    }
}
