//! Reading a table's stream, from its start and with no gap.
//!
//! The client's own ordered consumer mends a gap out of sight. This one tells of it, and first
//! checks that the stream is still the same, since a new stream numbers its messages anew.

use super::{
    channel::{failed, Channel},
    message::Message,
};
use crate::log;
use anyhow::{bail, ensure, Result};
use async_nats::{
    header::{NATS_LAST_CONSUMER, NATS_LAST_STREAM},
    jetstream::{
        self,
        consumer::{push, AckPolicy, DeliverPolicy},
    },
    Subscriber,
};
use futures_util::StreamExt;
use std::{
    cell::Cell,
    rc::Rc,
    time::{Duration, SystemTime},
};
use tokio::time;

const HEARTBEAT: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(5);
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
    /// The reader has dealt with every message up to this number.
    pub reached: Rc<Cell<u64>>,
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
            reached: Rc::default(),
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

    async fn subscribe(&self) -> Result<Consumer> {
        let goal = self.channel.end(self.sequence).await?;
        let client = self.channel.jetstream.client();
        let inbox = client.new_inbox();
        let messages = client.subscribe(inbox.clone()).await?;
        let config = push::Config {
            deliver_subject: inbox,
            description: Some(self.description.clone()),
            deliver_policy: DeliverPolicy::ByStartSequence {
                start_sequence: self.sequence + 1,
            },
            ack_policy: AckPolicy::None,
            flow_control: true,
            idle_heartbeat: HEARTBEAT,
            inactive_threshold: 2 * PATIENCE,
            num_replicas: 1,
            memory_storage: true,
            ..Default::default()
        };
        let created = self.channel.stream.create_consumer(config).await;
        created.map_err(failed("read its stream"))?;
        Ok(Consumer {
            messages,
            delivered: 0,
            reached: self.sequence,
            goal: Some(goal),
        })
    }

    async fn read(&mut self, consumer: &mut Consumer) -> Result<Event> {
        loop {
            let reached = consumer.reached;
            self.reached.set(reached);
            if consumer.goal.take_if(|goal| *goal <= reached).is_some() {
                return Ok(Event::CaughtUp);
            }
            let next = time::timeout(self.patience, consumer.messages.next()).await;
            let Ok(Some(message)) = next else {
                self.patience = (2 * self.patience).min(16 * PATIENCE);
                bail!("NATS has gone silent; asking again");
            };
            self.patience = PATIENCE;
            if message.status.is_some() {
                self.control(consumer, message).await?;
                continue;
            }
            let context = self.channel.jetstream.clone();
            let message = jetstream::Message { message, context };
            let info = message.info().map_err(failed("read its stream"))?;
            if info.consumer_sequence <= consumer.delivered {
                continue;
            }
            ensure!(info.consumer_sequence == consumer.delivered + 1, GAP);
            consumer.delivered += 1;
            (self.sequence, consumer.reached) = (info.stream_sequence, info.stream_sequence);
            match Message::decode(&message.payload, self.channel.contexts) {
                Ok(decoded) => return Ok(Event::Message(decoded, info.published.into())),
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
            client.publish(subject.to_owned(), "".into()).await?;
        }
        if let Some(sent) = number(NATS_LAST_CONSUMER) {
            ensure!(sent <= consumer.delivered, GAP);
            consumer.reached = consumer.reached.max(number(NATS_LAST_STREAM).unwrap_or(0));
        }
        Ok(())
    }
}
