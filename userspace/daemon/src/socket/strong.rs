//! Requests on a strong table. Their replies wait for NATS, and a run of them in a pipeline waits
//! only once.

use super::{
    queue::Queue,
    tables::{batch, Open},
    Client,
};
use crate::replication::{Barrier, Failure, PATIENCE};
use anyhow::Result;
use atomik::{server::Held, Error};
use std::{future::Future, sync::Arc};
use tokio::time;

const MAX_CALLS: usize = 256;

/// Requests on one table that all write or all read, and have not been carried out yet.
pub struct Run {
    pub open: Open,
    pub barrier: Barrier,
    pub writes: bool,
    /// Each with the place of its reply among the others.
    pub calls: Vec<(usize, Queue)>,
}

async fn in_time<T>(
    barrier: &Barrier,
    call: impl Future<Output = Result<T, Failure>>,
    late: Failure,
) -> Result<T, Failure> {
    time::timeout(PATIENCE, call)
        .await
        .unwrap_or_else(|_| Err(barrier.stall(late)))
}

pub async fn mirror(barrier: &Barrier) -> Result<Arc<Held>, Failure> {
    in_time(barrier, barrier.read(), Failure::Unreachable).await
}

impl Run {
    pub fn takes(&self, table: &str, writes: bool) -> bool {
        self.open.info.name == table && self.writes == writes && self.calls.len() < MAX_CALLS
    }

    /// Returns each call's results.
    pub async fn carry_out(&self, client: &Client) -> Vec<Result<Vec<u64>>> {
        let outcomes = match self.writes {
            true => self.write(client).await,
            false => self.read().await,
        };
        let fail = |failure| {
            self.calls
                .iter()
                .map(|_| Err(Error::from(failure).into()))
                .collect()
        };
        outcomes.unwrap_or_else(fail)
    }

    async fn write(&self, client: &Client) -> Result<Vec<Result<Vec<u64>>>, Failure> {
        in_time(
            &self.barrier,
            self.barrier.before_write(),
            Failure::Unreachable,
        )
        .await?;
        let apply = |(_, call): &(_, Queue)| self.open.apply(client, &call.steps, &call.ids);
        let mut outcomes: Vec<_> = self.calls.iter().map(apply).collect();
        if let Err(failure) = in_time(
            &self.barrier,
            self.barrier.after_write(),
            Failure::Unconfirmed,
        )
        .await
        {
            for outcome in outcomes.iter_mut().filter(|outcome| outcome.is_ok()) {
                *outcome = Err(Error::from(failure).into());
            }
        }
        Ok(outcomes)
    }

    async fn read(&self) -> Result<Vec<Result<Vec<u64>>>, Failure> {
        let mirror = mirror(&self.barrier).await?;
        let read = |(_, call): &(_, Queue)| {
            let batch = batch(&call.steps);
            // The table counts them.
            let _ = self.open.table.apply(&batch);
            Ok(mirror.apply(&batch)?)
        };
        Ok(self.calls.iter().map(read).collect())
    }
}
