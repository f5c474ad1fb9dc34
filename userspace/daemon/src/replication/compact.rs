//! Merging the origins that are gone into one, so that each leaves only its name in NATS.

use super::{
    agreement::Agreement,
    call::{within, Full, DEADLINE},
    channel::Channel,
    check::{Check, CHECKS},
    feed::{self, Event, Feed},
    ledger::Ledger,
    message::{self, Kind, Message, MERGED},
    nats::Nats,
};
use anyhow::{bail, Context, Result};
use futures_util::TryStreamExt;
use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    io::{self, Write},
    time::Duration,
};
use tokio::time;

/// A stream as it was read.
struct Survey {
    ledger: Ledger,
    /// By block and origin, the sequence number of the last message.
    last: BTreeMap<(u16, u64), u64>,
    /// The origins that are neither connected nor recently heard from.
    gone: HashSet<u64>,
}

async fn survey(channel: &Channel, older_than: Duration) -> Result<Survey> {
    let (mut ledger, mut last) = (Ledger::new(channel.contexts), BTreeMap::new());
    let mut heard = HashMap::new();
    let mut feed = Feed::new(channel, "atomikd --compact".into());
    let mut agreement = Agreement::new(CHECKS);
    agreement.begin(&channel.domain, &ledger);
    let mut asked = false;
    // Merging what is left of a stream that has lost messages would make the loss final.
    loop {
        let gaps = feed.gaps;
        let mut seen = gaps;
        while let Event::Message(message, stored) = feed.next().await? {
            if std::mem::replace(&mut seen, feed.gaps) != feed.gaps {
                agreement.skipped();
            }
            if let Some(check) = Check::read(&message) {
                agreement.hear(&check, &ledger);
            } else if message.origin != CHECKS {
                ledger.merge(&message);
                agreement.record(feed.sequence, ledger.digest());
                last.insert((message.block, message.origin), feed.sequence);
                heard.insert(message.origin, stored.elapsed().unwrap_or_default());
            }
        }
        if let Some(objection) = agreement.objection() {
            bail!("the nodes are not in step: {objection}");
        }
        if feed.gaps == gaps {
            agreement.assure(feed.sequence);
            if agreement.is_heard() {
                break;
            }
            if !std::mem::replace(&mut asked, true) {
                let check = agreement.check(feed.sequence, &ledger, false, false);
                let message = check.message(channel.contexts);
                match channel.publish(&message, None, DEADLINE).await {
                    // A compaction is the cure for that.
                    Err(error) if error.is::<Full>() => {}
                    stored => drop(stored?),
                }
                agreement.sent(&check);
            }
            time::sleep(Duration::from_millis(100)).await;
        }
        feed.look_again().await?;
    }
    let consumers = channel.stream.consumers().try_collect::<Vec<_>>();
    let consumers = within("list who is connected", consumers).await?;
    let connected = consumers.into_iter().filter(|consumer| consumer.push_bound);
    let connected: HashSet<_> = connected.filter_map(|c| c.config.description).collect();
    heard.retain(|&origin, &mut silence| {
        origin != MERGED && silence >= older_than && !connected.contains(&feed::description(origin))
    });
    let gone = heard.into_keys().collect();
    Ok(Survey { ledger, last, gone })
}

impl Survey {
    /// A block's origins that are still in the stream, each with its last sequence number.
    fn origins(&self, block: u16) -> impl Iterator<Item = (u64, u64)> {
        let origins = self.last.range((block, MERGED + 1)..=(block, u64::MAX));
        origins.map(|(&(_, origin), &last)| (origin, last))
    }

    /// The next message from [`MERGED`], which takes in `origins`.
    fn merged(&self, block: u16, contexts: u32, origins: &[u64]) -> Message {
        let mut sums = BTreeMap::<_, u64>::new();
        for &origin in origins.iter().chain(&[MERGED]) {
            for (offset, accumulator) in self.ledger.entries(block, origin) {
                *sums.entry(offset).or_default() ^= accumulator;
            }
        }
        let generation = self.ledger.latest(block, MERGED) + 1;
        Message {
            entries: sums.into_iter().filter(|&(_, sum)| sum != 0).collect(),
            retired: self.ledger.retired(block).chain(origins.to_vec()).collect(),
            ..Message::new(Kind::Whole, block, contexts, MERGED, generation)
        }
    }

    /// Returns the origins that it retired. A run that is cut short at any step does no harm.
    async fn compact(&self, channel: &Channel, block: u16) -> Result<Vec<u64>> {
        let mut retiring = Vec::new();
        for (origin, last) in self.origins(block) {
            if self.gone.contains(&origin) && !self.ledger.is_retired(block, origin) {
                let subject = channel.subject(block, origin);
                let now = channel.stream.get_last_raw_message_by_subject(&subject);
                if within("read the stream", now).await?.sequence == last {
                    retiring.push(origin);
                }
            }
        }
        if !retiring.is_empty() {
            let message = self.merged(block, channel.contexts, &retiring);
            // Of two compactions at once, one fails here.
            let after = self.last.get(&(block, MERGED)).copied().unwrap_or(0);
            let publish = channel.publish(&message, Some(after), Duration::from_secs(30));
            channel.tidy(&message, publish.await?, after).await?;
        }
        for (origin, last) in self.origins(block) {
            if retiring.contains(&origin) || self.ledger.is_retired(block, origin) {
                channel.purge(block, origin, last).await?;
            }
        }
        Ok(retiring)
    }
}

pub async fn compact(nats: Option<Nats>, table: &str, older_than: Duration) -> Result<()> {
    let jetstream = nats.context("--compact needs --nats")?.connect().await?;
    let channel = Channel::open(&jetstream, table).await?;
    let mut retired = BTreeSet::new();
    let work = async {
        let survey = survey(&channel, older_than).await?;
        for block in message::blocks(channel.contexts) {
            retired.extend(survey.compact(&channel, block).await?);
        }
        anyhow::Ok(())
    };
    let unfinished = "the compaction did not finish, which does no harm; run it again";
    work.await.context(unfinished)?;
    let count = retired.len();
    Ok(writeln!(io::stdout(), "past instances merged: {count}")?)
}
