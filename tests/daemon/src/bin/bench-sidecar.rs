//! `bench-sidecar strong|tcp|memory`: atomikd as it runs in a cluster.

use async_nats::jetstream::{self, stream};
use atomik::{Access, Batch};
use atomik_daemon_tests::{
    client::Client,
    daemon::Daemon,
    nats::{self, Nats},
    redis::{benchmark, Redis},
};
use atomik_testkit::bench::{at_least, at_most, time, Rounds};
use std::{env, thread};
use tempfile::TempDir;

/// Which server leads a stream is chance, so each side has several.
const STREAMS: usize = 9;

fn strong() {
    const CALLS: u32 = 20;
    const CLIENTS: u64 = 32;
    let nats = Nats::cluster();
    let url = nats::url(nats.ports[0]);
    let node = Daemon::in_process(&["--nats", &url, "--convergence", "strong"]);
    for index in 0..STREAMS {
        let config = stream::Config {
            name: format!("bare{index}"),
            num_replicas: 3,
            ..Default::default()
        };
        nats.ask(async |jetstream| jetstream.create_stream(&config).await);
        node.create(&format!("t{index}"), 256);
    }
    let bare = nats
        .runtime
        .block_on(async { jetstream::new(async_nats::connect(url).await.unwrap()) });
    let mut turns = (0..STREAMS).cycle();
    let publish = &mut || {
        let subject = format!("bare{}", turns.next().unwrap());
        let publish = async || {
            bare.publish(subject.clone(), vec![0; 46].into())
                .await
                .unwrap()
                .await
        };
        time(CALLS, || drop(nats.runtime.block_on(publish()).unwrap()))
    };
    let caller = |verb: &'static str, rest: &'static str| {
        let (mut client, mut turns) = (node.client(), (0..STREAMS).cycle());
        move || {
            let line = format!("{verb} t{} {rest}", turns.next().unwrap());
            time(CALLS, || assert!(!client.call(&line).starts_with('-')))
        }
    };
    println!("one call at a time, through three NATS servers");
    let result = Rounds::run(
        5 * STREAMS,
        [
            ("a bare JetStream publish", publish),
            ("a strong ACCUM", &mut caller("ACCUM", "0 1")),
            ("a strong READ", &mut caller("READ", "0")),
        ],
    );
    println!(
        "  a strong READ / a bare publish: {:.2}",
        result.ratio(2, 0)
    );
    at_most(
        "a strong write / a bare JetStream publish, time",
        result.ratio(1, 0),
        2.0,
    );

    node.create("t", 256);
    let before = nats.stream().state.last_sequence;
    thread::scope(|scope| {
        for addr in 0..CLIENTS {
            let mut client = node.client();
            scope.spawn(move || {
                (1..=200).for_each(|delta| client.ok(&format!("ACCUM t {addr} {delta}")))
            });
        }
    });
    let each = (200 * CLIENTS) as f64 / (nats.stream().state.last_sequence - before) as f64;
    at_least(
        &format!("strong writes in a publish, with {CLIENTS} clients"),
        each,
        2.0,
    );
}

fn tcp() {
    let (redis, daemon) = (
        Redis::start(),
        Daemon::in_process(&["--listen", "127.0.0.1:0", "--table", "t=256"]),
    );
    let [theirs, ours] =
        [redis.port, daemon.tcp_port()].map(|port| format!("-h 127.0.0.1 -p {port}"));
    for (pipeline, requests) in [(1, 20_000), (64, 400_000)] {
        println!("redis-benchmark over TCP, 50 clients, pipelines of {pipeline}; a request takes");
        let options = format!("-n {requests} -c 50 -P {pipeline}");
        let incrby = &mut || benchmark(&theirs, &options, "INCRBY k__rand_int__ 5");
        let accum = &mut || benchmark(&ours, &options, "ACCUM t __rand_int__ 5");
        let result = Rounds::run(11, [("Redis, INCRBY", incrby), ("ACCUM", accum)]);
        let name = format!("ACCUM over TCP / Redis's INCRBY, rate, pipelines of {pipeline}");
        at_least(&name, result.ratio(0, 1), 0.9);
    }
    assert!(daemon.metric("deltas_total") >= 11.0 * 420_000.0);
}

/// Three nodes, as an AtomikCluster has them. Each writes every context of every table.
fn memory() {
    const TABLES: usize = 16;
    const CONTEXTS: u32 = 65_536;
    let (nats, folder) = (Nats::alone(""), TempDir::new().unwrap());
    let tables =
        Vec::from_iter((0..TABLES).map(|table| format!("--table t{table}={CONTEXTS}"))).join(" ");
    let nodes = [0, 1, 2].map(|index| {
        // That is the budget which a limit of 128 MiB gives.
        let (url, data) = (nats.urls(), folder.path().join(index.to_string()));
        let options = format!(
            "--memory 64M --banks 16 --listen 127.0.0.1:0 --nats {url} --data {} {tables}",
            data.display()
        );
        Daemon::in_process(&options.split(' ').collect::<Vec<_>>())
    });
    let mut clients = [(); 100].map(|()| Client::over_tcp(nodes[0].tcp_port()));
    for table in (0..TABLES).map(|table| format!("t{table}")) {
        for node in &nodes {
            let table = node
                .connect()
                .open_table(&table, Access::ReadWrite)
                .unwrap();
            for first in (0..CONTEXTS).step_by(Batch::MAX_OPS) {
                let mut batch = Batch::new();
                (first..)
                    .take(Batch::MAX_OPS)
                    .for_each(|addr| _ = batch.accum(addr, fastrand::u64(1..)));
                table.apply(&batch).unwrap();
            }
        }
        for client in &mut clients {
            let writes = (0..CONTEXTS)
                .step_by(256)
                .map(|addr| format!("ACCUM {table} {addr} {}", fastrand::u64(1..)));
            client.ok(&writes.collect::<Vec<_>>().join("\n"));
        }
    }
    let states = |node: &Daemon| {
        node.client().ok("SYNC");
        node.client().states("t15", 0..4096)
    };
    nodes.iter().for_each(|node| drop(states(node)));
    assert_eq!(states(&nodes[0]), states(&nodes[2]));
    let name = "peak memory with 100 clients and 16 replicated tables of 65,536 contexts, MiB";
    at_most(name, nodes[0].server.memory("VmHWM"), 128.0);
}

fn main() {
    for name in env::args().skip(1) {
        match name.as_str() {
            "strong" => strong(),
            "tcp" => tcp(),
            "memory" => memory(),
            _ => panic!("there is no benchmark {name:?}"),
        }
    }
}
