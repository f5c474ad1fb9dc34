//! The daemon's connection to NATS, which is tried for ever.

use super::nats::{jetstream, Nats, Options};
use crate::log;
use anyhow::{Context as _, Result};
use async_nats::{connection::State, jetstream::Context, Event};
use std::time::{Duration, Instant};
use tokio::{sync::watch, time};

/// The client waits without end for a server that takes the connection and then says nothing. So
/// after this long in one attempt, it is replaced.
const PATIENCE: Duration = Duration::from_secs(15);

pub struct Link {
    /// It changes when the client is replaced.
    pub jetstream: watch::Sender<Context>,
    /// When the client last began an attempt to connect.
    attempted: watch::Sender<Instant>,
    given: Options,
}

fn prepare(given: &Options) -> Result<Nats> {
    given.prepare()?.context("there is no --nats")
}

/// Logs why a connection fails. The client's events tell only the kind of error.
async fn diagnose(given: Options) {
    let attempt = async { prepare(&given)?.connect().await };
    if let Ok(Err(error)) = time::timeout(PATIENCE, attempt).await {
        log::say(format_args!("{error:#}; trying again until it works"));
    }
}

/// Returns at once.
async fn connect(nats: Nats, attempted: watch::Sender<Instant>) -> Result<Context> {
    let last = watch::Sender::new(None);
    let report = move |event: Event| {
        if last.send_replace(Some(event.clone())).as_ref() != Some(&event) {
            log::say(format_args!("NATS: {event}"));
            if matches!(event, Event::ClientError(_)) {
                tokio::spawn(diagnose(nats.given.clone()));
            }
        }
        std::future::ready(())
    };
    let delay = move |attempt: usize| {
        attempted.send_replace(Instant::now());
        Duration::from_millis(100) * (attempt.clamp(1, 21) - 1) as u32
    };
    let options = nats.options.retry_on_initial_connect();
    let options = options.event_callback(report);
    let client = options
        .reconnect_delay_callback(delay)
        .connect(nats.servers);
    Ok(jetstream(client.await?))
}

impl Link {
    pub async fn new(nats: Nats) -> Result<Self> {
        let (given, attempted) = (nats.given.clone(), watch::Sender::new(Instant::now()));
        Ok(Self {
            jetstream: watch::Sender::new(connect(nats, attempted.clone()).await?),
            attempted,
            given,
        })
    }

    /// Replaces the client if it is stuck.
    pub async fn tend(&self) -> Result<()> {
        let state = self.jetstream.borrow().client().connection_state();
        if state != State::Connected && self.attempted.borrow().elapsed() > PATIENCE {
            let nats = prepare(&self.given)?;
            log::say("NATS: a server does not answer; connecting anew");
            self.attempted.send_replace(Instant::now());
            let fresh = connect(nats, self.attempted.clone()).await?;
            self.jetstream.send_replace(fresh);
        }
        Ok(())
    }
}
