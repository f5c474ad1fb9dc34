//! The command line.

use crate::{replication, socket::tcp};
use atomik::server::SHARDS;
use std::{ffi::OsString, net::SocketAddr, path::PathBuf, time::Duration};

pub const DEFAULT_METRICS: &str = "127.0.0.1:9090";

/// Serves atomik's tables on a socket, keeps them on disk, reports on them to Prometheus, and
/// replicates them.
///
/// It does the jobs that are asked for. Asked for none, it serves metrics.
#[derive(clap::Parser)]
#[command(
    name = "atomikd",
    version,
    max_term_width = 100,
    args_override_self = true
)]
pub struct Args {
    /// Keep the tables inside the daemon, with no module; without --data they end with it
    #[arg(long)]
    pub in_process: bool,

    /// Serve the library, the CLI and Redis clients on this Unix socket
    // Not a `PathBuf`, for which clap refuses an empty variable.
    #[arg(long, value_name = "PATH", env = "ATOMIK_SOCKET")]
    pub socket: Option<OsString>,

    /// The socket file's mode, in octal; whoever may write to it can connect [default: by the umask]
    #[arg(long, value_name = "MODE", value_parser = mode)]
    pub socket_mode: Option<u32>,

    /// Give each client the rights of its own user, and not the daemon's
    #[arg(long, requires = "socket")]
    pub as_peer: bool,

    #[command(flatten)]
    pub tcp: tcp::Options,

    /// How many threads serve Redis clients, each writing a shard of its own
    #[arg(long, value_name = "N", default_value = "1", value_parser = banks)]
    pub banks: usize,

    /// Create this table at the start unless it is there, replicated if there is --nats
    #[arg(long, value_name = "NAME=CONTEXTS", value_parser = table)]
    pub table: Vec<(String, u32)>,

    /// Keep every named table in this folder, and bring them back from it
    #[arg(long, value_name = "DIR")]
    pub data: Option<PathBuf>,

    /// A crash loses no write that is older than this
    #[arg(long, value_name = "DURATION", default_value = "1s", requires = "data", value_parser = interval)]
    pub sync_interval: Duration,

    /// How much memory tables and clients may take, as in 512M or 4G [default: half of what the
    /// machine, the cgroup and ulimit allow]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub memory: Option<u64>,

    /// Serve /metrics, /healthz and /readyz [default: 127.0.0.1:9090]
    #[arg(long, value_name = "ADDRESS:PORT", num_args = 0..=1, default_missing_value = DEFAULT_METRICS)]
    pub metrics: Option<SocketAddr>,

    #[command(flatten)]
    pub nats: replication::Options,

    /// What clients of a replicated table get
    #[arg(long, value_name = "MODE", default_value = "eventual")]
    pub convergence: Convergence,

    /// The least time between two looks at a replicated table's changes
    #[arg(long, value_name = "DURATION", default_value = "10ms", value_parser = humantime::parse_duration)]
    pub flush_interval: Duration,

    /// Merge what past instances of this table have left in NATS, and exit
    #[arg(long, value_name = "NAME", requires = "nats", conflicts_with_all = ["in_process", "metrics", "data"])]
    pub compact: Option<String>,

    /// An instance is past if it is not connected and has been silent this long; what it has not
    /// published is then lost
    #[arg(long, value_name = "AGE", default_value = "7d", requires = "compact", value_parser = humantime::parse_duration)]
    pub older_than: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Convergence {
    /// Calls stay on this node, and its writes reach the others soon
    Eventual,
    /// Calls wait for NATS, and are linearizable across nodes
    Strong,
}

fn banks(text: &str) -> Result<usize, String> {
    let banks = text
        .parse()
        .ok()
        .filter(|banks| (1..=SHARDS).contains(banks));
    banks.ok_or_else(|| format!("write a number from 1 to {SHARDS}"))
}

fn table(text: &str) -> Result<(String, u32), &'static str> {
    let parts = text.split_once('=');
    let table = parts.and_then(|(name, contexts)| Some((name.into(), contexts.parse().ok()?)));
    table.ok_or("write a name and a size, as in jobs=256")
}

fn mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8)
        .ok()
        .filter(|&mode| mode <= 0o777);
    mode.ok_or("write octal up to 0777, as in 0660")
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_millis(2)..=Duration::from_secs(24 * 3600);
    let interval = humantime::parse_duration(text)
        .ok()
        .filter(|time| allowed.contains(time));
    interval.ok_or("write a time from 2ms to 24h, with its unit")
}

fn size(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let shift = match unit
        .trim()
        .to_ascii_uppercase()
        .trim_end_matches('B')
        .trim_end_matches('I')
    {
        "" => Some(0),
        "K" => Some(10),
        "M" => Some(20),
        "G" => Some(30),
        "T" => Some(40),
        _ => None,
    };
    let bytes = shift
        .zip(number.parse::<u64>().ok())
        .and_then(|(shift, n)| n.checked_mul(1 << shift));
    bytes
        .filter(|&bytes| bytes >= 4 << 20)
        .ok_or("write a whole size of 4M or more, as in 512M or 4G")
}
