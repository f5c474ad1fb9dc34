//! The tables on a Unix socket, in the Redis protocol. `docs/daemon.md` lists the commands.

mod command;
mod connection;
mod reply;
mod request;
mod session;
mod tables;
mod wait;

use crate::{log, replication::Board, store::Store};
use anyhow::{bail, Context, Result};
use std::{
    fs,
    io::{ErrorKind, Write},
    os::unix::{
        fs::FileTypeExt,
        net::{UnixListener, UnixStream},
    },
    path::{Path, PathBuf},
    rc::Rc,
    sync::Arc,
    time::Duration,
};
use tables::Tables;
use tokio::{task, time};
use tokio_util::sync::CancellationToken;

/// Within the usual limit of 1024 descriptors.
const MAX_CLIENTS: usize = 1000;

/// A bound socket, whose file is removed with it.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Removes the socket that a killed daemon has left, and nothing else.
fn clear(path: &Path) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !found.file_type().is_socket() {
        bail!("it exists and is not a socket: give another path");
    }
    match UnixStream::connect(path) {
        Ok(_) => bail!("another program listens there: stop it, or give another path"),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        Err(error) => Err(error.into()),
    }
}

pub fn bind(path: PathBuf) -> Result<Listener> {
    let socket = clear(&path)
        .and_then(|()| Ok(UnixListener::bind(&path)?))
        .with_context(|| format!("cannot listen on {path:?}"))?;
    socket.set_nonblocking(true)?;
    log::say(format_args!("listening on {path:?}"));
    Ok(Listener { socket, path })
}

pub async fn serve(
    listener: Listener,
    store: Arc<Store>,
    board: Board,
    stop: CancellationToken,
) -> Result<()> {
    wait::prepare()?;
    let socket = tokio::net::UnixListener::from_std(listener.socket.try_clone()?)?;
    let tables = Rc::new(Tables::new(store, board));
    let mut sweep = time::interval(Duration::from_secs(1));
    let mut log = log::Once::default();
    loop {
        let accepted = tokio::select! {
            () = stop.cancelled() => return Ok(()),
            _ = sweep.tick() => {
                tables.close_all();
                continue;
            }
            accepted = socket.accept() => accepted,
        };
        match accepted {
            Ok((stream, _)) if Rc::strong_count(&tables) <= MAX_CLIENTS => {
                task::spawn_local(connection::serve(stream, tables.clone()));
            }
            Ok((stream, _)) => {
                let refusal = format!("-ERR {MAX_CLIENTS} clients are connected: close one\r\n");
                let _ = stream.into_std()?.write(refusal.as_bytes());
            }
            Err(error) => {
                log.say(format_args!(
                    "cannot accept a client: {error}; see `ulimit -n`"
                ));
                time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
