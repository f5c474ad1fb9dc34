//! An atomikd with a socket and metrics.

use crate::{
    client::{hex, Client},
    server::{http, Server},
};
use atomik_testkit::eventually;
use nix::sys::signal::Signal;
use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Command};
use tempfile::TempDir;

pub struct Daemon {
    pub server: Server,
    pub socket: PathBuf,
    pub port: u16,
    _folder: TempDir,
}

/// The value on the line of a metrics page that starts with `series`.
pub fn sample(page: &str, series: &str) -> Option<f64> {
    let mut lines = page.lines().filter_map(|line| line.rsplit_once(' '));
    let (_, value) = lines.find(|&(name, _)| name == series)?;
    value.parse().ok()
}

impl Daemon {
    /// `command` runs atomikd, and can take more of its options.
    pub fn start(command: &mut Command) -> Self {
        let folder = TempDir::new().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o777)).unwrap();
        let socket = folder.path().join("socket");
        command.args(["--metrics", "127.0.0.1:0", "--socket"]);
        let server = Server::start(command.arg(&socket), "listening on");
        let log = server.log();
        let (_, rest) = log.split_once("http://127.0.0.1:").unwrap();
        Self {
            port: rest.split_once('/').unwrap().0.parse().unwrap(),
            server,
            socket,
            _folder: folder,
        }
    }

    pub fn in_process(options: &[&str]) -> Self {
        Self::start(Command::new("atomikd").arg("--in-process").args(options))
    }

    /// An in-process node that has the replicated table `t`.
    pub fn node(url: &str, contexts: u32) -> Self {
        let daemon = Self::in_process(&["--nats", url]);
        daemon.create("t", contexts);
        daemon
    }

    /// It need not have caught up.
    #[track_caller]
    pub fn create(&self, table: &str, contexts: u32) {
        let create = format!("CREATE {table} CONTEXTS {contexts} REPLICATED");
        let reply = self.client().call(&create);
        assert!(reply.starts_with("OK"), "{reply}");
    }

    /// Returns once `atomik list` gives this as why a table is not in step.
    #[track_caller]
    pub fn await_problem(&self, text: &str) {
        eventually(|| {
            std::thread::sleep(std::time::Duration::from_millis(30));
            self.client().call("LIST").contains(text)
        });
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.socket)
    }

    /// Of `--listen`.
    pub fn tcp_port(&self) -> u16 {
        let log = self.server.log();
        let line = log
            .lines()
            .find(|line| line.contains("Redis clients can use"));
        line.unwrap().rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn connect(&self) -> atomik::Atomik {
        atomik::Atomik::connect(&self.socket).unwrap()
    }

    /// A line of shell in which `atomik` uses the socket, which is also `$ATOMIK_SOCKET`.
    pub fn shell(&self, line: &str) -> String {
        format!("export ATOMIK_SOCKET={:?}; {line}", self.socket)
    }

    /// The series' name is without `atomik_`.
    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        let (_, page) = http(self.port, "GET /metrics");
        let value = sample(&page, &format!("atomik_{series}"));
        value.unwrap_or_else(|| panic!("no {series} in {page}"))
    }

    #[track_caller]
    pub fn of_table(&self, metric: &str, table: &str) -> f64 {
        self.metric(&format!("{metric}{{table={table:?}}}"))
    }

    /// Returns once the table has caught up, and NATS has all its deltas.
    #[track_caller]
    pub fn settle(&self, table: &str) {
        eventually(|| {
            std::thread::sleep(std::time::Duration::from_millis(30));
            let [up, drift] = ["replication_up", "accumulator_drift"];
            self.of_table(up, table) == 1.0 && self.of_table(drift, table) == 0.0
        });
    }

    /// Returns once the table `t` has these states, from address 0, all at one instant.
    #[track_caller]
    pub fn reaches(&self, states: &[u64]) {
        let mut client = self.client();
        eventually(|| {
            for (addr, &state) in states.iter().enumerate() {
                let wait = format!("WAIT t {addr} EQUALS {state} TIMEOUT 100000");
                assert_eq!(client.call(&wait), hex(state), "at address {addr}");
            }
            client.states("t", 0..states.len() as u32) == states
        });
    }

    /// Stops it as systemd would.
    #[track_caller]
    pub fn terminate(mut self) {
        self.server.signal(Signal::SIGTERM);
        assert_eq!(self.server.wait().code(), Some(0));
        assert!(!self.socket.exists());
    }
}
