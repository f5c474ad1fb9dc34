//! The daemon's connection to NATS, which is tried for ever.

use super::nats::{Nats, Options};
use crate::log;
use anyhow::Result;
use async_nats::{connection::State, jetstream::Context, Event};
use futures_util::FutureExt;
use std::time::{Duration, Instant};
use tokio::{sync::watch, task::JoinHandle};

/// The client waits without end for a server that takes the connection and then says nothing. So
/// after this long in one attempt, it is replaced.
const PATIENCE: Duration = Duration::from_secs(15);

/// While it cannot connect, it tries this often whether the servers want TLS in the other order.
const PROBE_EVERY: Duration = Duration::from_secs(3);
const FOR_EVER: Duration = Duration::from_secs(1 << 30);

pub struct Link {
    /// It changes when the client is replaced.
    pub jetstream: watch::Sender<Context>,
    /// When the client last began an attempt to connect. A client makes none once this is dropped.
    attempted: watch::Receiver<Instant>,
    given: Options,
    /// Whether TLS comes before the server's greeting. `None` without TLS.
    tls_first: Option<bool>,
    probe: Option<JoinHandle<bool>>,
    /// When it was last connected, or began a probe.
    probed: Instant,
}

/// Logs why a connection fails. The client's events tell only the kind of error.
async fn diagnose(given: Options) {
    let attempt = async { given.prepare_again(false)?.connect().await };
    if let Err(error) = attempt.await {
        log::say(format_args!("{error:#}; trying again until it works"));
    }
}

/// Returns at once.
async fn connect(nats: Nats) -> Result<(Context, watch::Receiver<Instant>)> {
    let ((attempts, attempted), given) = (watch::channel(Instant::now()), nats.given.clone());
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
        if attempts.send(Instant::now()).is_err() {
            return FOR_EVER;
        }
        Duration::from_millis(100) * (attempt.clamp(1, 21) - 1) as u32
    };
    let options = nats.options.retry_on_initial_connect();
    let options = options.event_callback(report);
    let client = options
        .reconnect_delay_callback(delay)
        .connect(nats.servers);
    Ok((given.jetstream(client.await?), attempted))
}

impl Link {
    pub async fn new(nats: Nats) -> Result<Self> {
        let (given, tls_first) = (nats.given.clone(), nats.tls.then_some(false));
        let (jetstream, attempted) = connect(nats).await?;
        Ok(Self {
            jetstream: watch::Sender::new(jetstream),
            attempted,
            given,
            tls_first,
            probe: None,
            probed: Instant::now(),
        })
    }

    /// Replaces the client if it is stuck, or starts TLS at the wrong moment.
    pub async fn tend(&mut self) -> Result<()> {
        let probe = self.probe.take_if(|probe| probe.is_finished());
        let other_order_works = matches!(probe.and_then(FutureExt::now_or_never), Some(Ok(true)));
        if self.jetstream.borrow().client().connection_state() == State::Connected {
            self.probed = Instant::now();
            return Ok(());
        }
        if other_order_works {
            self.tls_first = self.tls_first.map(|first| !first);
            self.probed = Instant::now();
            log::say("NATS: the server starts TLS in the other order; connecting anew");
        } else if self.attempted.borrow().elapsed() > PATIENCE {
            log::say("NATS: a server does not answer; connecting anew");
        } else {
            let is_due = self.probe.is_none() && self.probed.elapsed() > PROBE_EVERY;
            if let Some(first) = self.tls_first.filter(|_| is_due) {
                let probe = self.given.prepare_again(!first)?.connect_once();
                self.probe = Some(tokio::spawn(probe.map(|connected| connected.is_ok())));
                self.probed = Instant::now();
            }
            return Ok(());
        }
        let nats = self.given.prepare_again(self.tls_first == Some(true))?;
        let (fresh, attempted) = connect(nats).await?;
        self.attempted = attempted;
        self.jetstream.send_replace(fresh);
        Ok(())
    }
}
