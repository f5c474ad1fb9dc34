//! `atomikd`: the tables over a socket, on disk, in Prometheus, and on more than one machine.

mod budget;
mod data;
mod ids;
mod job;
mod log;
mod metrics;
mod node;
mod options;
mod replication;
mod rights;
mod socket;
mod store;
#[allow(unsafe_code)]
mod system;

use anyhow::{bail, ensure, Result};
use budget::Budget;
use clap::Parser;
use data::Keeper;
use job::Job;
use nix::sys::signal::Signal;
use node::Node;
use options::{Args, DEFAULT_METRICS};
use rights::Rights;
use std::{path::PathBuf, process::ExitCode, sync::Arc};
use store::Store;
use tokio::signal::unix::{signal, SignalKind};

/// Opens the tables, and brings back those on disk.
fn assemble(options: &Args, replicating: bool) -> Result<Node> {
    // The other half is for the program itself, and for the work of the disk and of replication.
    let memory = options.memory.unwrap_or_else(|| system::memory() / 2);
    let budget = Budget::new(memory, system::descriptors());
    let store = Arc::new(Store::new(options.in_process, options.as_peer, budget)?);
    ensure!(
        options.in_process || !(options.as_peer || options.data.is_some()) || system::may_act_for_others(),
        "on the module, --data and --as-peer deal with every user's tables: run atomikd as root, or \
         give it CAP_CHOWN, CAP_DAC_OVERRIDE and CAP_FOWNER"
    );
    let keeper = options.data.as_ref().map(|path| Keeper::open(path, &store));
    let keeper = keeper.transpose()?.map(Arc::new);
    if let Some(needed) = store.budget.needed() {
        let (has, needed) = (memory >> 20, needed.div_ceil(1 << 20));
        bail!("the saved tables do not fit in a budget of {has}M: give --memory {needed}M or more");
    }
    log::say(format_args!(
        "tables and clients may take {} MiB",
        memory >> 20
    ));
    Ok(Node {
        keeper,
        board: replication::Board::new(replicating),
        store,
    })
}

/// A table that has no other home takes what NATS lacks with it.
fn check_nothing_is_dropped(node: &Node) -> Result<()> {
    if node.store.is_in_process() && node.keeper.is_none() {
        for table in node.store.handle()?.list()? {
            let (name, drift) = (&table.name, node.board.status(&table).drift);
            ensure!(
                drift == 0,
                "writes to {drift} contexts of table {name:?} never reached NATS, and are lost: \
                 give --data to keep such writes through a stop"
            );
        }
    }
    Ok(())
}

async fn run(mut options: Args) -> Result<()> {
    let nats = options.nats.clone().prepare()?;
    if let Some(name) = &options.compact {
        return replication::compact(nats, name, options.older_than).await;
    }
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // Each gets a handler for good. A closed terminal or a limit on files must not end the daemon.
    for harmless in [Signal::SIGHUP, Signal::SIGXFSZ, atomik::server::INTERRUPT] {
        drop(signal(SignalKind::from_raw(harmless as i32))?);
    }
    let path = options.socket.take().filter(|path| !path.is_empty());
    let path = path
        .map(PathBuf::from)
        .map(socket::check_path)
        .transpose()?;
    let node = assemble(&options, nats.is_some())?;

    let mut address = options.metrics;
    if path.is_none() && nats.is_none() && node.keeper.is_none() {
        address = address.or(Some(DEFAULT_METRICS.parse()?));
    }
    let scrapes = address.map(metrics::bind).transpose()?;
    let clients = path.map(|path| socket::bind(path, options.socket_mode));

    // They stop in this order, so that no write is taken after the last flush.
    let mut jobs = Vec::new();
    if let Some(listener) = clients.transpose()? {
        // The capabilities that --data needs are not for the clients.
        let rights = match node.keeper.is_some() && !options.in_process {
            true => Rights::of_own_user()?,
            false => Rights::Daemon,
        };
        let node = node.clone();
        jobs.push(Job::start("socket", |stop| {
            socket::serve(listener, node, rights, stop)
        })?);
    }
    if let Some(nats) = nats {
        let (store, board) = (node.store.clone(), node.board.clone());
        let run = move |stop| replication::run(nats, options.flush_interval, store, board, stop);
        jobs.push(Job::start("replication", run)?);
    }
    if let Some(keeper) = node.keeper.clone() {
        let store = node.store.clone();
        jobs.push(Job::start("data", move |stop| {
            keeper.run(store, options.sync_interval, stop)
        })?);
    }
    if let Some(listener) = scrapes {
        let node = node.clone();
        jobs.push(Job::start("metrics", |stop| {
            metrics::serve(listener, node, stop)
        })?);
    }
    system::announce_ready();

    tokio::select! {
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
        _ = futures_util::future::select_all(jobs.iter().map(|job| Box::pin(job.ended()))) => {}
    }
    jobs.into_iter().map(Job::stop).fold(Ok(()), Result::and)?;
    check_nothing_is_dropped(&node)
}

fn main() -> ExitCode {
    system::make_malloc_frugal();
    match job::block_on(run(Args::parse())) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log::say(format_args!("{error:#}"));
            ExitCode::from(2)
        }
    }
}
