//! A connection that has asked for the library's own protocol. The library speaks it; this says
//! what the client may do.

use super::Client;
use crate::budget::Charge;
use atomik::{
    server::{Channels, Cost, Creation, Held, Host, Lease, Session},
    Access, Atomik, Result, TableInfo,
};
use std::{io, sync::Arc, time::Instant};
use tokio::{io::AsyncReadExt, net::UnixStream};

/// A session's table of ids, and its device.
const COST: Cost = Cost {
    bytes: 48 << 10,
    descriptors: 1,
    waiters: 0,
};

struct Native {
    client: Client,
    atomik: Atomik,
    _charge: Charge,
}

pub fn begin(client: &Client) -> Result<Arc<Session>> {
    Ok(Session::new(Native {
        _charge: client.account.pay(COST)?,
        atomik: client.node.store.handle()?,
        client: client.clone(),
    }))
}

/// Gives the client a channel for each byte that it sends.
pub async fn serve(
    mut stream: UnixStream,
    session: Arc<Session>,
    channels: &Arc<Channels>,
) -> io::Result<()> {
    loop {
        stream.read_u8().await?;
        session.offer(&stream, channels)?;
        tokio::task::yield_now().await;
    }
}

impl Host for Native {
    fn atomik(&self) -> &Atomik {
        &self.atomik
    }

    fn reserve(&self, cost: Cost) -> Result<Lease> {
        Ok(Arc::new(self.client.account.pay(cost)?))
    }

    fn private(&self, contexts: u32) -> Result<Held> {
        let Client { node, rights, .. } = &self.client;
        node.store.private(&self.atomik, rights, contexts)
    }

    fn create(&self, creation: Creation<'_>) -> Result<Held> {
        let Client { node, rights, .. } = &self.client;
        let held = node.store.create(&self.atomik, rights, creation)?;
        // The protocol has no room for the reason here; the client asks for the table's problem.
        let _ = node.catch_up(&held.info()?, Instant::now());
        node.with_order(held)
    }

    fn open(&self, name: &str, access: Access) -> Result<Held> {
        let Client { node, rights, .. } = &self.client;
        node.with_order(node.store.open(&self.atomik, rights, name, access)?)
    }

    fn remove(&self, name: &str, instance: u64) -> Result<()> {
        let Client { node, rights, .. } = &self.client;
        node.store.remove(&self.atomik, rights, name, instance)
    }

    fn may_read(&self, table: &TableInfo) -> bool {
        self.client.rights.may(table, Access::ReadOnly)
    }

    fn problem(&self, table: &TableInfo) -> Option<String> {
        self.client.node.problem(table)
    }

    fn sync(&self, name: Option<&str>) -> Result<()> {
        self.client.node.sync(name)
    }

    fn count_checks(&self, changed: u32, unchanged: u32) {
        self.client.node.store.count_checks(changed, unchanged);
    }
}
