//! `roll-upgrade OLD`: three nodes of the daemon `OLD` are replaced one by one while all write.

use atomik_daemon_tests::{client::hex, daemon::Daemon, nats::Nats};
use std::{env, process::Command};

fn main() {
    let (old, nats) = (
        env::args().nth(1).expect("give the old atomikd"),
        Nats::cluster(),
    );
    let start = |program: &str, options: &[&str]| {
        let daemon = Daemon::start(
            Command::new(program)
                .args(["--in-process", "--nats", &nats.urls()])
                .args(options),
        );
        daemon.create("t", 8);
        daemon.settle("t");
        daemon
    };
    let (mut nodes, mut states) = (
        vec![start(&old, &[]), start(&old, &[]), start(&old, &[])],
        [0; 8],
    );
    for convergence in ["eventual", "strong", "eventual"] {
        nodes.remove(0).terminate();
        nodes.push(start("atomikd", &["--convergence", convergence]));
        for round in 0..900 {
            let (addr, delta, mut client) = (
                fastrand::usize(..8),
                fastrand::u64(..),
                nodes[round % 3].client(),
            );
            // A strong node sends these as steps, which an old one must pass over.
            client.ok(&format!(
                "ACCUM t {addr} 1\nACCUM t {addr} {delta}\nACCUM t {addr} 1"
            ));
            client.states("t", 0..8);
            states[addr] ^= delta;
        }
        for node in &nodes {
            node.reaches(&states);
            node.settle("t");
            assert!(!node.server.log().contains("skipping"));
        }
        println!(
            "with another node upgraded, to {convergence}, all have {}",
            hex(states[0])
        );
    }
}
