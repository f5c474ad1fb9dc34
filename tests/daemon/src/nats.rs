//! Debian's nats-server, alone or as a cluster.

use crate::server::{free_port, Server};
use async_nats::jetstream::{self, stream, Context};
use atomik_testkit::{command::succeeds, eventually};
use std::{
    fs,
    path::PathBuf,
    process::Command,
    thread,
    time::{Duration, Instant},
};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

pub struct Nats {
    pub servers: Vec<Server>,
    pub ports: Vec<u16>,
    pub runtime: Runtime,
    folder: TempDir,
}

fn launch(folder: &TempDir, index: usize) -> Server {
    let config = folder.path().join(format!("{index}.conf"));
    let mut command = Command::new("nats-server");
    Server::start(command.arg("--config").arg(config), "Server is ready")
}

pub fn url(port: u16) -> String {
    format!("nats://127.0.0.1:{port}")
}

impl Nats {
    /// A server for each piece of configuration.
    fn start(configs: &[String]) -> Self {
        Self::with_jetstream(configs, "")
    }

    /// `jetstream` goes into the block of that name.
    pub fn with_jetstream(configs: &[String], jetstream: &str) -> Self {
        let folder = TempDir::new().unwrap();
        let ports: Vec<_> = configs.iter().map(|_| free_port()).collect();
        // Servers that are linked as leaves must differ in name.
        let name = jetstream.strip_prefix("domain: ").unwrap_or("s");
        for (index, (config, port)) in configs.iter().zip(&ports).enumerate() {
            let store = folder.path().join(index.to_string());
            let text = format!(
                "server_name: {name}{index}\nlisten: 127.0.0.1:{port}\n\
                 jetstream {{ store_dir: {store:?}\n{jetstream} }}\n{config}\n"
            );
            fs::write(store.with_extension("conf"), text).unwrap();
        }
        Self {
            servers: (0..ports.len()).map(|i| launch(&folder, i)).collect(),
            runtime: Builder::new_current_thread().enable_all().build().unwrap(),
            ports,
            folder,
        }
    }

    pub fn alone(config: &str) -> Self {
        Self::start(&[config.into()])
    }

    /// Three servers. They do not announce each other, so a client cannot get around its proxy.
    pub fn cluster() -> Self {
        let attempt = || {
            let ports = [(); 3].map(|()| free_port());
            let routes = ports.map(url).join(", ");
            Self::start(&ports.map(|port| {
                format!(
                    "cluster {{\n name: c\n listen: 127.0.0.1:{port}\n no_advertise: true\n \
                     routes: [{routes}]\n}}"
                )
            }))
        };
        // Now and then a new cluster of nats-server 2.10 never finds room for three replicas.
        let mut attempts = std::iter::repeat_with(attempt).take(6);
        attempts.find(Self::forms).expect("no cluster formed")
    }

    fn forms(&self) -> bool {
        let probe = stream::Config {
            name: "probe".into(),
            num_replicas: 3,
            ..Default::default()
        };
        let start = Instant::now();
        while start.elapsed() < Duration::from_secs(12) {
            thread::sleep(Duration::from_millis(500));
            let created = self.ask(async |mut jetstream| {
                jetstream.set_timeout(Duration::from_secs(2));
                Ok::<_, ()>(jetstream.create_stream(&probe).await.is_ok())
            });
            if created {
                return true;
            }
        }
        eprintln!("a NATS cluster did not form; starting another");
        false
    }

    pub fn urls(&self) -> String {
        let urls = self.ports.iter().copied().map(url);
        urls.collect::<Vec<_>>().join(",")
    }

    /// Starts a server again that was killed.
    pub fn restart(&mut self, index: usize) {
        self.servers[index] = launch(&self.folder, index);
    }

    pub fn config(&self, index: usize) -> PathBuf {
        self.folder.path().join(format!("{index}.conf"))
    }

    fn store(&self, index: usize) -> PathBuf {
        self.folder.path().join(index.to_string())
    }

    /// Stops all servers, runs `f` on the store of each, and starts them again.
    fn while_stopped(&mut self, f: impl Fn(&str)) {
        self.servers.iter_mut().for_each(Server::kill);
        for index in 0..self.servers.len() {
            f(self.store(index).to_str().unwrap());
            self.restart(index);
        }
    }

    pub fn back_up(&mut self) {
        self.while_stopped(|store| {
            succeeds(&format!("rm -rf {store}.old && cp -a {store} {store}.old"));
        });
    }

    /// Back to the last [`Self::back_up`].
    pub fn roll_back(&mut self) {
        self.while_stopped(|store| {
            succeeds(&format!("rm -rf {store} && cp -a {store}.old {store}"));
        });
    }

    pub fn wipe(&mut self) {
        self.while_stopped(|store| fs::remove_dir_all(store).unwrap());
    }

    /// Runs `f` on a new connection to one of the servers, again and again until it succeeds.
    pub fn ask<T, E>(&self, f: impl AsyncFn(Context) -> Result<T, E>) -> T {
        let mut answer = None;
        eventually(|| {
            answer = self.runtime.block_on(async {
                let urls: Vec<_> = self.ports.iter().copied().map(url).collect();
                let client = async_nats::connect(urls).await.ok()?;
                f(jetstream::new(client)).await.ok()
            });
            answer.is_some()
        });
        answer.unwrap()
    }

    /// The stream of the table `t`.
    pub fn stream(&self) -> stream::Info {
        let stream = self.ask(async |jetstream| jetstream.get_stream("ATOMIK_t").await);
        stream.cached_info().clone()
    }

    /// The server that leads that stream.
    pub fn leader(&self) -> usize {
        let mut leader = None;
        eventually(|| {
            leader = self.stream().cluster.and_then(|cluster| cluster.leader);
            leader.is_some()
        });
        leader.unwrap()[1..].parse().unwrap()
    }
}
