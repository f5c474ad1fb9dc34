//! The tables on a Unix socket and over TCP. A connection speaks the Redis protocol, whose commands
//! `docs/daemon.md` lists, unless it asks for the library's own.

mod bank;
mod command;
mod connection;
mod listener;
mod native;
mod output;
mod password;
mod queue;
mod reply;
mod request;
mod session;
mod strong;
mod subscriptions;
mod tables;
pub mod tcp;

pub use listener::{bind, check_path, Listener};

use crate::{
    budget::{Account, Resource, MAX_CLIENTS},
    log,
    node::Node,
    rights::Rights,
};
use anyhow::Result;
use atomik::server::Channels;
use bank::{Arrival, Bank};
use std::{future, io, io::Write, os::unix::net::UnixStream, sync::Arc, time::Duration};
use tcp::Remote;
use tokio::{net::UnixListener, time};
use tokio_util::sync::CancellationToken;

/// Who is at the other end of a connection.
#[derive(Clone)]
struct Client {
    node: Node,
    rights: Rights,
    account: Account,
}

pub struct Service {
    pub unix: Option<Listener>,
    pub tcp: Option<tcp::Listener>,
    pub banks: usize,
    pub node: Node,
    /// Every client's, unless each is to have its own.
    pub rights: Rights,
}

type Accepted = io::Result<(UnixStream, Rights, Option<Remote>)>;

fn refuse(mut stream: UnixStream, lacking: Resource, as_peer: bool) {
    let reason = match lacking {
        Resource::Clients if as_peer => {
            let half = MAX_CLIENTS / 2;
            format!("{MAX_CLIENTS} clients, or {half} of your user, are connected: close one")
        }
        Resource::Clients => format!("{MAX_CLIENTS} clients are connected: close one"),
        lacking => atomik::Error::from(lacking).to_string(),
    };
    let _ = stream.write(format!("-ERR {reason}\r\n").as_bytes());
}

impl Service {
    async fn accept_local(&self, listener: Option<&UnixListener>) -> Accepted {
        let Some(listener) = listener else {
            return future::pending().await;
        };
        let (stream, _) = listener.accept().await?;
        let rights = match self.node.store.as_peer {
            true => Rights::of_peer(&stream)?,
            false => self.rights.clone(),
        };
        Ok((stream.into_std()?, rights, None))
    }

    async fn accept_remote(&self, door: Option<&tcp::Door>) -> Accepted {
        let Some(door) = door else {
            return future::pending().await;
        };
        let (stream, remote) = door.accept().await?;
        Ok((stream, self.rights.clone(), Some(remote)))
    }

    /// Hands a new connection to the bank that has the fewest.
    fn admit(&self, accepted: Accepted, banks: &[Bank]) -> io::Result<()> {
        let ((stream, rights, remote), node) = (accepted?, self.node.clone());
        let account = node.store.account(rights.uid());
        let tls = remote.as_ref().is_some_and(|remote| remote.tls.is_some());
        match account.charge(&connection::cost(tls)) {
            Err(lacking) => refuse(stream, lacking, node.store.as_peer),
            Ok(charge) => {
                let client = Client {
                    node,
                    rights,
                    account,
                };
                if let Some(bank) = banks.iter().min_by_key(|bank| bank.load()) {
                    bank.take(Arrival {
                        stream,
                        client,
                        charge,
                        remote,
                    });
                }
            }
        }
        Ok(())
    }

    pub async fn run(mut self, stop: CancellationToken) -> Result<()> {
        let socket = self
            .unix
            .as_ref()
            .map(|listener| listener.socket.try_clone());
        let unix = socket
            .transpose()?
            .map(UnixListener::from_std)
            .transpose()?;
        let door = self.tcp.take().map(tcp::Listener::open).transpose()?;
        let (channels, mut log) = (Arc::<Channels>::default(), log::Once::default());
        let banks = (0..self.banks).map(|index| Bank::start(index, &channels, &stop));
        let banks: Vec<_> = banks.collect::<Result<_>>()?;
        let mut sweep = time::interval(Duration::from_secs(1));
        loop {
            let accepted = tokio::select! {
                () = stop.cancelled() => break,
                _ = sweep.tick() => {
                    self.node.store.forget_ids_of_removed_tables();
                    continue;
                }
                accepted = self.accept_local(unix.as_ref()) => accepted,
                accepted = self.accept_remote(door.as_ref()) => accepted,
            };
            if let Err(error) = self.admit(accepted, &banks) {
                log.say(format_args!(
                    "cannot accept a client: {error}; see `ulimit -n`"
                ));
                time::sleep(Duration::from_millis(100)).await;
            }
        }
        let stopped = banks.into_iter().map(Bank::stop).fold(Ok(()), Result::and);
        channels.close_all();
        stopped
    }
}
