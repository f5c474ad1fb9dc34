//! Debian's Redis, as a baseline.

use crate::server::{free_port, Server};
use atomik_testkit::command::shell;
use std::{
    path::{Path, PathBuf},
    process::Command,
};
use tempfile::TempDir;

pub struct Redis {
    pub server: Server,
    pub socket: PathBuf,
    pub port: u16,
    _folder: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let (socket, mut command) = (folder.path().join("redis"), Command::new("redis-server"));
        let port = free_port();
        command
            .args([
                "--bind",
                "127.0.0.1",
                "--port",
                &port.to_string(),
                "--save",
                "",
                "--unixsocket",
            ])
            .arg(&socket);
        Self {
            server: Server::start(&mut command, "Ready to accept"),
            socket,
            port,
            _folder: folder,
        }
    }
}

/// How redis-benchmark is told of a Unix socket.
pub fn at(socket: &Path) -> String {
    format!("-s {socket:?}")
}

/// The nanoseconds a request that redis-benchmark measures, over 256 keys.
pub fn benchmark(server: &str, options: &str, command: &str) -> f64 {
    let outcome = shell(&format!(
        "redis-benchmark {server} {options} -r 256 --csv {command}"
    ));
    assert_eq!(outcome.status, 0, "{outcome:?}");
    let rate = outcome.stdout.lines().last().unwrap().split('"').nth(3);
    1e9 / rate.unwrap().parse::<f64>().unwrap()
}
