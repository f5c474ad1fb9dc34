//! Writing to a table's stream in JetStream.

use super::{
    call::{connected, failed, within, Full, Refused, Replaced},
    message::{Kind, Message, BASE},
    steps, stream,
};
use anyhow::{bail, ensure, Context as _, Result};
use async_nats::jetstream::{
    message::PublishMessage,
    stream::{State, Stream},
    Context,
};
use std::time::Duration;
use tokio::time;

/// How NATS says that the account, the stream or the server is full.
const NO_ROOM: [&str; 4] = [
    "resource limits exceeded",
    "maximum bytes exceeded",
    "maximum messages exceeded",
    "insufficient resources",
];

/// A table's name as one word of a subject, or in a stream's name.
pub fn token(table: &str) -> String {
    table.replace('.', "~")
}

pub struct Channel {
    pub jetstream: Context,
    pub stream: Stream,
    pub contexts: u32,
    pub domain: String,
    pub table: String,
}

impl Channel {
    async fn new(jetstream: &Context, stream: Stream, table: &str) -> Result<Self> {
        Ok(Self {
            jetstream: jetstream.clone(),
            contexts: stream::vet(&stream)?,
            domain: stream::domain(jetstream).await?,
            stream,
            table: table.into(),
        })
    }

    pub async fn open(jetstream: &Context, table: &str) -> Result<Self> {
        let stream = stream::look_up(jetstream, table).await?;
        let stream = stream.with_context(|| format!("NATS has no table {table:?}"))?;
        Self::new(jetstream, stream, table).await
    }

    pub async fn join(jetstream: &Context, table: &str, contexts: u32) -> Result<Self> {
        let stream = stream::find_or_create(jetstream, table, contexts).await?;
        let channel = Self::new(jetstream, stream, table).await?;
        let agreed = channel.contexts;
        ensure!(
            agreed == contexts,
            Refused(format!(
                "the sizes differ, {contexts} contexts here against {agreed} on the other nodes: \
                 remove it and create it with --contexts {agreed}"
            ))
        );
        Ok(channel)
    }

    /// Fails with [`Replaced`] unless this is still a fit stream, in which `seen` was a sequence
    /// number.
    pub async fn state(&self, seen: u64) -> Result<State> {
        let stream = stream::look_up(&self.jetstream, &self.table).await?;
        let stream = stream.context(Replaced)?;
        let (now, then) = (stream.cached_info(), self.stream.cached_info());
        let same = now.created == then.created && stream::vet(&stream).ok() == Some(self.contexts);
        ensure!(same && now.state.last_sequence >= seen, Replaced);
        Ok(now.state.clone())
    }

    /// The sequence number of the last message. Fails as [`Self::state`] does.
    pub async fn end(&self, seen: u64) -> Result<u64> {
        Ok(self.state(seen).await?.last_sequence)
    }

    pub fn subject(&self, block: u16, origin: u64) -> String {
        format!("atomik.{}.{block}.{origin:016x}", token(&self.table))
    }

    /// Returns the sequence number under which NATS has stored the message. With `after`, it is
    /// stored only if that is the number of the last one on its subject.
    pub async fn publish(
        &self,
        message: &Message,
        after: Option<u64>,
        patience: Duration,
    ) -> Result<u64> {
        connected(&self.jetstream).await?;
        let mut packed = message.clone();
        let (steps, payload) = (steps::pack(&mut packed), packed.encode());
        let limit = self.jetstream.client().server_info().max_payload;
        ensure!(
            payload.len() + 128 <= limit,
            "a message of {} bytes is too large for NATS: raise its max_payload",
            payload.len()
        );
        let mut publish = PublishMessage::build().payload(payload);
        if message.base != 0 {
            publish = publish.header(BASE, message.base.to_string().as_str());
        }
        if let Some(steps) = steps {
            publish = publish.header(steps::HEADER, steps.as_str());
        }
        if let Some(sequence) = after {
            publish = publish.expected_last_subject_sequence(sequence);
        }
        let mut jetstream = self.jetstream.clone();
        jetstream.set_timeout(patience);
        let subject = self.subject(message.block, message.origin);
        let ack = async { jetstream.send_publish(subject, publish).await?.await };
        let ack = time::timeout(patience, ack).await;
        let ack = match ack.map_err(|_| failed("publish")("NATS does not answer"))? {
            Err(error) if NO_ROOM.iter().any(|text| error.to_string().contains(text)) => {
                bail!(Full)
            }
            ack => ack.map_err(failed("publish"))?,
        };
        ensure!(
            ack.domain == self.domain,
            "a stream in the JetStream domain {:?} takes its messages too: give all nodes the same \
             --nats-domain, and delete the other domain's stream",
            ack.domain
        );
        Ok(ack.sequence)
    }

    /// Removes an origin's messages up to and with the sequence number `last`.
    pub async fn purge(&self, block: u16, origin: u64, last: u64) -> Result<()> {
        // Sequence numbers start at 1.
        if last > 0 {
            let purge = self.stream.purge().filter(self.subject(block, origin));
            within("purge old messages", purge.sequence(last + 1)).await?;
        }
        Ok(())
    }

    /// After `message` was stored as number `stored`, removes those that it makes needless.
    /// `known` is a sequence number that the stream had reached before the message was made.
    pub async fn tidy(&self, message: &Message, stored: u64, known: u64) -> Result<()> {
        if message.kind == Kind::Changes {
            return Ok(());
        }
        let last = known.min(stored.saturating_sub(1));
        self.purge(message.block, message.origin, last).await
    }
}
