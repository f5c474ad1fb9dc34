//! `atomikd`: the tables over a socket, in Prometheus, and on more than one machine.

mod job;
mod log;
mod metrics;
mod replication;
mod socket;
mod store;

use anyhow::Result;
use clap::Parser;
use job::Job;
use std::{net::SocketAddr, path::PathBuf, process::ExitCode, sync::Arc, time::Duration};
use store::Store;
use tokio::signal::unix::{signal, SignalKind};

const DEFAULT_METRICS: &str = "127.0.0.1:9090";

/// Serves atomik's tables on a socket, reports on them to Prometheus, and replicates them.
///
/// It does the jobs that are asked for. Asked for none, it serves metrics.
#[derive(Parser)]
#[command(name = "atomikd", version, max_term_width = 100)]
struct Args {
    /// Keep the tables inside the daemon, with no module; they end with it
    #[arg(long)]
    in_process: bool,

    /// Serve the Redis protocol on this Unix socket; its clients get the daemon's permissions
    // Not a `PathBuf`, for which clap refuses an empty variable.
    #[arg(long, value_name = "PATH", env = "ATOMIK_SOCKET")]
    socket: Option<std::ffi::OsString>,

    /// Serve /metrics [default: 127.0.0.1:9090]
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = DEFAULT_METRICS)]
    metrics: Option<SocketAddr>,

    #[command(flatten)]
    nats: replication::Options,

    /// The least time between two looks at a replicated table's changes
    #[arg(long, value_name = "DURATION", default_value = "10ms", value_parser = humantime::parse_duration)]
    flush_interval: Duration,

    /// Merge what past instances of this table have left in NATS, and exit
    #[arg(long, value_name = "NAME", requires = "nats", conflicts_with_all = ["in_process", "metrics"])]
    compact: Option<String>,

    /// An instance is past if it is not connected and has been silent this long; what it has not
    /// published is then lost
    #[arg(long, value_name = "AGE", default_value = "7d", requires = "compact", value_parser = humantime::parse_duration)]
    older_than: Duration,
}

async fn run(args: Args) -> Result<()> {
    let nats = args.nats.prepare()?;
    if let Some(name) = &args.compact {
        return replication::compact(nats, name, args.older_than).await;
    }
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let store = Arc::new(Store::new(args.in_process)?);
    let board = replication::Board::new(nats.is_some());

    let path = args.socket.filter(|path| !path.is_empty());
    let mut address = args.metrics;
    if path.is_none() && nats.is_none() {
        address = address.or(Some(DEFAULT_METRICS.parse()?));
    }
    let scrapes = address.map(metrics::bind).transpose()?;
    let clients = path.map(|path| socket::bind(PathBuf::from(path)));

    // They stop in this order, so that no write is taken after the last flush.
    let mut jobs = Vec::new();
    if let Some(listener) = clients.transpose()? {
        let (store, board) = (store.clone(), board.clone());
        let serve = |stop| socket::serve(listener, store, board, stop);
        jobs.push(Job::start("socket", serve)?);
    }
    if let Some(nats) = nats {
        let (store, board) = (store.clone(), board.clone());
        let run = move |stop| replication::run(nats, args.flush_interval, store, board, stop);
        jobs.push(Job::start("replication", run)?);
    }
    if let Some(listener) = scrapes {
        let serve = |stop| metrics::serve(listener, store, board, stop);
        jobs.push(Job::start("metrics", serve)?);
    }

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        _ = futures_util::future::select_all(jobs.iter().map(|job| Box::pin(job.ended()))) => {}
    }
    jobs.into_iter().map(Job::stop).fold(Ok(()), Result::and)
}

fn main() -> ExitCode {
    let args = Args::parse();
    match job::block_on(run(args)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::say(format_args!("{error:#}"));
            ExitCode::from(2)
        }
    }
}
