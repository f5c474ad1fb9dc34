//! Connection settings, gathered as libpq gathers them: from the address, then a service file, then
//! the environment, and a password last from the password file.

use crate::progress::Progress;
use anyhow::{bail, ensure, Context, Result};
use percent_encoding::percent_decode_str;
use std::{
    collections::BTreeMap,
    env, fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

const VARIABLES: [(&str, &str); 16] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
];

/// Where Debian's server and PostgreSQL's own build have their socket.
const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

/// No message quotes the address, which may hold a password.
const MALFORMED: &str = "the address is neither postgresql://USER@HOST:PORT/DATABASE nor \
                         postgresql:NAME=VALUE...: check it, and write an odd character in a \
                         password as %XX, or set PGPASSWORD";

#[derive(Default)]
pub struct Settings(pub BTreeMap<String, String>);

pub fn in_home(path: &str) -> Option<PathBuf> {
    env::var_os("HOME").map(|home| Path::new(&home).join(path))
}

/// Splits at each `separator` that has no backslash before it, and drops the backslashes.
fn split_escaped(line: &str, separator: char) -> Vec<String> {
    let (mut parts, mut chars) = (vec![String::new()], line.chars());
    while let Some(c) = chars.next() {
        match (c, parts.last_mut()) {
            ('\\', Some(part)) => part.extend(chars.next()),
            (_, Some(part)) if c != separator => part.push(c),
            _ => parts.push(String::new()),
        }
    }
    parts
}

impl Settings {
    /// `address` is a URL; or `postgresql:` and then anything else that psql takes as a database.
    pub fn new(address: &str, progress: &Progress) -> Result<Self> {
        let (mut this, rest) = (
            Self::default(),
            address.split_once(':').map_or("", |it| it.1),
        );
        match rest.strip_prefix("//") {
            Some(url) => this.add_url(url).context(MALFORMED)?,
            None if rest.contains('=') => this.add_pairs(rest).context(MALFORMED)?,
            None => this.set("dbname", rest),
        }
        if let Some(service) = this.0.remove("service").or(env::var("PGSERVICE").ok()) {
            this.add_service(&service)?;
        }
        for (name, variable) in VARIABLES {
            this.fill(name, &env::var(variable).unwrap_or_default());
        }
        if this.get("user").is_none() {
            let user = nix::unistd::User::from_uid(nix::unistd::geteuid())
                .ok()
                .flatten();
            this.set(
                "user",
                &user.context("this user has no name: set PGUSER")?.name,
            );
        }
        this.fill("dbname", &this.0["user"].clone());
        this.fill("port", "5432");
        this.fill("application_name", "atomik");
        if this.get("hostaddr").is_none() {
            let socket = format!(".s.PGSQL.{}", this.0["port"]);
            let folder = SOCKET_FOLDERS
                .iter()
                .find(|it| Path::new(it).join(&socket).exists());
            this.fill("host", folder.unwrap_or(&SOCKET_FOLDERS[0]));
        }
        let file = this
            .0
            .remove("passfile")
            .map(PathBuf::from)
            .or(in_home(".pgpass"));
        if let Some(file) = file.filter(|_| this.get("password").is_none()) {
            this.add_password(&file, progress);
        }
        Ok(this)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn host(&self) -> &str {
        self.get("host")
            .or(self.get("hostaddr"))
            .unwrap_or_default()
    }

    fn set(&mut self, name: &str, value: &str) {
        if !value.is_empty() {
            self.0.insert(name.into(), value.into());
        }
    }

    fn fill(&mut self, name: &str, value: &str) {
        if self.get(name).is_none() {
            self.set(name, value);
        }
    }

    fn add_url(&mut self, url: &str) -> Option<()> {
        let mut set = |name: &str, value: &str| {
            self.set(name, &percent_decode_str(value).decode_utf8().ok()?);
            Some(())
        };
        let credentials = url[..url.find('/').unwrap_or(url.len())].rfind('@');
        let (credentials, url) = credentials.map_or(("", url), |at| (&url[..at], &url[at + 1..]));
        let (user, password) = credentials.split_once(':').unwrap_or((credentials, ""));
        let (url, query) = url.split_once('?').unwrap_or((url, ""));
        let (servers, database) = url.split_once('/').unwrap_or((url, ""));
        let (mut hosts, mut ports) = (Vec::new(), Vec::new());
        for server in servers.split(',') {
            let with_port = server.rsplit_once(':').filter(|_| !server.ends_with(']'));
            let (host, port) = with_port.unwrap_or((server, ""));
            hosts.push(host.trim_start_matches('[').trim_end_matches(']'));
            ports.push(Some(port).filter(|port| port.bytes().all(|it| it.is_ascii_digit()))?);
        }
        set("user", user)?;
        set("password", password)?;
        set("host", &hosts.join(","))?;
        set(
            "port",
            &if ports.concat().is_empty() {
                String::new()
            } else {
                ports.join(",")
            },
        )?;
        set("dbname", database)?;
        let mut pairs = query.split('&').filter(|pair| !pair.is_empty());
        pairs.try_for_each(|pair| {
            pair.split_once('=')
                .and_then(|(name, value)| set(name, value))
        })
    }

    fn add_pairs(&mut self, mut text: &str) -> Option<()> {
        while !text.trim().is_empty() {
            let (name, rest) = text.split_once('=')?;
            let quoted = rest.trim_start().strip_prefix('\'');
            let (mut chars, mut value) =
                (quoted.unwrap_or(rest.trim_start()).chars(), String::new());
            loop {
                match (chars.next(), quoted.is_some()) {
                    (Some('\\'), _) => value.push(chars.next()?),
                    (Some('\''), true) | (None, false) => break,
                    (Some(c), false) if c.is_whitespace() => break,
                    (c, _) => value.push(c?),
                }
            }
            self.set(
                Some(name.trim()).filter(|it| !it.contains(char::is_whitespace))?,
                &value,
            );
            text = chars.as_str();
        }
        Some(())
    }

    fn add_service(&mut self, service: &str) -> Result<()> {
        let own = env::var_os("PGSERVICEFILE")
            .map(PathBuf::from)
            .or(in_home(".pg_service.conf"));
        let system = env::var_os("PGSYSCONFDIR").unwrap_or("/etc/postgresql-common".into());
        for file in own
            .into_iter()
            .chain([Path::new(&system).join("pg_service.conf")])
        {
            let (text, title) = (
                fs::read_to_string(&file).unwrap_or_default(),
                format!("[{service}]"),
            );
            let mut lines = text
                .lines()
                .map(|line| line.trim_start_matches('\u{FEFF}').trim());
            if lines.any(|line| line == title) {
                let lines = lines.take_while(|line| !line.starts_with('['));
                for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
                    let pair = line.split_once('=');
                    ensure!(
                        pair.is_some(),
                        "a line of {title} in {file:?} is not NAME=VALUE: mend it"
                    );
                    pair.inspect(|(name, value)| self.fill(name.trim(), value.trim()));
                }
                return Ok(());
            }
        }
        bail!("no service file has the service {service:?}: check its name, or set PGSERVICEFILE")
    }

    fn add_password(&mut self, file: &Path, progress: &Progress) {
        let (Ok(text), Ok(metadata)) = (fs::read_to_string(file), fs::metadata(file)) else {
            return;
        };
        if metadata.mode() & 0o077 != 0 {
            return progress.warn(format_args!(
                "others can read {file:?}, so it is not used: chmod 600 it"
            ));
        }
        // With several servers, the first stands for all.
        let first = |list: &str| list.split(',').next().unwrap_or_default().to_owned();
        let (host, port) = (first(self.host()), first(&self.0["port"]));
        let host = if SOCKET_FOLDERS.contains(&&*host) {
            "localhost"
        } else {
            &host
        };
        let wanted = [host, &port, &self.0["dbname"], &self.0["user"]];
        let entries = text
            .trim_start_matches('\u{FEFF}')
            .lines()
            .map(|line| split_escaped(line, ':'));
        let fits = |entry: &Vec<String>| {
            entry
                .iter()
                .zip(wanted)
                .all(|(it, wanted)| it == "*" || it == wanted)
        };
        if let Some(entry) = entries.filter(|entry| entry.len() >= 5).find(fits) {
            self.set("password", &entry[4]);
        }
    }

    /// As `NAME='VALUE'` pairs, which the `postgres` crate reads.
    pub fn to_pairs(&self) -> String {
        let escape = |value: &str| value.replace('\\', r"\\").replace('\'', r"\'");
        let pairs = self
            .0
            .iter()
            .map(|(name, value)| format!("{name}='{}'", escape(value)));
        pairs.collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_and_pairs_give_the_same_settings() {
        let (mut url, mut pairs) = (Settings::default(), Settings::default());
        url.add_url("me:p%27@ss%5C@[::1]:7,b:8/my%20db?sslmode=require")
            .unwrap();
        let text =
            r"user = me password='p\'@ss\\' host=::1,b port=7,8 dbname=my\ db sslmode=require ";
        pairs.add_pairs(text).unwrap();
        let expected = r"dbname='my db' host='::1,b' password='p\'@ss\\' port='7,8' sslmode='require' user='me'";
        assert_eq!([url.to_pairs(), pairs.to_pairs()], [expected; 2]);
        assert!(
            pairs.add_pairs("password='open").is_none() && url.add_url("me:a/b@host").is_none()
        );
    }
}
