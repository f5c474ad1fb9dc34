//! One table's exchange with one stream: read it from its start, hand over what was restored,
//! then send, receive and check.

use super::{
    agreement::Agreement,
    call::{Full, Replaced, Retired},
    channel::Channel,
    check::{Check, CHECKS},
    feed::{self, Event, Feed},
    ledger::Ledger,
    message::{self, Kind, Message},
    order::Mirror,
    replica::Replica,
    status::Side,
};
use anyhow::{ensure, Result};
use async_nats::jetstream::Context;
use atomik::Unsent;
use futures_util::future::join_all;
use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    convert::Infallible,
    future,
    time::Duration,
};
use tokio::{
    sync::{watch, Notify},
    time::{self, Instant},
};

pub const PAUSE: Duration = Duration::from_millis(250);
/// For an acknowledgement. It doubles with each failure, for the sake of slow links.
pub const PATIENCE: Duration = Duration::from_secs(1);
/// Under strong convergence a message stays at least this long. A reader that missed it would have
/// to end its clients' waits.
const LINGER: Duration = Duration::from_secs(2);

/// What outlasts every stream, so that no loss in NATS takes a value back.
pub struct Held {
    pub ledger: RefCell<Ledger>,
    pub agreement: RefCell<Agreement>,
    /// Whether the table's references follow the ledger. They start to once it is known to be whole.
    pub live: Cell<bool>,
    /// How often the stream has been read anew since the table was last in step.
    pub rereads: Cell<u32>,
    /// Whether the table has come with other nodes' deltas, and found NATS without them.
    pub bereft: Cell<bool>,
}

/// Starts a session, and another whenever one fails or the client is replaced.
pub async fn run(replica: &Replica, mut link: watch::Receiver<Context>) -> Infallible {
    let held = Held {
        ledger: RefCell::new(Ledger::new(replica.info.contexts)),
        agreement: RefCell::new(Agreement::new(replica.info.instance)),
        live: Cell::new(false),
        rereads: Cell::new(0),
        bereft: Cell::new(false),
    };
    loop {
        let jetstream = link.borrow_and_update().clone();
        tokio::select! {
            Err(error) = attempt(replica, &held, &jetstream) => {
                replica.report.problem(Side::Receiving, Some(&error));
                if error.is::<Retired>() {
                    return future::pending().await;
                }
                time::sleep(if error.is::<Replaced>() { PAUSE } else { 4 * PAUSE }).await;
            }
            Ok(()) = link.changed() => {}
        }
    }
}

async fn attempt(replica: &Replica, held: &Held, jetstream: &Context) -> Result<Infallible> {
    let info = &replica.info;
    let channel = &Channel::join(jetstream, &info.name, info.contexts).await?;
    let mut feed = Feed::new(channel, feed::description(info.instance));
    let session = Session {
        replica,
        held,
        channel,
        sequence: Cell::new(0),
        gaps: Cell::new(0),
        audited: Cell::new(0),
        reached: feed.reached.subscribe(),
        lacking: RefCell::default(),
        inherited: !held.live.get() && !replica.other_references(|_| 0)?.is_empty(),
        full: Cell::new(false),
        news: Notify::new(),
        mirror: RefCell::default(),
        aging: Cell::new((0, 0, Instant::now())),
    };
    session.join(&mut feed).await?;
    session.judge()?;
    for side in [Side::Sending, Side::Checking, Side::Receiving] {
        replica.report.problem(side, None);
    }
    tokio::select! {
        failed = session.receive(feed) => failed,
        failed = session.keep_checking() => failed,
        failed = session.keep_order() => failed,
        never = session.send() => match never {},
    }
}

pub struct Session<'a> {
    pub replica: &'a Replica,
    pub held: &'a Held,
    pub channel: &'a Channel,
    /// The sequence number of the last message taken in, and how many gaps came before it.
    pub sequence: Cell<u64>,
    pub gaps: Cell<u64>,
    /// How many of those gaps are known to hide nothing.
    pub audited: Cell<u64>,
    /// The feed's.
    pub reached: watch::Receiver<u64>,
    /// By block and origin, the epoch of each part that this node holds and the stream lacks.
    pub lacking: RefCell<HashMap<(u16, u64), u64>>,
    /// Whether the table came with deltas of other origins, and does not follow the ledger yet.
    pub inherited: bool,
    /// Whether NATS had no room for the last messages.
    pub full: Cell<bool>,
    /// Rung when there may be a new verdict, or a check due.
    pub news: Notify,
    /// Under strong convergence, from a read until the next reason to distrust it.
    pub mirror: RefCell<Option<Mirror>>,
    /// A sequence number that has lingered, and a later one with the time that it was noted.
    aging: Cell<(u64, u64, Instant)>,
}

impl Session<'_> {
    /// Reads the stream, and finds out what it lacks.
    async fn join(&self, feed: &mut Feed<'_>) -> Result<()> {
        let (Held { ledger, live, .. }, info) = (self.held, &self.replica.info);
        let agreement = || self.held.agreement.borrow_mut();
        agreement().begin(&self.channel.domain, &ledger.borrow());
        let mut unsent = self.replica.unsent()?;
        // What the stream alone gives, unless that is all there is.
        let knows_more = !unsent.is_empty() || ledger.borrow().parts() > 0;
        let mut shown = knows_more.then(|| Ledger::new(info.contexts));
        loop {
            let gaps = feed.gaps;
            while let Event::Message(message, _) = self.next(feed).await? {
                self.take_in(&message)?;
                shown.as_mut().map(|shown| shown.merge(&message));
            }
            if unsent.is_empty() && feed.gaps == gaps {
                break;
            }
            for unsent in unsent.drain(..) {
                self.hand_over(unsent).await?;
            }
            // What was purged while it read has been replaced by something further on.
            feed.look_again().await?;
        }
        agreement().assure(feed.sequence);
        if let Some(shown) = shown {
            self.lacking.replace(ledger.borrow().beyond(&shown));
        }
        self.replica.collect()?;
        let mut outbox = self.replica.outbox.borrow_mut();
        for &(block, origin) in self.lacking.borrow().keys() {
            if origin == info.instance {
                outbox.lost(block);
                self.replica.report.repaired();
            }
        }
        if !live.get() {
            // An earlier daemon may have published more than has come back, or less than it had.
            outbox.send_all();
        }
        drop(outbox);
        if live.get() {
            self.set_references(&self.stale_references()?)?;
        } else if self.inherited && !self.stale_references()?.is_empty() {
            agreement().suspect();
        }
        Ok(())
    }

    fn reference(&self, addr: u32) -> u64 {
        let ledger = self.held.ledger.borrow();
        ledger.sum_without(addr, self.replica.info.instance)
    }

    /// The addresses whose references are not the ledger's.
    pub fn stale_references(&self) -> Result<Vec<u32>> {
        self.replica.other_references(|addr| self.reference(addr))
    }

    pub fn set_references(&self, addresses: &[u32]) -> Result<()> {
        self.replica
            .set_references(addresses, |addr| self.reference(addr))
    }

    /// Fails only if the session cannot go on.
    async fn next(&self, feed: &mut Feed<'_>) -> Result<Event> {
        loop {
            match feed.next().await {
                Err(error) if !error.is::<Replaced>() => {
                    self.mirror.take();
                    self.replica.report.problem(Side::Receiving, Some(&error));
                    time::sleep(PAUSE).await;
                }
                event => {
                    self.sequence.set(feed.sequence);
                    if self.gaps.replace(feed.gaps) != feed.gaps {
                        self.mirror.take();
                        self.held.agreement.borrow_mut().skipped();
                    }
                    return event;
                }
            }
        }
    }

    /// Returns the addresses whose references are to change.
    fn take_in(&self, message: &Message) -> Result<Vec<u32>> {
        let (own, block) = (self.replica.info.instance, message.block);
        ensure!(!message.retired.contains(&own), Retired);
        let mut ledger = self.held.ledger.borrow_mut();
        let mut agreement = self.held.agreement.borrow_mut();
        if let Some(check) = Check::read(message) {
            if agreement.hear(&check, &ledger) {
                self.replica.report.agreed();
            }
            if check.full {
                self.shed();
            }
            self.news.notify_one();
            return Ok(Vec::new());
        }
        if message.origin == CHECKS {
            return Ok(Vec::new());
        }
        if message.origin != own && message.kind != Kind::Saved {
            agreement.written();
        }
        let mut mirror = self.mirror.borrow_mut();
        let is_news = ledger.is_news(message);
        mirror.take_if(|_| is_news && message.steps.is_none());
        let replay = mirror
            .as_ref()
            .filter(|_| is_news)
            .map(|it| it.replay(&ledger, own, message));
        let stepped = replay.transpose()?.unwrap_or_default();
        let changed = ledger.merge(message);
        agreement.record(self.sequence.get(), ledger.digest());
        let broken = ledger.is_broken(block, message.origin);
        mirror.take_if(|_| broken);
        if let Some(mirror) = &*mirror {
            mirror.reflect(&ledger, own, &[&changed[..], &stepped].concat())?;
        }
        if message.kind != Kind::Changes {
            self.lacking.borrow_mut().retain(|&(there, origin), epoch| {
                let mended = origin == message.origin && *epoch <= message.epoch;
                there != block || !(mended || ledger.is_retired(block, origin))
            });
        }
        if broken || message.kind != Kind::Changes {
            self.news.notify_one();
        }
        if message.origin != own {
            return Ok(changed);
        }
        // A saved part is from a snapshot or from another node's memory. The table knows best.
        if broken || message.kind == Kind::Saved {
            self.replica.collect()?;
            self.replica.outbox.borrow_mut().demand(block);
        }
        Ok(Vec::new())
    }

    /// Publishes a saved instance's accumulators in its name, where they are news.
    async fn hand_over(&self, unsent: Unsent) -> Result<()> {
        let (origin, epoch, contexts) = (unsent.instance, unsent.epoch.0, self.channel.contexts);
        let ledger = || self.held.ledger.borrow_mut();
        for block in message::blocks(contexts) {
            let known = ledger().latest(block, origin) >= epoch;
            if known || ledger().is_retired(block, origin) {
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
            ledger().merge(&message);
        }
        Ok(unsent.mark_sent()?)
    }

    /// A sequence number that this node has read, and up to which it may purge what is needless.
    pub fn purgeable(&self) -> u64 {
        let (read, (_, later, since)) = (self.sequence.get(), self.aging.get());
        if self.replica.barrier.is_none() || self.full.get() {
            return read;
        }
        if since.elapsed() > LINGER {
            self.aging.set((later, read, Instant::now()));
        }
        self.aging.get().0
    }

    async fn publish(&self, message: &Message, patience: Duration) -> Result<()> {
        let known = self.purgeable();
        let stored = self.channel.publish(message, None, patience).await?;
        if let Err(error) = self.channel.tidy(message, stored, known).await {
            // The next whole message tries again.
            self.replica.report.say(error);
        }
        Ok(())
    }

    async fn receive(&self, mut feed: Feed<'_>) -> Result<Infallible> {
        let report = &self.replica.report;
        loop {
            let Event::Message(message, _) = self.next(&mut feed).await? else {
                report.problem(Side::Receiving, None);
                continue;
            };
            let changed = self.take_in(&message)?;
            if !changed.is_empty() && self.held.live.get() {
                self.set_references(&changed)?;
                report.arrived(message.time);
            }
        }
    }

    /// Makes room in NATS, by having this node's past messages replaced.
    pub fn shed(&self) {
        self.replica.outbox.borrow_mut().shed();
        self.replica.work.notify_one();
    }

    /// Publishes a whole block for which NATS has room only in the place of its past messages.
    async fn replace(&self, message: &Message, patience: Duration) -> Result<()> {
        let outbox = &self.replica.outbox;
        ensure!(outbox.borrow().fits_in_place(message), Full);
        let end = match self.replica.barrier {
            None => self.channel.end(0).await?,
            Some(_) => self.announce_purge(message, patience).await?,
        };
        outbox.borrow_mut().purged(message.block);
        self.replica.report.backlog(outbox.borrow().backlog());
        let (block, origin) = (message.block, message.origin);
        self.channel.purge(block, origin, end).await?;
        // The announcement has ended the waits that steps are for.
        let bare = Message {
            steps: Some(Vec::new()),
            ..message.clone()
        };
        self.publish(&bare, patience).await
    }

    /// Publishes no changes on top of `whole`, so that readers know that they lack it until it
    /// comes. Returns the sequence number before.
    async fn announce_purge(&self, whole: &Message, patience: Duration) -> Result<u64> {
        let Message {
            block,
            contexts,
            origin,
            epoch: base,
            ..
        } = *whole;
        let notice = Message {
            base,
            ..Message::new(Kind::Changes, block, contexts, origin, base)
        };
        Ok(self.publish_check(&notice, patience).await? - 1)
    }

    async fn deliver(&self, message: &Message, patience: Duration) -> Result<()> {
        match self.publish(message, patience).await {
            Err(error) if error.is::<Full>() => self.replace(message, patience).await?,
            published => published?,
        }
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
            self.full
                .set(error.as_ref().is_some_and(|e| e.is::<Full>()));
            if self.full.get() {
                self.shed();
                self.held.agreement.borrow_mut().owe();
            }
            if error.is_some() {
                patience = (2 * patience).min(16 * PATIENCE);
                time::sleep(PAUSE).await;
            } else {
                patience = PATIENCE;
            }
        }
    }
}
