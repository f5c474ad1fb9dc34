//! Runs atomikd in a container, and stops it only when NATS has its writes.

use crate::{log, stop_signal};
use anyhow::{bail, ensure, Context, Result};
use nix::{
    sys::signal::{kill, Signal},
    unistd::Pid,
};
use std::{env, ffi::OsString, path::Path, time::Duration};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::UnixStream,
    process::Command,
    time,
};

#[derive(clap::Args)]
pub struct Daemon {
    /// For atomikd, after those of the image's entry point
    args: Vec<OsString>,
}

/// Sends a request, and returns the first line of the reply.
async fn ask(mut peer: UnixStream, request: &str) -> Result<String> {
    peer.write_all(request.as_bytes()).await?;
    let mut line = String::new();
    BufReader::new(peer).read_line(&mut line).await?;
    Ok(line.trim_end().into())
}

/// Returns when NATS has every write that the daemon has taken or brought back.
async fn sync(socket: &Path) {
    loop {
        // It opens its socket once its tables are back.
        if let Ok(stream) = UnixStream::connect(socket).await {
            match ask(stream, "SYNC\r\n").await {
                Ok(reply) if reply == "+OK" => return log("NATS has all writes"),
                Ok(reply) => log(format_args!("waiting for NATS: {reply}")),
                Err(error) => log(error),
            }
        }
        time::sleep(Duration::from_millis(250)).await;
    }
}

impl Daemon {
    pub async fn serve_then_drain(self) -> Result<()> {
        self.run(stop_signal()?, std::future::pending()).await
    }

    pub async fn drain(self) -> Result<()> {
        self.run(async {}, stop_signal()?).await
    }

    /// Runs the daemon until `served` has come and NATS has its writes, or until `given_up`.
    async fn run(
        self,
        served: impl Future<Output = ()>,
        given_up: impl Future<Output = ()>,
    ) -> Result<()> {
        let socket = env::var_os("ATOMIK_SOCKET").context("set ATOMIK_SOCKET")?;
        let mut daemon = Command::new("atomikd")
            .args(["--in-process", "--socket-mode=0666"])
            .args(self.args)
            .spawn()
            .context("cannot start atomikd")?;
        let drained = async {
            served.await;
            sync(socket.as_ref()).await;
        };
        let drained = tokio::select! {
            status = daemon.wait() => bail!("atomikd has ended ({})", status?),
            () = drained => true,
            () = given_up => false,
        };
        if let Some(id) = daemon.id() {
            kill(Pid::from_raw(id.try_into()?), Signal::SIGTERM)?;
        }
        let status = daemon.wait().await?;
        ensure!(status.success(), "atomikd has ended ({status})");
        ensure!(drained, "stopped early; the writes stay on the volume");
        Ok(())
    }
}
