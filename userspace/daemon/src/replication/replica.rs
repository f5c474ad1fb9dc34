//! One replicated table, from when the daemon finds it until it is removed or the daemon stops.

use super::{
    barrier::Barrier,
    outbox::Outbox,
    session,
    status::{Reporter, Side},
};
use crate::{lock, store::Store, system::register};
use anyhow::{bail, Result};
use async_nats::jetstream::Context;
use atomik::{Access, Atomik, Batch, Error, Table, TableInfo, Unsent, Watch};
use std::{cell::RefCell, pin::pin, sync::Arc, time::Duration};
use tokio::{
    io::unix::AsyncFd,
    sync::{watch, Notify},
    time,
};
use tokio_util::sync::CancellationToken;

/// How long the last deltas have to get out.
const GRACE: Duration = Duration::from_secs(5);

pub struct Replica {
    pub info: TableInfo,
    pub report: Reporter,
    /// Under strong convergence.
    pub barrier: Option<Barrier>,
    pub outbox: RefCell<Outbox>,
    /// Rung when the outbox may have something to send.
    pub work: Notify,
    store: Arc<Store>,
    /// Closed as soon as it is removed.
    open: RefCell<Option<(Atomik, Table)>>,
}

fn open(store: &Store, info: &TableInfo) -> Result<(Atomik, Table, AsyncFd<Watch>)> {
    let atomik = store.handle()?;
    let table = match atomik.open_table(&info.name, Access::ReadWrite) {
        Err(Error::Denied(_)) => bail!(
            "the daemon's user may not write to it, so it is not replicated: create it with \
             `--mode 0660 --group atomik`, or restore it with --same-owner"
        ),
        table => table?,
    };
    if table.info()?.instance != info.instance {
        bail!(Error::Removed);
    }
    let watch = register(table.watch(..)?)?;
    Ok((atomik, table, watch))
}

/// Returns when the table is gone or `stop` has come, or after an error of the table itself.
pub async fn run(
    info: TableInfo,
    store: Arc<Store>,
    jetstream: watch::Receiver<Context>,
    report: Reporter,
    flush_interval: Duration,
    stop: &CancellationToken,
) {
    let (atomik, table, watch) = loop {
        let error = match open(&store, &info) {
            Ok(opened) => break opened,
            Err(error) => error,
        };
        if let Some(Error::NotFound(_) | Error::Removed) = error.downcast_ref() {
            return;
        }
        report.problem(Side::Receiving, Some(&error));
        if stop.run_until_cancelled(time::sleep(GRACE)).await.is_none() {
            return;
        }
    };
    let replica = Replica {
        outbox: RefCell::new(Outbox::new(info.instance, info.contexts)),
        barrier: report.barrier(),
        work: Notify::new(),
        open: RefCell::new(Some((atomik, table))),
        info,
        report,
        store,
    };
    let mut sessions = pin!(session::run(&replica, jetstream));
    let followed = tokio::select! {
        biased;
        ended = stop.run_until_cancelled(replica.follow(watch, flush_interval)) => ended,
        never = &mut sessions => match never {},
    };
    if let Err(error) = followed.unwrap_or(Ok(())).and(replica.collect()) {
        replica.report.problem(Side::Receiving, Some(&error));
    }
    replica.open.take();
    tokio::select! {
        () = replica.drain() => {}
        never = sessions => match never {},
    }
}

impl Replica {
    fn with_table<T: Default>(
        &self,
        f: impl FnOnce(&Atomik, &Table) -> atomik::Result<T>,
    ) -> Result<T> {
        let open = self.open.borrow();
        let result = open.as_ref().map(|(atomik, table)| f(atomik, table));
        Ok(result.transpose()?.unwrap_or_default())
    }

    /// Brings the outbox up to date.
    pub fn collect(&self) -> Result<()> {
        let mut outbox = self.outbox.borrow_mut();
        let mut writes = self.barrier.as_ref().map(|barrier| lock(&barrier.writes));
        self.with_table(|_, table| outbox.collect(table))?;
        for deltas in writes
            .as_deref_mut()
            .map(std::mem::take)
            .unwrap_or_default()
        {
            outbox.step(&deltas);
        }
        drop(writes);
        // NATS must not have a write whose id a power cut could make this node forget.
        self.store
            .ids
            .intents
            .get()
            .inspect(|intents| intents.flush());
        self.report.backlog(outbox.backlog());
        self.work.notify_one();
        Ok(())
    }

    /// Collects each change until the table is removed: the first at once, and no more often than
    /// `interval`. Between two looks the watch has fired, and costs the writers nothing.
    async fn follow(&self, watch: AsyncFd<Watch>, interval: Duration) -> Result<()> {
        loop {
            self.collect()?;
            if !interval.is_zero() {
                time::sleep(interval).await;
            }
            watch.readable().await?.clear_ready();
            match watch.get_ref().take() {
                Err(Error::Removed) => return Ok(()),
                taken => taken?,
            };
        }
    }

    async fn drain(&self) {
        let unsent = || self.outbox.borrow().backlog().0;
        let sent = async {
            while unsent() > 0 {
                time::sleep(Duration::from_millis(10)).await;
            }
        };
        if time::timeout(GRACE, sent).await.is_err() {
            let count = unsent();
            let message = format!("NATS has not acknowledged the deltas of {count} contexts");
            self.report.say(message);
        }
    }

    pub fn set_references(&self, addresses: &[u32], reference: impl Fn(u32) -> u64) -> Result<()> {
        self.outbox.borrow_mut().received(addresses);
        let mut batch = Batch::new();
        for chunk in addresses.chunks(Batch::MAX_OPS) {
            batch.clear();
            for &addr in chunk {
                batch.set_reference(addr, reference(addr));
            }
            self.with_table(|_, table| table.apply(&batch))?;
        }
        Ok(())
    }

    /// The addresses whose references are not what `reference` gives.
    pub fn other_references(&self, reference: impl Fn(u32) -> u64) -> Result<Vec<u32>> {
        self.with_table(|_, table| {
            let snapshot = table.snapshot()?;
            let contexts = (0..).zip(snapshot.iter());
            let wrong = contexts.filter(|&(addr, context)| context.reference != reference(addr));
            Ok(wrong.map(|(addr, _)| addr).collect())
        })
    }

    pub fn unsent(&self) -> Result<Vec<Unsent>> {
        self.with_table(|atomik, _| atomik.unsent(&self.info))
    }
}
