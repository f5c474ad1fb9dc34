//! `atomik-operator`: runs the daemons that an `AtomikCluster` asks for, and injects sidecars.

mod controller;
mod inject;
mod objects;
mod owned;
mod passwords;
mod probe;
mod resource;
mod status;
mod supervise;
mod webhook;

use anyhow::{Context, Result};
use clap::Parser;
use kube::{Client, CustomResourceExt};
use objects::Images;
use passwords::Passwords;
use std::{env, fs, path::PathBuf, process::ExitCode};
use tokio::signal::unix::{signal, SignalKind};

/// Runs atomik's daemons on Kubernetes. The Helm chart installs it.
#[derive(Parser)]
#[command(name = "atomik-operator", version)]
enum Command {
    /// Look after every AtomikCluster, and serve the webhook that injects sidecars
    Run {
        #[command(flatten)]
        images: Images,
        /// A folder with the webhook's tls.crt and tls.key, and the `seed` of all passwords
        #[arg(long, value_name = "DIR")]
        secrets: PathBuf,
        /// The webhook's port
        #[arg(long, default_value_t = 8443)]
        port: u16,
    },
    /// Print the CustomResourceDefinition
    Crd,
    /// In a pod: run atomikd, and on SIGTERM stop it only when NATS has all its writes
    #[command(hide = true)]
    Sidecar(supervise::Daemon),
    /// In a pod: run atomikd until NATS has all the writes in its folder
    #[command(hide = true)]
    Drain(supervise::Daemon),
    /// In a pod: succeed if this page on loopback answers with status 200
    #[command(hide = true)]
    Probe(probe::Probe),
    /// In a pod: copy this program to a volume, for the probes of a container with another image
    #[command(hide = true)]
    Copy { to: PathBuf },
}

fn log(message: impl std::fmt::Display) {
    eprintln!("atomik-operator: {message:#}");
}

/// Starts to listen for SIGTERM and SIGINT at once, and ends at the first.
fn stop_signal() -> Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

async fn operate(images: Images, secrets: PathBuf, port: u16) -> Result<()> {
    let stop = stop_signal()?;
    let passwords = Passwords::read(&secrets.join("seed"))?;
    let tls = webhook::acceptor(&secrets)?;
    let client = Client::try_default()
        .await
        .context("cannot find Kubernetes: run this in a pod, or set KUBECONFIG")?;
    // Each pass starts from what the API server holds, so one may be cut short anywhere.
    tokio::select! {
        ended = webhook::serve(port, tls, client.clone(), images.clone()) => ended,
        () = controller::run(client, images, passwords) => Ok(()),
        () = stop => Ok(()),
    }
}

async fn run(command: Command) -> Result<()> {
    match command {
        Command::Run {
            images,
            secrets,
            port,
        } => operate(images, secrets, port).await,
        Command::Crd => {
            let crd = serde_yaml::to_string(&resource::AtomikCluster::crd())?;
            print!("# Written by `atomik-operator crd`.\n{crd}");
            Ok(())
        }
        Command::Sidecar(daemon) => daemon.serve_then_drain().await,
        Command::Drain(daemon) => daemon.drain().await,
        Command::Probe(probe) => probe.run().await,
        Command::Copy { to } => {
            let copied = fs::copy(env::current_exe()?, &to);
            copied
                .map(drop)
                .with_context(|| format!("cannot write {to:?}"))
        }
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match run(Command::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log(error);
            ExitCode::from(2)
        }
    }
}
