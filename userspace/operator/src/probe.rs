//! Probes for containers that have no shell.

use anyhow::{ensure, Context, Result};
use serde_json::Value;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

#[derive(clap::Args)]
pub struct Probe {
    port: u16,
    path: String,
    /// It is a NATS server's port, and its JetStream cluster must have this many members
    #[arg(long, value_name = "N")]
    members: Option<u64>,
}

impl Probe {
    async fn page(&self, path: &str) -> Result<String> {
        let stream = TcpStream::connect(("127.0.0.1", self.port)).await;
        let mut stream = stream.with_context(|| format!("cannot reach port {}", self.port))?;
        let (request, mut reply) = (format!("GET {path} HTTP/1.0\r\n\r\n"), String::new());
        stream.write_all(request.as_bytes()).await?;
        stream.read_to_string(&mut reply).await?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or_default();
        ensure!(head.split(' ').nth(1) == Some("200"), "{path}: {body}");
        Ok(body.into())
    }

    pub async fn run(self) -> Result<()> {
        self.page(&self.path).await?;
        if let Some(wanted) = self.members {
            let report: Value = serde_json::from_str(&self.page("/jsz").await?)?;
            let members = report["meta_cluster"]["cluster_size"].as_u64();
            let members = members.context("JetStream is not clustered")?;
            ensure!(
                members >= wanted,
                "JetStream has {members} of its {wanted} members"
            );
        }
        Ok(())
    }
}
