//! Reading a table's stream, from its start and with no gap.
//!
//! The client's own ordered consumer mends a gap out of sight. This one tells of it, and first
//! checks that the stream is still the same, since a new stream numbers its messages anew, and one
//! from an older store uses numbers twice.

use super::{
    call::{failed, within, OutOfReach, Replaced},
    channel::Channel,
    message::{Message, BASE},
    steps, stream,
};
use crate::log;
use anyhow::{bail, ensure, Result};
use async_nats::{
    connection::State,
    header::{NATS_LAST_CONSUMER, NATS_LAST_STREAM},
    jetstream::{
        self,
        consumer::{push, AckPolicy, DeliverPolicy},
    },
    Subscriber,
};
use futures_util::StreamExt;
use std::{
    sync::atomic::Ordering::Relaxed,
    time::{Duration, SystemTime},
};
use tokio::{
    sync::watch,
    time::{self, Instant},
};

const HEARTBEAT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(5);
const READ: &str = "read its stream";
const GAP: &str = "a message from NATS went missing; reading on from there";

/// How a daemon's consumer is described, by which a compaction knows that its origin lives.
pub fn description(origin: u64) -> String {
    format!("atomikd {origin:016x}")
}

pub enum Event {
    Message(Message, SystemTime),
    /// All has come that the stream held when the feed began, or began again.
    CaughtUp,
}

struct Consumer {
    messages: Subscriber,
    delivered: u64,
    /// How often the client had connected when it was made.
    connects: u64,
    /// The time of the last message read before, which must come first again.
    anchor: Option<SystemTime>,
    /// The sequence number that it has got to, and the one to catch up with.
    reached: u64,
    goal: Option<u64>,
}

pub struct Feed<'a> {
    channel: &'a Channel,
    description: String,
    consumer: Option<Consumer>,
    /// The sequence number of the last message read.
    pub sequence: u64,
    stored: Option<SystemTime>,
    /// How often the stream has skipped a sequence number.
    pub gaps: u64,
    /// The reader has dealt with every message up to this number.
    pub reached: watch::Sender<u64>,
    /// It doubles with each silence, since a large message on a slow link sounds the same.
    patience: Duration,
    log: log::Once,
}

impl<'a> Feed<'a> {
    pub fn new(channel: &'a Channel, description: String) -> Self {
        Self {
            channel,
            description,
            consumer: None,
            sequence: 0,
            stored: None,
            gaps: 0,
            reached: watch::Sender::new(0),
            patience: PATIENCE,
            log: log::Once::default(),
        }
    }

    /// A message comes with the time at which NATS stored it. After an error, another call goes
    /// on where this one stopped.
    pub async fn next(&mut self) -> Result<Event> {
        let mut consumer = match self.consumer.take() {
            Some(consumer) => consumer,
            None => self.subscribe().await?,
        };
        let event = self.read(&mut consumer).await?;
        self.consumer = Some(consumer);
        Ok(event)
    }

    /// Has [`Event::CaughtUp`] come again, once all has come that the stream holds now.
    pub async fn look_again(&mut self) -> Result<()> {
        let end = self.channel.end(self.sequence).await?;
        if let Some(consumer) = &mut self.consumer {
            consumer.goal = Some(end);
        }
        Ok(())
    }

    fn connects(&self) -> u64 {
        let client = self.channel.jetstream.client();
        client.statistics().connects.load(Relaxed)
    }

    async fn subscribe(&self) -> Result<Consumer> {
        let goal = self.channel.end(self.sequence).await?;
        let client = self.channel.jetstream.client();
        let inbox = client.new_inbox();
        let connects = self.connects();
        let messages = within(READ, client.subscribe(inbox.clone())).await?;
        let config = push::Config {
            deliver_subject: inbox,
            description: Some(self.description.clone()),
            deliver_policy: DeliverPolicy::ByStartSequence {
                start_sequence: self.sequence.max(1),
            },
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: HEARTBEAT,
            inactive_threshold: 2 * PATIENCE,
            num_replicas: 1,
            memory_storage: true,
            ..Default::default()
        };
        if let Err(error) = within(READ, self.channel.stream.create_consumer(config)).await {
            if error.to_string().contains("maximum consumers limit") {
                stream::admit_more_nodes(&self.channel.jetstream, &self.channel.table).await?;
            }
            return Err(error);
        }
        Ok(Consumer {
            messages,
            delivered: 0,
            connects,
            anchor: self.stored,
            reached: self.sequence,
            goal: Some(goal),
        })
    }

    /// A consumer is not trusted past a break in the connection: the server may be another.
    async fn listen(&mut self, consumer: &mut Consumer) -> Result<async_nats::Message> {
        let start = Instant::now();
        while start.elapsed() < self.patience {
            let next = time::timeout(HEARTBEAT / 4, consumer.messages.next()).await;
            let state = self.channel.jetstream.client().connection_state();
            ensure!(state == State::Connected, OutOfReach);
            let broke = "the connection to NATS broke; asking again";
            ensure!(self.connects() == consumer.connects, broke);
            match next {
                Ok(Some(message)) => {
                    self.patience = PATIENCE;
                    return Ok(message);
                }
                Ok(None) => break,
                Err(_) => {}
            }
        }
        self.patience = (2 * self.patience).min(16 * PATIENCE);
        bail!("NATS has gone silent; asking again")
    }

    async fn read(&mut self, consumer: &mut Consumer) -> Result<Event> {
        loop {
            let reached = consumer.reached;
            if consumer.anchor.is_none() {
                self.reached.send_replace(reached);
                if consumer.goal.take_if(|goal| *goal <= reached).is_some() {
                    return Ok(Event::CaughtUp);
                }
            }
            let message = self.listen(consumer).await?;
            if message.status.is_some() {
                self.control(consumer, message).await?;
                self.gaps += u64::from(consumer.reached > reached);
                continue;
            }
            let context = self.channel.jetstream.clone();
            let message = jetstream::Message { message, context };
            let info = message.info().map_err(failed(READ))?;
            if info.consumer_sequence <= consumer.delivered {
                continue;
            }
            ensure!(info.consumer_sequence == consumer.delivered + 1, GAP);
            consumer.delivered += 1;
            let (sequence, stored) = (info.stream_sequence, info.published.into());
            if let Some(anchor) = consumer.anchor.take() {
                ensure!((sequence, stored) == (self.sequence, anchor), Replaced);
                continue;
            }
            ensure!(sequence > self.sequence, Replaced);
            self.gaps += u64::from(sequence > reached + 1);
            (self.sequence, self.stored, consumer.reached) = (sequence, Some(stored), sequence);
            match Message::decode(&message.payload, self.channel.contexts) {
                Ok(mut decoded) => {
                    let header = |name| Some(message.headers.as_ref()?.get(name)?.as_str());
                    decoded.base = header(BASE).and_then(|base| base.parse().ok()).unwrap_or(0);
                    if let Some(count) = header(steps::HEADER) {
                        steps::unpack(&mut decoded, count);
                    }
                    return Ok(Event::Message(decoded, stored));
                }
                Err(error) => {
                    let stream = info.stream;
                    let line = format!("skipping a message in stream {stream}: {error}");
                    self.log.say(line);
                    // The fault may be ours, if another node won a race to settle the size.
                    self.channel.end(self.sequence).await?;
                }
            }
        }
    }

    /// Takes a heartbeat, or answers the server's flow control.
    async fn control(&self, consumer: &mut Consumer, message: async_nats::Message) -> Result<()> {
        let headers = message.headers.unwrap_or_default();
        let number = |name| headers.get(name)?.as_str().parse::<u64>().ok();
        let stalled = headers.get("Nats-Consumer-Stalled").map(|to| to.as_str());
        if let Some(subject) = message.reply.as_deref().or(stalled) {
            let client = self.channel.jetstream.client();
            within(READ, client.publish(subject.to_owned(), "".into())).await?;
        }
        if let Some(sent) = number(NATS_LAST_CONSUMER) {
            ensure!(sent <= consumer.delivered, GAP);
            ensure!(consumer.anchor.is_none(), Replaced);
            consumer.reached = consumer.reached.max(number(NATS_LAST_STREAM).unwrap_or(0));
        }
        Ok(())
    }
}
