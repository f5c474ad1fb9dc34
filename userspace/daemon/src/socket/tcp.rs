//! `--listen`: the port, and TLS.

use super::password::Password;
use crate::log;
use anyhow::{ensure, Context, Result};
use rustls::{
    crypto::ring,
    pki_types::{pem::PemObject, CertificateDer, PrivateKeyDer},
    ServerConfig,
};
use socket2::{SockRef, TcpKeepalive};
use std::{
    io,
    net::{TcpListener, ToSocketAddrs},
    os::{fd::OwnedFd, unix::net},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};
use tokio::{
    io::{copy, split, AsyncWriteExt},
    net::UnixStream,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{self, Instant},
};
use tokio_rustls::TlsAcceptor;

/// For the TLS handshake and the password.
const PATIENCE: Duration = Duration::from_secs(10);
/// So many connections may be at that stage, and further ones wait in the kernel. So those who
/// lack the password cannot take the places of all clients.
const MAX_STRANGERS: usize = 128;
/// A peer that has vanished is dropped after about twice this.
const KEEPALIVE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[group(id = "tcp")]
pub struct Options {
    /// Serve Redis clients over TCP; away from loopback this needs --password-file
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "as_peer")]
    listen: Option<String>,

    /// A file with the password that clients over TCP must give
    #[arg(long, value_name = "FILE", requires = "listen")]
    password_file: Option<PathBuf>,

    /// Speak TLS there, with this chain of certificates
    #[arg(long, value_name = "FILE", requires_all = ["listen", "tls_key"])]
    tls_cert: Option<PathBuf>,

    /// Its key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

pub struct Listener<S = TcpListener> {
    socket: S,
    password: Option<Arc<Password>>,
    tls: Option<TlsAcceptor>,
    strangers: Arc<Semaphore>,
}

pub(super) type Door = Listener<tokio::net::TcpListener>;

/// What a connection over TCP has that one to the Unix socket has not.
pub(super) struct Remote {
    pub password: Option<Arc<Password>>,
    pub tls: Option<TlsAcceptor>,
    /// Until it has been admitted: its deadline, and its place.
    pub stranger: Option<(Instant, OwnedSemaphorePermit)>,
}

// The client of NATS uses ring, and a second library would double the cryptography in the daemon.
#[allow(deprecated, reason = "ring has no post-quantum key exchange")]
fn tls(cert: &Path, key: &Path) -> Result<TlsAcceptor> {
    let chain =
        CertificateDer::pem_file_iter(cert).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let chain =
        chain.with_context(|| format!("cannot read {cert:?}: give certificates in PEM form"))?;
    let secret = PrivateKeyDer::from_pem_file(key).with_context(|| {
        format!("cannot read {key:?}: give a key in PEM form, with no passphrase")
    })?;
    let config = ServerConfig::builder_with_provider(Arc::new(ring::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(chain, secret);
    let config =
        config.with_context(|| format!("{cert:?} is not a certificate for the key in {key:?}"))?;
    Ok(Arc::new(config).into())
}

impl Options {
    /// `None` if there is no `--listen`.
    pub fn bind(&self) -> Result<Option<Listener>> {
        let Some(listen) = &self.listen else {
            return Ok(None);
        };
        let cannot = || {
            format!(
                "cannot listen on {listen:?}; give --listen a free HOST:PORT, as in 127.0.0.1:6379"
            )
        };
        let addresses: Vec<_> = listen.to_socket_addrs().with_context(cannot)?.collect();
        let password = self
            .password_file
            .as_deref()
            .map(Password::read)
            .transpose()?;
        ensure!(
            password.is_some()
                || addresses
                    .iter()
                    .all(|to| to.ip().to_canonical().is_loopback()),
            "other machines could reach {listen:?}: give --password-file, or listen on 127.0.0.1"
        );
        let files = self.tls_cert.as_ref().zip(self.tls_key.as_ref());
        let tls = files.map(|(cert, key)| tls(cert, key)).transpose()?;
        let socket = TcpListener::bind(&*addresses).with_context(cannot)?;
        SockRef::from(&socket).listen(i32::MAX)?;
        socket.set_nonblocking(true)?;
        let scheme = if tls.is_some() { "rediss" } else { "redis" };
        log::say(format_args!(
            "Redis clients can use {scheme}://{}",
            socket.local_addr()?
        ));
        Ok(Some(Listener {
            socket,
            password: password.map(Arc::new),
            tls,
            strangers: Arc::new(Semaphore::new(MAX_STRANGERS)),
        }))
    }
}

impl Listener {
    pub(super) fn open(self) -> io::Result<Door> {
        Ok(Listener {
            socket: tokio::net::TcpListener::from_std(self.socket)?,
            password: self.password,
            tls: self.tls,
            strangers: self.strangers,
        })
    }
}

impl Door {
    /// Reading, writing and polling are the same calls on any stream, so it has the one type.
    pub(super) async fn accept(&self) -> io::Result<(net::UnixStream, Remote)> {
        let place = self
            .strangers
            .clone()
            .acquire_owned()
            .await
            .map_err(io::Error::other)?;
        let stream = self.socket.accept().await?.0.into_std()?;
        stream.set_nodelay(true)?;
        let keepalive = TcpKeepalive::new()
            .with_time(KEEPALIVE)
            .with_interval(KEEPALIVE / 9);
        SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
        let remote = Remote {
            password: self.password.clone(),
            tls: self.tls.clone(),
            stranger: Some((Instant::now() + PATIENCE, place)),
        };
        Ok((OwnedFd::from(stream).into(), remote))
    }
}

/// Runs `serve` on the plain text of a TLS connection.
pub(super) async fn unwrap(
    tls: TlsAcceptor,
    stream: UnixStream,
    serve: impl AsyncFnOnce(UnixStream) -> io::Result<()>,
) -> io::Result<()> {
    let (mut from_client, mut to_client) =
        split(time::timeout(PATIENCE, tls.accept(stream)).await??);
    let (mut outer, inner) = UnixStream::pair()?;
    let (mut replies, mut requests) = outer.split();
    let inward = async {
        let _ = copy(&mut from_client, &mut requests).await;
        let _ = requests.shutdown().await;
        std::future::pending().await
    };
    let outward = async {
        let _ = copy(&mut replies, &mut to_client).await;
        to_client.shutdown().await
    };
    let served = async {
        let _ = serve(inner).await;
        // For the last replies.
        time::sleep(PATIENCE).await;
        Ok(())
    };
    tokio::select! {
        ended = inward => ended,
        ended = outward => ended,
        ended = served => ended,
    }
}
