//! Reaching NATS: its addresses, credentials and TLS.

use super::call::DEADLINE;
use anyhow::{anyhow, ensure, Context as _, Result};
use async_nats::{
    jetstream::{self, Context},
    Auth, AuthError, Client, ConnectOptions, ServerAddr,
};
use nkeys::KeyPair;
use percent_encoding::percent_decode_str;
use std::{
    fs,
    path::{Path, PathBuf},
    time::Duration,
};
use tokio::time;

#[derive(Clone, clap::Args)]
pub struct Options {
    /// Replicate through these NATS servers, with commas between them:
    /// nats://[USER:PASSWORD@|TOKEN@]HOST[:PORT], or tls://
    #[arg(long, value_name = "URL", env = "ATOMIK_NATS", hide_env_values = true)]
    nats: Option<String>,

    /// The JetStream domain that holds the streams [default: that of the server connected to]
    #[arg(long, value_name = "NAME", requires = "nats", value_parser = domain)]
    nats_domain: Option<String>,

    /// A NATS credentials file, or a file with an NKey seed; read again for each connection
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
    pub(super) tls: bool,
}

fn domain(name: &str) -> Result<String, &'static str> {
    let is_odd = |c: char| c.is_whitespace() || c.is_control() || ".*>".contains(c);
    match name.is_empty() || name.contains(is_odd) {
        true => {
            Err("write the `domain` of a server's jetstream block, with no space, `.`, `*` or `>`")
        }
        false => Ok(name.into()),
    }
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

/// A credentials file's key, and its JWT if it has one.
fn credentials(path: &Path) -> Result<(KeyPair, Option<String>)> {
    let text = read(path)?;
    let lines = text.trim_start_matches('\u{FEFF}').lines().map(str::trim);
    let lines = lines.filter(|line| !line.is_empty());
    let seed = lines
        .clone()
        .find(|line| line.starts_with("SU") && line.len() == 58);
    let key = seed.and_then(|seed| KeyPair::from_seed(seed).ok());
    let key = key
        .with_context(|| format!("{path:?} is neither a NATS credentials file nor an NKey seed"))?;
    let jwt = lines.skip_while(|line| !line.contains("USER JWT")).nth(1);
    Ok((key, jwt.map(String::from)))
}

/// What to answer a server that has sent this nonce.
fn login(servers: &[ServerAddr], file: Option<&Path>, nonce: &[u8]) -> Result<Auth> {
    let decode = |text| Some(percent_decode_str(text).decode_utf8_lossy().into_owned());
    let mut auth = Auth::new();
    for server in servers {
        match (server.username(), server.password()) {
            (Some(user), Some(password)) => {
                (auth.username, auth.password) = (decode(user), decode(password));
            }
            (Some(token), None) => auth.token = decode(token),
            (None, _) => {}
        }
    }
    if let Some((key, jwt)) = file.map(credentials).transpose()? {
        auth.signature = Some(key.sign(nonce)?);
        auth.nkey = jwt.is_none().then(|| key.public_key());
        auth.jwt = jwt;
    }
    Ok(auth)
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
        let (logins, file) = (servers.clone(), self.nats_creds.clone());
        file.as_deref().map(credentials).transpose()?;
        let answer = move |nonce: Vec<u8>| {
            let auth = login(&logins, file.as_deref(), &nonce);
            std::future::ready(auth.map_err(|error| AuthError::new(format!("{error:#}"))))
        };
        let mut options = ConnectOptions::with_auth_callback(answer)
            .name("atomikd")
            .require_tls(tls)
            .ping_interval(Duration::from_secs(10));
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
            tls,
        }))
    }

    /// With `tls_first`, for servers that want TLS before they greet.
    pub(super) fn prepare_again(&self, tls_first: bool) -> Result<Nats> {
        let mut nats = self.prepare()?.context("there is no --nats")?;
        if tls_first {
            nats.options = nats.options.tls_first();
        }
        Ok(nats)
    }

    pub(super) fn jetstream(&self, client: Client) -> Context {
        let mut context = match &self.nats_domain {
            Some(domain) => jetstream::with_domain(client, domain),
            None => jetstream::new(client),
        };
        context.set_timeout(Duration::from_secs(3));
        context
    }
}

impl Nats {
    /// Fails if no server takes the connection now.
    pub(super) async fn connect_once(self) -> Result<Context> {
        let client = time::timeout(DEADLINE, self.options.connect(self.servers)).await;
        let client = client
            .ok()
            .context("cannot connect to NATS: it does not answer")?;
        let client = client.map_err(|error| anyhow!("cannot connect to NATS: {error}"))?;
        Ok(self.given.jetstream(client))
    }

    /// As [`Self::connect_once`], and with TLS in whichever order the server wants it.
    pub async fn connect(self) -> Result<Context> {
        let other = self.tls.then(|| self.given.prepare_again(true));
        match (self.connect_once().await, other) {
            (Err(error), Some(other)) => other?
                .connect_once()
                .await
                .map_err(|second| anyhow!("{error}; and with TLS before the greeting, {second}")),
            (connected, _) => connected,
        }
    }
}
