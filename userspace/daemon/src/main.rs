//! `atomikd`: the tables over a socket, on disk, in Prometheus, and on more than one machine.

mod budget;
mod data;
mod http;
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

use anyhow::{bail, ensure, Context, Result};
use atomik::{server::Creation, Access, Error};
use budget::Budget;
use clap::Parser;
use data::Keeper;
use job::Job;
use nix::sys::signal::Signal;
use node::Node;
use options::{Args, Convergence, DEFAULT_METRICS};
use rights::Rights;
use std::{
    path::PathBuf,
    process::ExitCode,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Instant,
};
use store::Store;
use tokio::{
    signal::unix::{signal, SignalKind},
    sync::watch,
    task,
};

/// What a bank's runtime and its handle of the device take.
const BANK_DESCRIPTORS: usize = 6;

/// A panic ends only its own connection, so it must not spoil a lock for the others.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Opens the tables, and brings back those on disk.
fn assemble(options: &Args, budget: Arc<Budget>, replicating: bool) -> Result<Node> {
    let (memory, store) = (budget.memory, Arc::new(Store::new(options, budget)?));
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
        board: replication::Board::new(replicating.then_some(options.convergence)),
        store,
    })
}

/// For `--table`.
fn provide(node: &Node, rights: &Rights, (name, contexts): &(String, u32)) -> Result<()> {
    let (atomik, replicated) = (node.store.handle()?, node.board.convergence.is_some());
    let new = Creation {
        name,
        contexts: *contexts,
        mode: 0o600,
        uid: None,
        gid: None,
        replicated,
        contents: None,
    };
    match node.store.create(&atomik, rights, new) {
        Err(Error::Exists(_)) => {}
        created => return Ok(created.map(drop)?),
    }
    let found = atomik.open_table(name, Access::ReadOnly)?.info()?;
    ensure!(
        found.contexts == *contexts,
        "it is there with {0} contexts: give --table {name}={0}, or start without that option and remove it",
        found.contexts
    );
    ensure!(
        found.replicated || !replicated,
        "it is there, and is not replicated: start without that option and remove it"
    );
    Ok(())
}

/// Gives the replicated tables time to catch up, so that the first clients see the shared values.
async fn catch_up(node: Node) -> Result<()> {
    let (tables, start) = (node.replicas()?, Instant::now());
    if !tables.is_empty() {
        // The log and /readyz tell of those that do not.
        let wait = move || {
            tables
                .iter()
                .for_each(|table| drop(node.catch_up(table, start)))
        };
        task::spawn_blocking(wait).await?;
    }
    Ok(())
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
    ensure!(
        nats.is_some() || options.convergence == Convergence::Eventual,
        "--convergence strong is a promise about replicated tables: give --nats too"
    );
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
    let tcp = options.tcp.bind()?;
    // The other half is for the program itself, and for the work of the disk and of replication.
    let memory = options.memory.unwrap_or_else(|| system::memory() / 2);
    let descriptors = system::descriptors().saturating_sub(BANK_DESCRIPTORS * (options.banks - 1));
    let budget = Budget::new(memory, descriptors);

    // They stop in the opposite order, so that no write is taken after the last flush.
    let (mut jobs, stage) = (Vec::new(), watch::Sender::<http::Stage>::default());
    let mut address = options.metrics;
    if path.is_none() && tcp.is_none() && nats.is_none() && options.data.is_none() {
        address = address.or(Some(DEFAULT_METRICS.parse()?));
    }
    if let Some(listener) = address.map(http::bind).transpose()? {
        let (stage, spare) = (stage.subscribe(), budget.spare_descriptors);
        jobs.push(Job::start("metrics", move |stop| {
            http::serve(listener, stage, spare, stop)
        })?);
    }
    let node = assemble(&options, budget, nats.is_some())?;
    // The capabilities that --data needs are not for the clients.
    let rights = match node.keeper.is_some() && !options.in_process {
        true => Rights::of_own_user()?,
        false => Rights::Daemon,
    };
    for table in &options.table {
        provide(&node, &rights, table)
            .with_context(|| format!("cannot provide table {:?}", table.0))?;
    }
    stage.send_modify(|stage| stage.node = Some(node.clone()));
    let unix = path
        .map(|path| socket::bind(path, options.socket_mode))
        .transpose()?;
    if let Some(keeper) = node.keeper.clone() {
        let store = node.store.clone();
        jobs.push(Job::start("data", move |stop| {
            keeper.run(store, options.sync_interval, stop)
        })?);
    }
    if let Some(nats) = nats {
        let (store, board) = (node.store.clone(), node.board.clone());
        let run = move |stop| replication::run(nats, options.flush_interval, store, board, stop);
        jobs.push(Job::start("replication", run)?);
    }
    let serve = async {
        catch_up(node.clone()).await?;
        if unix.is_some() || tcp.is_some() {
            let service = socket::Service {
                unix,
                tcp,
                banks: options.banks,
                node: node.clone(),
                rights,
            };
            jobs.push(Job::start("socket", |stop| service.run(stop))?);
        }
        stage.send_modify(|stage| stage.takes_clients = true);
        system::announce_ready();
        futures_util::future::select_all(jobs.iter().map(|job| Box::pin(job.ended()))).await;
        anyhow::Ok(())
    };
    let served = tokio::select! {
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
        served = serve => served,
    };
    stage.send_modify(|stage| stage.takes_clients = false);
    jobs.into_iter()
        .rev()
        .map(Job::stop)
        .fold(served, Result::and)?;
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
