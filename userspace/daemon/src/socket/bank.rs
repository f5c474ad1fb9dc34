//! A worker thread, which serves some of the connections and writes a shard of its own.

use super::{connection, tables::Tables, tcp::Remote, Client};
use crate::{budget::Charge, job::Job};
use anyhow::Result;
use atomik::server::Channels;
use std::{os::unix::net::UnixStream, rc::Rc, sync::Arc, time::Duration};
use tokio::{sync::mpsc, task::JoinSet, time};
use tokio_util::sync::CancellationToken;

/// A connection that has been paid for.
pub struct Arrival {
    pub stream: UnixStream,
    pub client: Client,
    pub charge: Charge,
    /// If it has come over TCP.
    pub remote: Option<Remote>,
}

pub struct Bank {
    job: Job,
    arrivals: mpsc::UnboundedSender<(Arrival, Arc<()>)>,
    /// Each of its connections holds a clone.
    census: Arc<()>,
}

impl Bank {
    /// If it ends by itself, it cancels `service`.
    pub fn start(
        index: usize,
        channels: &Arc<Channels>,
        service: &CancellationToken,
    ) -> Result<Self> {
        let ((arrivals, mut waiting), channels) = (mpsc::unbounded_channel(), channels.clone());
        let ended = service.clone().drop_guard();
        let job = Job::start("bank", move |stop| async move {
            let (tables, mut connections) = (Rc::new(Tables::new(index)), JoinSet::new());
            let (mut sweep, _ended) = (time::interval(Duration::from_secs(1)), ended);
            loop {
                tokio::select! {
                    () = stop.cancelled() => break,
                    Some(_) = connections.join_next() => {}
                    _ = sweep.tick() => tables.close_all(),
                    Some((arrival, counted)) = waiting.recv() => {
                        let serve = connection::serve(arrival, tables.clone(), channels.clone());
                        connections.spawn_local(async { (serve.await, counted) });
                    }
                }
            }
            connections.shutdown().await;
            Ok(())
        })?;
        Ok(Self {
            job,
            arrivals,
            census: Arc::default(),
        })
    }

    pub fn load(&self) -> usize {
        Arc::strong_count(&self.census)
    }

    pub fn take(&self, arrival: Arrival) {
        // If the bank has ended, the daemon is ending.
        let _ = self.arrivals.send((arrival, self.census.clone()));
    }

    pub fn stop(self) -> Result<()> {
        self.job.stop()
    }
}
