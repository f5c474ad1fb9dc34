//! Debian's Redis, as a baseline.

use crate::server::Server;
use atomik_testkit::command::shell;
use std::{
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

pub struct Redis {
    pub server: Server,
    pub socket: PathBuf,
    _folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let (socket, mut command) = (folder.path().join("redis"), Command::new("redis-server"));
        command
            .args(["--port", "0", "--save", "", "--unixsocket"])
            .arg(&socket);
        Self {
            server: Server::start(&mut command, "Ready to accept"),
            socket,
            _folder: folder,
        }
    }
}

/// The nanoseconds a request that redis-benchmark measures, over 256 keys.
pub fn benchmark(socket: &Path, options: &str, command: &str) -> f64 {
    let outcome = shell(&format!(
        "redis-benchmark -s {socket:?} {options} -r 256 --csv {command}"
    ));
    assert_eq!(outcome.status, 0, "{outcome:?}");
    let rate = outcome.stdout.lines().last().unwrap().split('"').nth(3);
    1e9 / rate.unwrap().parse::<f64>().unwrap()
}
