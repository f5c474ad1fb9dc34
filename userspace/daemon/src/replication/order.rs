//! The part of a session that serves strong convergence, from the stream's order alone.
//!
//! A write is done when this node has read it back. A read is done when this node has read a marker
//! that it published after the read began. Asking NATS for the stream's end would be cheaper, but
//! a leader that has been deposed and does not know it yet would answer too.

use super::{
    barrier::{Barrier, Tickets},
    call::Replaced,
    check,
    ledger::Ledger,
    message::{address, Message},
    session::{Session, PATIENCE},
};
use anyhow::Result;
use atomik::{
    server::{self, Held},
    Atomik, Context, NewTable,
};
use std::{collections::HashMap, convert::Infallible, future, sync::Arc, time::Duration};
use tokio::time;

const AGAIN: Duration = Duration::from_millis(20);
const NAME: &str = "mirror";

/// A table that goes through the stream's states, one message at a time. It has none of this
/// node's unpublished deltas, which would let two readers see two writes in opposite orders.
/// Dropping it ends the waits on it.
pub struct Mirror {
    home: Atomik,
    table: Arc<Held>,
    barrier: Barrier,
}

fn context(ledger: &Ledger, own: u64, addr: u32) -> Context {
    let reference = ledger.sum_without(addr, own);
    Context {
        reference,
        accumulator: ledger.sum(addr) ^ reference,
    }
}

impl Mirror {
    /// Gives these contexts what the ledger has.
    pub fn reflect(&self, ledger: &Ledger, own: u64, addresses: &[u32]) -> Result<()> {
        Ok(server::reflect(&self.table, addresses, |addr| {
            context(ledger, own, addr)
        })?)
    }

    /// Goes through the steps of a message that the ledger is about to take in. Returns the
    /// addresses that they touch.
    pub fn replay(&self, ledger: &Ledger, own: u64, message: &Message) -> Result<Vec<u32>> {
        let (known, mut contexts) = (ledger.latest(message.block, message.origin), HashMap::new());
        for step in message
            .steps
            .iter()
            .flatten()
            .filter(|step| step.epoch > known)
        {
            let addresses = step.deltas.iter().map(|&(offset, delta)| {
                let addr = address(message.block, offset);
                let context = contexts
                    .entry(addr)
                    .or_insert_with(|| context(ledger, own, addr));
                match message.origin == own {
                    true => context.accumulator ^= delta,
                    false => context.reference ^= delta,
                }
                addr
            });
            let addresses: Vec<_> = addresses.collect();
            server::reflect(&self.table, &addresses, |addr| contexts[&addr])?;
        }
        Ok(contexts.into_keys().collect())
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        self.barrier
            .progress
            .send_modify(|progress| progress.mirror = None);
        let _ = self.home.remove(NAME);
    }
}

impl Session<'_> {
    pub async fn keep_order(&self) -> Result<Infallible> {
        let Some(barrier) = &self.replica.barrier else {
            return future::pending().await;
        };
        let mut taken = barrier.taken.subscribe();
        loop {
            let served = barrier.progress.borrow().served;
            let tickets = *taken.wait_for(|&taken| taken != served).await?;
            self.replica.collect()?;
            let owed = self.replica.outbox.borrow().owed();
            let writes = async {
                self.read_until(|| self.unread(&owed).is_empty()).await;
                barrier
                    .progress
                    .send_modify(|progress| progress.served.writes = tickets.writes);
            };
            if tickets.reads == served.reads {
                writes.await;
                continue;
            }
            let (gaps, sure) = (self.gaps.get(), || {
                self.held.live.get() && self.doubt().is_none()
            });
            let ((), marked) = match sure() {
                true => tokio::join!(writes, self.mark()),
                false => (writes.await, Ok(false)),
            };
            // What was purged before the marker may have been replaced only after it.
            if marked? && self.audit().await? && self.gaps.get() == gaps && sure() {
                self.serve_reads(barrier, tickets)?;
            } else {
                time::sleep(AGAIN).await;
            }
        }
    }

    pub async fn read_until(&self, done: impl Fn() -> bool) {
        let _ = self.reached.clone().wait_for(|_| done()).await;
    }

    /// Publishes a marker, and reads up to it. The checks report why that fails.
    async fn mark(&self) -> Result<bool> {
        let marker = check::marker(self.channel.contexts);
        match self.publish_check(&marker, PATIENCE).await {
            Ok(stored) => self.read_until(|| self.sequence.get() >= stored).await,
            Err(error) if error.is::<Replaced>() => return Err(error),
            Err(_) => return Ok(false),
        }
        Ok(true)
    }

    fn serve_reads(&self, barrier: &Barrier, tickets: Tickets) -> Result<()> {
        let (info, ledger) = (&self.replica.info, self.held.ledger.borrow());
        let mut mirror = self.mirror.borrow_mut();
        if mirror.is_none() {
            let (home, barrier) = (Atomik::in_process(), barrier.clone());
            let table = Arc::new(Held::new(
                home.create(NAME, &NewTable::new(info.contexts))?,
                None,
            ));
            let new = Mirror {
                home,
                table,
                barrier,
            };
            new.reflect(&ledger, info.instance, &Vec::from_iter(0..info.contexts))?;
            *mirror = Some(new);
        }
        barrier.progress.send_modify(|progress| {
            progress.mirror = mirror.as_ref().map(|mirror| mirror.table.clone());
            progress.served.reads = tickets.reads;
            progress.stalled = false;
        });
        Ok(())
    }
}
