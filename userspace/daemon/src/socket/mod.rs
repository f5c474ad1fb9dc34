//! The tables on a Unix socket. A connection speaks the Redis protocol, whose commands
//! `docs/daemon.md` lists, unless it asks for the library's own.

mod command;
mod connection;
mod listener;
mod native;
mod output;
mod queue;
mod reply;
mod request;
mod session;
mod tables;

pub use listener::{bind, check_path};

use crate::{
    budget::{Account, Resource, MAX_CLIENTS},
    log,
    node::Node,
    rights::Rights,
};
use anyhow::Result;
use atomik::server::{self, Channels};
use listener::Listener;
use std::{io::Write, rc::Rc, sync::Arc, time::Duration};
use tables::Tables;
use tokio::{net::UnixStream, task::JoinSet, time};
use tokio_util::sync::CancellationToken;

/// Who is at the other end of a connection.
#[derive(Clone)]
struct Client {
    node: Node,
    rights: Rights,
    account: Account,
}

fn refuse(stream: UnixStream, reason: &str) {
    let refusal = format!("-ERR {reason}\r\n");
    let _ = stream
        .into_std()
        .and_then(|mut stream| stream.write(refusal.as_bytes()));
}

/// `rights` are every client's, unless each is to have its own.
pub async fn serve(
    listener: Listener,
    node: Node,
    rights: Rights,
    stop: CancellationToken,
) -> Result<()> {
    server::use_first_shard();
    let socket = tokio::net::UnixListener::from_std(listener.socket.try_clone()?)?;
    let (tables, channels) = (Rc::new(Tables::default()), Arc::<Channels>::default());
    let (mut connections, mut log) = (JoinSet::new(), log::Once::default());
    let mut sweep = time::interval(Duration::from_secs(1));
    loop {
        let accepted = tokio::select! {
            () = stop.cancelled() => break,
            Some(_) = connections.join_next() => continue,
            _ = sweep.tick() => {
                tables.close_all();
                node.store.forget_ids_of_removed_tables();
                continue;
            }
            accepted = socket.accept() => accepted,
        };
        let known = accepted.and_then(|(stream, _)| match node.store.as_peer {
            true => Ok((Rights::of_peer(&stream)?, stream)),
            false => Ok((rights.clone(), stream)),
        });
        let (rights, stream) = match known {
            Ok(known) => known,
            Err(error) => {
                log.say(format_args!(
                    "cannot accept a client: {error}; see `ulimit -n`"
                ));
                time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (account, node) = (node.store.account(rights.uid()), node.clone());
        match account.charge(&connection::COST) {
            Ok(charge) => {
                let client = Client {
                    node,
                    rights,
                    account,
                };
                connections.spawn_local(connection::serve(
                    stream,
                    client,
                    charge,
                    tables.clone(),
                    channels.clone(),
                ));
            }
            Err(Resource::Clients) if node.store.as_peer => {
                let half = MAX_CLIENTS / 2;
                refuse(
                    stream,
                    &format!(
                        "{MAX_CLIENTS} clients, or {half} of your user, are connected: close one"
                    ),
                );
            }
            Err(Resource::Clients) => {
                refuse(
                    stream,
                    &format!("{MAX_CLIENTS} clients are connected: close one"),
                );
            }
            Err(lacking) => refuse(stream, &atomik::Error::from(lacking).to_string()),
        }
    }
    connections.shutdown().await;
    channels.close_all();
    Ok(())
}
