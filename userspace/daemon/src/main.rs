//! `atomikd`: the tables over a socket, in Prometheus, and on more than one machine.

fn main() -> anyhow::Result<()> {
    anyhow::bail!("this build of atomikd has no jobs yet")
}
