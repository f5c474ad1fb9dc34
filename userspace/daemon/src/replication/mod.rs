//! Replication over NATS JetStream. `docs/replication.md` explains the scheme.
//!
//! Each instance of a table is an origin. It publishes its accumulators, and sets its references
//! to the XOR of all other origins'. What travels is state with its epoch, never a delta, so a
//! message may come twice or late. The nodes compare what they hold, and send again what NATS loses.

mod agreement;
mod audit;
mod barrier;
mod call;
mod channel;
mod check;
mod compact;
mod feed;
mod ledger;
mod link;
mod message;
mod nats;
mod order;
mod outbox;
mod part;
mod repair;
mod replica;
mod session;
mod status;
mod steps;
mod stream;

pub use barrier::{Barrier, Failure, PATIENCE};
pub use compact::compact;
pub use nats::Options;
pub use status::Board;

use crate::{log, store::Store};
use anyhow::Result;
use std::{collections::HashSet, sync::Arc, time::Duration};
use tokio::{task::JoinSet, time};
use tokio_util::sync::CancellationToken;

/// The module does not announce new tables.
const LOOK_EVERY: Duration = Duration::from_millis(500);

/// Keeps every replicated table in step, until `stop`.
pub async fn run(
    nats: nats::Nats,
    flush_interval: Duration,
    store: Arc<Store>,
    board: Board,
    stop: CancellationToken,
) -> Result<()> {
    // Looking up a host's name takes a thread, and clients may leave none to be had later.
    tokio::task::spawn_blocking(|| ()).await?;
    let mut link = link::Link::new(nats).await?;
    let (mut tasks, mut running) = (JoinSet::new(), HashSet::new());
    let mut log = log::Once::default();
    loop {
        // There is a look after the stop too, for a table that was made just before it.
        let last = stop.is_cancelled();
        while let Some(instance) = tasks.try_join_next() {
            running.remove(&instance?);
        }
        if let Err(error) = link.tend().await {
            log.say(format_args!("{error:#}"));
        }
        let tables = board.take_stock(&store).inspect_err(|error| log.say(error));
        for info in tables.unwrap_or_default() {
            if !info.replicated || !running.insert(info.instance) {
                continue;
            }
            let (instance, report) = (info.instance, board.reporter(&info));
            let (store, jetstream, stop) =
                (store.clone(), link.jetstream.subscribe(), stop.clone());
            tasks.spawn_local(async move {
                replica::run(info, store, jetstream, report, flush_interval, &stop).await;
                instance
            });
        }
        if last {
            break;
        }
        let created = time::timeout(LOOK_EVERY, store.created.notified());
        stop.run_until_cancelled(created).await;
    }
    tasks.join_all().await;
    Ok(())
}
