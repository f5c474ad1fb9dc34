//! A table's stream in JetStream.

use super::message::{Kind, Message};
use anyhow::{anyhow, bail, ensure, Context as _, Result};
use async_nats::{
    connection::State,
    jetstream::{
        context::{CreateStreamErrorKind, GetStreamErrorKind},
        message::PublishMessage,
        stream::{Config, Stream},
        Context, ErrorCode,
    },
};
use std::{fmt, time::Duration};
use tokio::time;

/// The key, in a stream's metadata, of its table's size.
const SIZE: &str = "atomik_v1_contexts";

/// The stream is gone, or is not the one that was being read.
#[derive(Debug)]
pub struct Replaced;

impl fmt::Display for Replaced {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("its stream in NATS was deleted or has lost messages; starting over")
    }
}

/// The client's errors repeat their sources in their own text.
pub fn failed<E: fmt::Display>(action: &str) -> impl Fn(E) -> anyhow::Error {
    move |error| anyhow!("cannot {action}: {error}")
}

/// The client would queue requests while it has no server; this fails instead.
async fn connected(jetstream: &Context) -> Result<()> {
    let client = jetstream.client();
    for _ in 0..100 {
        if client.connection_state() == State::Connected {
            return Ok(());
        }
        time::sleep(Duration::from_millis(10)).await;
    }
    bail!("NATS is out of reach; local deltas will be published when it is back")
}

/// A table's name as one word of a subject, or in a stream's name.
fn token(table: &str) -> String {
    table.replace('.', "~")
}

fn stream_name(table: &str) -> String {
    format!("ATOMIK_{}", token(table))
}

async fn look_up(jetstream: &Context, table: &str) -> Result<Option<Stream>> {
    connected(jetstream).await?;
    let found = jetstream.get_stream(stream_name(table)).await;
    found.map(Some).or_else(|error| match error.kind() {
        GetStreamErrorKind::JetStream(e) if e.error_code() == ErrorCode::STREAM_NOT_FOUND => {
            Ok(None)
        }
        _ => Err(failed("reach JetStream (is it enabled, with a quorum?)")(
            error,
        )),
    })
}

/// With three replicas in a cluster, and else one.
async fn create(jetstream: &Context, table: &str, contexts: u32) -> Result<Stream> {
    let config = |num_replicas| Config {
        name: stream_name(table),
        subjects: vec![format!("atomik.{}.>", token(table))],
        metadata: [(SIZE.into(), contexts.to_string())].into(),
        num_replicas,
        ..Config::default()
    };
    let mut created = jetstream.create_stream(config(3)).await;
    if let Err(CreateStreamErrorKind::JetStream(e)) = created.as_ref().map_err(|e| e.kind()) {
        if e.error_code() == ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED {
            created = jetstream.create_stream(config(1)).await;
        }
    }
    created.map_err(failed("create its stream"))
}

fn size_of(stream: &Stream) -> Result<u32> {
    let config = &stream.cached_info().config;
    let size = config.metadata.get(SIZE).and_then(|text| text.parse().ok());
    size.filter(|size| (1..=1 << 20).contains(size))
        .with_context(|| {
            let name = &config.name;
            format!("stream {name} has no valid {SIZE} in its metadata: add it, or upgrade atomikd")
        })
}

pub struct Channel {
    pub jetstream: Context,
    pub stream: Stream,
    pub contexts: u32,
    table: String,
}

impl Channel {
    fn new(jetstream: &Context, stream: Stream, table: &str) -> Result<Self> {
        Ok(Self {
            jetstream: jetstream.clone(),
            contexts: size_of(&stream)?,
            stream,
            table: table.into(),
        })
    }

    pub async fn open(jetstream: &Context, table: &str) -> Result<Self> {
        let stream = look_up(jetstream, table).await?;
        let stream = stream.with_context(|| format!("NATS has no table {table:?}"))?;
        Self::new(jetstream, stream, table)
    }

    /// The first node to name a table settles its size.
    pub async fn join(jetstream: &Context, table: &str, contexts: u32) -> Result<Self> {
        let stream = match look_up(jetstream, table).await? {
            Some(stream) => stream,
            None => create(jetstream, table, contexts).await?,
        };
        let channel = Self::new(jetstream, stream, table)?;
        let agreed = channel.contexts;
        ensure!(
            agreed == contexts,
            "the sizes differ, {contexts} contexts here against {agreed} on the other nodes: \
             remove it and create it with --contexts {agreed}"
        );
        Ok(channel)
    }

    /// The sequence number of the last message. Fails with [`Replaced`] unless this is still the
    /// stream in which `seen` was one.
    pub async fn end(&self, seen: u64) -> Result<u64> {
        let stream = look_up(&self.jetstream, &self.table).await?;
        let stream = stream.context(Replaced)?;
        let (now, then) = (stream.cached_info(), self.stream.cached_info());
        let same = now.created == then.created && size_of(&stream)? == self.contexts;
        ensure!(same && now.state.last_sequence >= seen, Replaced);
        Ok(now.state.last_sequence)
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
        let payload = message.encode();
        let limit = self.jetstream.client().server_info().max_payload;
        ensure!(
            payload.len() + 128 <= limit,
            "a message of {} bytes is too large for NATS: raise its max_payload",
            payload.len()
        );
        let mut publish = PublishMessage::build().payload(payload);
        if let Some(sequence) = after {
            publish = publish.expected_last_subject_sequence(sequence);
        }
        let mut jetstream = self.jetstream.clone();
        jetstream.set_timeout(patience);
        let subject = self.subject(message.block, message.origin);
        let ack = async { jetstream.send_publish(subject, publish).await?.await };
        Ok(ack.await.map_err(failed("publish"))?.sequence)
    }

    /// Removes an origin's messages up to and with the sequence number `last`.
    pub async fn purge(&self, block: u16, origin: u64, last: u64) -> Result<()> {
        // Sequence numbers start at 1.
        if last > 0 {
            let purge = self.stream.purge().filter(self.subject(block, origin));
            let purged = purge.sequence(last + 1).await;
            purged.map_err(failed("purge old messages"))?;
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
