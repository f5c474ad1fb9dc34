//! Reaching NATS: its addresses, credentials and TLS.

use anyhow::{anyhow, ensure, Context as _, Result};
use async_nats::{
    jetstream::{self, Context},
    Client, ConnectOptions, ServerAddr,
};
use percent_encoding::percent_decode_str;
use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

#[derive(Clone, clap::Args)]
pub struct Options {
    /// Replicate through these NATS servers, with commas between them:
    /// nats://[USER:PASSWORD@|TOKEN@]HOST[:PORT], or tls://
    #[arg(long, value_name = "URL", env = "ATOMIK_NATS", hide_env_values = true)]
    nats: Option<String>,

    /// A NATS credentials file, or a file with an NKey seed
    #[arg(long, value_name = "FILE", requires = "nats")]
    nats_creds: Option<PathBuf>,

    /// The certificates to trust, in place of the system's
    #[arg(long, value_name = "FILE", requires = "nats")]
    nats_ca: Option<PathBuf>,

    /// A client certificate
    #[arg(long, value_name = "FILE", requires_all = ["nats", "nats_key"])]
    nats_cert: Option<PathBuf>,

    /// Its key
    #[arg(long, value_name = "FILE", requires = "nats_cert")]
    nats_key: Option<PathBuf>,
}

/// All that it takes to connect.
pub struct Nats {
    pub(super) servers: Vec<ServerAddr>,
    pub(super) options: ConnectOptions,
    pub(super) given: Options,
}

fn read(path: &Path) -> Result<String> {
    fs::read_to_string(path).with_context(|| format!("cannot read {path:?}"))
}

/// The client reads these files at each connection; this finds a wrong one at the start.
fn pem(path: &Path) -> Result<PathBuf> {
    let is_pem = read(path)?.contains("-----BEGIN ");
    ensure!(is_pem, "{path:?} is not in PEM form: convert it");
    Ok(path.into())
}

fn server(url: &str) -> Result<ServerAddr> {
    let server = url.trim().parse::<ServerAddr>().ok().filter(|server| {
        !server.is_websocket() && server.clone().into_inner().host_str().is_some()
    });
    // The URL is not quoted, as it may hold a password.
    server.context("--nats is not a list of URLs: write nats://HOST:PORT or tls://HOST:PORT")
}

fn with_login(options: ConnectOptions, server: &ServerAddr) -> ConnectOptions {
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    match (server.username(), server.password()) {
        (Some(user), Some(password)) => options.user_and_password(decode(user), decode(password)),
        (Some(token), None) => options.token(decode(token)),
        (None, _) => options,
    }
}

fn with_credentials(options: ConnectOptions, path: &Path) -> Result<ConnectOptions> {
    let text = read(path)?;
    let mut lines = text.trim_start_matches('\u{FEFF}').lines().map(str::trim);
    let seed = lines.find(|line| line.starts_with("SU") && line.len() == 58);
    match seed {
        Some(seed) if !text.contains("USER JWT") => Ok(options.nkey(seed.into())),
        _ => options.credentials(&text).map_err(|error| {
            anyhow!("{path:?} is neither a NATS credentials file nor an NKey seed: {error}")
        }),
    }
}

impl Options {
    /// Checks the options and their files. `None` if there is no `--nats`.
    pub fn prepare(&self) -> Result<Option<Nats>> {
        let Some(urls) = self.nats.as_deref().filter(|urls| !urls.is_empty()) else {
            return Ok(None);
        };
        let servers: Vec<_> = urls.split(',').map(server).collect::<Result<_>>()?;
        // Said for all, so that the servers which a cluster announces are held to it too.
        let tls = servers.iter().any(ServerAddr::tls_required)
            || self.nats_ca.is_some()
            || self.nats_cert.is_some();
        let mut options = ConnectOptions::new()
            .name("atomikd")
            .require_tls(tls)
            .ping_interval(Duration::from_secs(10));
        options = servers.iter().fold(options, with_login);
        if let Some(path) = &self.nats_creds {
            options = with_credentials(options, path)?;
        }
        if let Some(path) = &self.nats_ca {
            options = options.add_root_certificates(pem(path)?);
        }
        if let (Some(cert), Some(key)) = (&self.nats_cert, &self.nats_key) {
            options = options.add_client_certificate(pem(cert)?, pem(key)?);
        }
        let given = self.clone();
        Ok(Some(Nats {
            servers,
            options,
            given,
        }))
    }
}

pub fn jetstream(client: Client) -> Context {
    let mut context = jetstream::new(client);
    context.set_timeout(Duration::from_secs(3));
    context
}

impl Nats {
    /// Fails if no server takes the connection now.
    pub async fn connect(self) -> Result<Context> {
        let client = self.options.connect(self.servers).await;
        let client = client.map_err(|error| anyhow!("cannot connect to NATS: {error}"))?;
        Ok(jetstream(client))
    }
}
