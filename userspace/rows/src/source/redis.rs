//! The keys of a Redis database, as rows of a name, a type and a hash of the value.

use super::{Kind, Part};
use crate::{
    format::{
        delimited::{self, Header},
        input::{self, Input, Voice},
    },
    names::Name,
    progress::Progress,
    sink::Sink,
    text, Options,
};
use anyhow::{bail, ensure, Context, Result};
use redis::{
    Client, ClientTlsConfig, Connection, ConnectionAddr, IntoConnectionInfo, TlsCertificates,
};
use std::{
    env, fs,
    io::{self, Cursor, Read},
    path::Path,
    sync::Arc,
    time::Duration,
};

const SCRIPT: &str = include_str!("redis.lua");
const COLUMNS: [&str; 3] = ["key", "type", "value"];
/// How many watched keys one call of the script reads.
const PAGE: usize = 1000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);

/// What has yet to be asked for.
enum Rest {
    Scan { cursor: Vec<u8>, pattern: String },
    Watched(Vec<Vec<u8>>),
    Nothing,
}

/// The rows in PostgreSQL's text format, fetched as they are read.
struct Pages {
    connection: Connection,
    rest: Rest,
    page: Cursor<Vec<u8>>,
}

impl Pages {
    /// Returns whether there was another.
    fn fetch(&mut self) -> Result<bool> {
        let mut command = redis::cmd("EVAL_RO");
        match &mut self.rest {
            Rest::Scan { cursor, pattern } => {
                command.arg(SCRIPT).arg(0).arg(&cursor[..]).arg(&*pattern)
            }
            Rest::Watched(keys) if !keys.is_empty() => {
                let page = keys.split_off(keys.len().saturating_sub(PAGE));
                page.iter()
                    .fold(command.arg(SCRIPT).arg(page.len()), |it, key| {
                        it.arg(&key[..])
                    })
            }
            _ => return Ok(false),
        };
        let (next, rows): (Vec<u8>, Vec<u8>) = command.query(&mut self.connection).context(
            "cannot read the keys. That takes Redis 7 or Valkey, the right to run EVAL_RO, and the \
             password, which may be in REDISCLI_AUTH",
        )?;
        match &mut self.rest {
            Rest::Scan { .. } if next == b"0" => self.rest = Rest::Nothing,
            Rest::Scan { cursor, .. } => *cursor = next,
            _ => {}
        }
        self.page = Cursor::new(rows);
        Ok(true)
    }
}

impl Read for Pages {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.page.read(buffer)?;
            if count > 0
                || !self
                    .fetch()
                    .map_err(|it| io::Error::other(format!("{it:#}")))?
            {
                return Ok(count);
            }
        }
    }
}

fn watched(path: &Path, progress: &Progress) -> Result<Vec<Vec<u8>>> {
    let (mut bytes, mut keys) = (Vec::new(), Vec::new());
    text::open(path)?
        .read_to_end(&mut bytes)
        .with_context(|| format!("cannot read {path:?}"))?;
    bytes.push(b'\n');
    let mut rest = &bytes[..];
    while let Some(len) = input::line_len(rest) {
        let key = rest[..len]
            .split(|byte| b"\r\n".contains(byte))
            .next()
            .unwrap_or_default();
        keys.extend((!key.is_empty()).then(|| key.to_vec()));
        rest = &rest[len..];
    }
    ensure!(
        !keys.is_empty(),
        "{path:?} names no key: put one on each line"
    );
    if let Some(key) = keys.iter().find(|key| key.trim_ascii() != *key) {
        let key = crate::names::show(key);
        progress.warn(format_args!(
            "{path:?}: the spaces in {key} count as part of the key"
        ));
    }
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

fn certificates(options: &Options) -> Result<Option<TlsCertificates>> {
    let read = |path: &Option<std::path::PathBuf>| {
        let read = |path| fs::read(path).with_context(|| format!("cannot read {path:?}"));
        path.as_ref().map(read).transpose()
    };
    let own = read(&options.tls_cert)?.zip(read(&options.tls_key)?);
    let client_tls = own.map(|(client_cert, client_key)| ClientTlsConfig {
        client_cert,
        client_key,
    });
    let root_cert = read(&options.tls_ca)?;
    Ok(
        (client_tls.is_some() || root_cert.is_some()).then_some(TlsCertificates {
            client_tls,
            root_cert,
        }),
    )
}

pub fn open(
    address: &str,
    options: &Options,
    progress: &Arc<Progress>,
) -> Result<(String, Box<dyn Part>)> {
    // No message quotes the address, which may hold a password.
    let usage =
        "write the address as redis://[USER:PASSWORD@]HOST[:PORT][/DATABASE], with rediss:// \
                 for TLS, or as redis+unix://PATH[?db=DATABASE]";
    let url = redis::parse_redis_url(address).context(usage)?;
    let known: &[&str] = match url.scheme() {
        "redis+unix" => &["protocol", "db", "user", "pass"],
        _ => &["protocol"],
    };
    // The crate would pass over it, and so read another database than was meant.
    if let Some((name, _)) = url
        .query_pairs()
        .find(|(name, _)| !known.contains(&&**name))
    {
        bail!("the address cannot have ?{name:?}: {usage}");
    }
    let info = url.into_connection_info().context(usage)?;
    let (mut settings, database) = (info.redis_settings().clone(), info.redis_settings().db());
    let password = ["REDISCLI_AUTH", "VALKEYCLI_AUTH"]
        .iter()
        .find_map(|name| env::var(name).ok());
    if let Some(password) = password.filter(|it| !it.is_empty() && settings.password().is_none()) {
        settings = settings.set_password(password);
    }
    ensure!(
        settings.username().is_none_or(|user| user == "default") || settings.password().is_some(),
        "the address has a user but no password: add it, or set REDISCLI_AUTH"
    );
    let name = format!("Redis database {database} at {}", info.addr());
    let rest = match &options.watched {
        Some(path) => Rest::Watched(watched(path, progress)?),
        None => Rest::Scan {
            cursor: b"0".into(),
            pattern: options.pattern.clone().unwrap_or("*".into()),
        },
    };
    let connect = || -> Result<Connection> {
        let _ = super::cryptography().install_default();
        let (info, certificates) = (
            info.set_redis_settings(settings.set_db(0)),
            certificates(options)?,
        );
        let is_tls = matches!(info.addr(), ConnectionAddr::TcpTls { .. });
        let client = match certificates {
            Some(certificates) if is_tls => Client::build_with_tls(info, certificates)?,
            Some(_) => {
                bail!("certificates are given, but the address has no TLS: start it with rediss://")
            }
            None => Client::open(info)?,
        };
        let mut info = client.get_connection_info().clone();
        if is_tls && options.tls_any_name {
            let mut address = info.addr().clone();
            address.set_danger_accept_invalid_hostnames(true);
            info = info.set_addr(address);
        }
        let mut connection = Client::open(info)?
            .get_connection_with_timeout(CONNECT_TIMEOUT)
            .context(
                "cannot connect. Check the address, --tls-ca, and the password, which may be in \
             REDISCLI_AUTH",
            )?;
        if database != 0 {
            let selected = redis::cmd("SELECT").arg(database).exec(&mut connection);
            selected.context("cannot select that database: check its number, and the password")?;
        }
        Ok(connection)
    };
    let connection = connect().context(name.clone())?;
    let voice = Voice {
        name: name.clone(),
        progress: progress.clone(),
    };
    Ok((
        name,
        Box::new((
            Pages {
                connection,
                rest,
                page: Cursor::default(),
            },
            voice,
        )),
    ))
}

impl Part for (Pages, Voice) {
    fn kind(&self) -> Kind {
        Kind::Redis
    }

    fn columns(&self) -> Vec<Name> {
        COLUMNS.map(Name::from).into()
    }

    fn own_key(&self) -> Result<Vec<String>> {
        Ok(vec![COLUMNS[0].into()])
    }

    fn read(self: Box<Self>, sinks: &mut [Sink<'_>]) -> Result<u64> {
        ensure!(
            !sinks[0].plan.keys.is_empty(),
            "a scan may return a key twice, so its rows cannot be counted: leave out --no-key"
        );
        let header = Header::of_database(self.columns());
        delimited::read(&header, Input::new(Box::new(self.0), self.1), sinks)
    }
}
