//! Finding or making a table's stream, and refusing one that would lose messages.

use super::{
    call::{connected, failed, within, Refused},
    channel::token,
};
use anyhow::{anyhow, bail, ensure, Context as _, Result};
use async_nats::{
    jetstream::{
        context::{CreateStreamErrorKind, GetStreamErrorKind},
        stream::{Config, DiscardPolicy, RetentionPolicy, Stream},
        Context, ErrorCode,
    },
    HeaderMap, Request,
};
use std::time::Duration;

/// The key, in a stream's metadata, of its table's size.
const SIZE: &str = "atomik_v1_contexts";
/// From NATS 2.15 on, a stream that names no limit may have 1,000, and each node takes one.
const MAX_CONSUMERS: i32 = 1_000_000;
const REACH: &str = "reach JetStream (is it enabled, with a quorum? is --nats-domain right?)";

fn name(table: &str) -> String {
    format!("ATOMIK_{}", token(table))
}

fn subjects(table: &str) -> Vec<String> {
    vec![format!("atomik.{}.>", token(table))]
}

pub async fn look_up(jetstream: &Context, table: &str) -> Result<Option<Stream>> {
    connected(jetstream).await?;
    let client = jetstream.client();
    if !client.is_server_compatible(2, 10, 0) {
        let version = client.server_info().version;
        bail!(Refused(format!(
            "NATS is at version {version}, and replication needs 2.10 or later: upgrade it"
        )));
    }
    within(REACH, async {
        let found = jetstream.get_stream(name(table)).await;
        found.map(Some).or_else(|error| match error.kind() {
            GetStreamErrorKind::JetStream(e) if e.error_code() == ErrorCode::STREAM_NOT_FOUND => {
                Ok(None)
            }
            _ => Err(error),
        })
    })
    .await
}

/// The name of the JetStream domain that answers this client; empty if it has none.
pub async fn domain(jetstream: &Context) -> Result<String> {
    let info: serde_json::Value = within(REACH, jetstream.request("INFO", &())).await?;
    if let Some(error) = info["error"]["description"].as_str() {
        return Err(failed(REACH)(error));
    }
    Ok(info["domain"].as_str().unwrap_or_default().into())
}

/// Whether some stream takes the table's messages. It refuses this one, and so stores nothing.
async fn is_taken(jetstream: &Context, table: &str) -> bool {
    let mut headers = HeaderMap::new();
    headers.insert("Nats-Expected-Stream", "none");
    let request = Request::new().headers(headers).payload("".into());
    let request = request.timeout(Some(Duration::from_secs(2)));
    let (client, subject) = (jetstream.client(), format!("atomik.{}.probe", token(table)));
    let answer = within("probe", client.send_request(subject, request)).await;
    answer.is_ok()
}

/// With three replicas in a cluster, and else one; and with a size if the account insists on one.
async fn create(jetstream: &Context, table: &str, contexts: u32) -> Result<Stream> {
    let mut config = Config {
        name: name(table),
        subjects: subjects(table),
        metadata: [(SIZE.into(), contexts.to_string())].into(),
        num_replicas: 3,
        max_consumers: MAX_CONSUMERS,
        discard: DiscardPolicy::New,
        ..Config::default()
    };
    let action = "create its stream";
    loop {
        let request = async { anyhow::Ok(jetstream.create_stream(config.clone()).await) };
        let error = match within(action, request).await? {
            Ok(stream) => return Ok(stream),
            Err(error) => error,
        };
        let CreateStreamErrorKind::JetStream(refusal) = error.kind() else {
            return Err(failed(action)(error));
        };
        match refusal.error_code() {
            ErrorCode::STREAM_REPLICAS_NOT_SUPPORTED if config.num_replicas > 1 => {
                config.num_replicas = 1;
            }
            ErrorCode::MAXIMUM_CONSUMERS_LIMIT if config.max_consumers > 0 => {
                config.max_consumers = 0;
            }
            ErrorCode::STREAM_MAX_BYTES_REQUIRED if config.max_bytes == 0 => {
                config.max_bytes = (160 * i64::from(contexts)).max(8 << 20);
            }
            ErrorCode::STORAGE_RESOURCES_EXCEEDED | ErrorCode::STREAM_MAX_STREAM_BYTES_EXCEEDED
                if config.max_bytes > 64 << 10 =>
            {
                config.max_bytes = config.max_bytes / 4 * 3;
            }
            _ => return Err(failed(action)(error)),
        }
    }
}

/// The first node to name a table settles its size.
pub async fn find_or_create(jetstream: &Context, table: &str, contexts: u32) -> Result<Stream> {
    let mut found = look_up(jetstream, table).await?;
    if found.is_none() && is_taken(jetstream, table).await {
        // Another node may have made it just now.
        found = look_up(jetstream, table).await?;
        ensure!(
            found.is_some(),
            "another stream takes its messages, most likely in another JetStream domain: give \
             --nats-domain with that domain's name"
        );
    }
    let stream = match found {
        Some(stream) => stream,
        None => create(jetstream, table, contexts).await?,
    };
    let info = stream.cached_info();
    let unused = info.state.last_sequence == 0 && info.config.subjects == subjects(table);
    if info.config.metadata.contains_key(SIZE) || !unused {
        return Ok(stream);
    }
    // NATS 2.9 drops the metadata of a stream that it creates.
    let mut config = info.config.clone();
    config.metadata.insert(SIZE.into(), contexts.to_string());
    within("give its stream a size", jetstream.update_stream(config)).await?;
    let stream = look_up(jetstream, table).await?;
    stream.context("its stream was deleted")
}

/// Lifts NATS's default limit on consumers from a stream that names none of its own.
pub async fn admit_more_nodes(jetstream: &Context, table: &str) -> Result<()> {
    let stream = look_up(jetstream, table).await?;
    let stream = stream.context("its stream was deleted")?;
    let mut config = stream.cached_info().config.clone();
    if config.max_consumers <= 0 {
        config.max_consumers = MAX_CONSUMERS;
        let action = "raise its stream's max_consumers, of which each node takes one";
        within(action, jetstream.update_stream(config)).await?;
    }
    Ok(())
}

/// The size of the stream's table. Fails if the stream would not keep the table's messages.
pub fn vet(stream: &Stream) -> Result<u32> {
    let config = &stream.cached_info().config;
    let refuse = |fault: &str| anyhow!(Refused(format!("stream {} {fault}", config.name)));
    let faults = [
        (
            !config.max_age.is_zero(),
            "drops old messages: set its max_age to 0",
        ),
        (
            config.max_messages_per_subject > 0,
            "drops old messages: set its max_msgs_per_subject to -1",
        ),
        (
            (config.max_bytes > 0 || config.max_messages > 0)
                && config.discard == DiscardPolicy::Old,
            "drops old messages when it is full: set its discard policy to new",
        ),
        (
            config.retention != RetentionPolicy::Limits,
            "drops the messages that have been read: create it anew with the retention `limits`",
        ),
        (
            config.sealed || config.no_ack || config.mirror.is_some(),
            "is sealed, is a mirror or acknowledges nothing: delete it, and the nodes make it anew",
        ),
    ];
    if let Some((_, fault)) = faults.iter().find(|fault| fault.0) {
        return Err(refuse(fault));
    }
    let size = config.metadata.get(SIZE).and_then(|text| text.parse().ok());
    let size = size.filter(|size| (1..=1 << 20).contains(size));
    size.ok_or_else(|| {
        refuse(&format!(
            "has no valid {SIZE} in its metadata: add it, or upgrade NATS to 2.10 or atomikd"
        ))
    })
}
