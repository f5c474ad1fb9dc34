//! `bench-daemon socket|lag|bytes|crowd|local`: atomikd beside Redis, bare JetStream, sending whole
//! tables, and no daemon at all.

use async_nats::jetstream::{self, consumer::push, stream};
use atomik::{Atomik, NewTable, Table};
use atomik_daemon_tests::{
    client::hex,
    daemon::Daemon,
    nats::{self, Nats},
    proxy::Proxy,
    redis::{at, benchmark, Redis},
};
use atomik_testkit::bench::{at_least, at_most, median, place, time, Rounds};
use futures_util::StreamExt;
use std::{
    env,
    process::Command,
    sync::atomic::Ordering::Relaxed,
    thread,
    time::{Duration, Instant},
};

const FLUSH_INTERVAL: Duration = Duration::from_millis(10);

fn socket() {
    let native = place() == "native";
    let (backend, requests, rounds) = match native {
        true => ("in-process", 256_000, 15),
        false => ("on the device", 25_600, 7),
    };
    let daemon = Daemon::start(Command::new("atomikd").args(native.then_some("--in-process")));
    daemon.client().ok("CREATE bench");
    let (redis, options) = (Redis::start(), format!("-n {requests} -c 8 -P 64"));

    println!("redis-benchmark, 8 clients, pipelines of 64, 256 keys; a request takes");
    let incrby = &mut || benchmark(&at(&redis.socket), &options, "INCRBY k__rand_int__ 5");
    let accum = &mut || benchmark(&at(&daemon.socket), &options, "ACCUM bench __rand_int__ 5");
    let result = Rounds::run(rounds, [("Redis, INCRBY", incrby), ("ACCUM", accum)]);
    // The client takes a core too, and can be what limits the rate.
    let ratio = redis
        .server
        .cpu_time()
        .div_duration_f64(daemon.server.cpu_time());
    println!("  Redis used {ratio:.2} times the daemon's CPU time");
    let applied = daemon.metric(r#"table_operations_total{table="bench",op="accum"}"#);
    assert!(applied >= f64::from(requests) * rounds as f64);
    let name = format!("pipelined ACCUM, {backend} / Redis's INCRBY, rate");
    at_least(&name, result.ratio(0, 1), 1.0);
}

/// Which server leads a stream, and which feeds its reader, is chance; so each side has several.
const STREAMS: usize = 9;

/// Returns a timer of one message, published at one server of the cluster and received at another.
fn bare(nats: &Nats) -> impl FnMut() -> f64 {
    for index in 0..STREAMS {
        let config = stream::Config {
            name: format!("bare{index}"),
            num_replicas: 3,
            ..Default::default()
        };
        nats.ask(async |jetstream| jetstream.create_stream(&config).await);
    }
    let (sender, mut feeds) = nats.runtime.block_on(async {
        let connect = |index: usize| async_nats::connect(nats::url(nats.ports[index]));
        let (sender, receiver) = (connect(0).await.unwrap(), connect(1).await.unwrap());
        let mut feeds = Vec::new();
        for index in 0..STREAMS {
            let config = push::OrderedConfig {
                deliver_subject: receiver.new_inbox(),
                ..Default::default()
            };
            let context = jetstream::new(receiver.clone());
            let consumer = context.create_consumer_on_stream(config, format!("bare{index}"));
            feeds.push(consumer.await.unwrap().messages().await.unwrap());
        }
        (jetstream::new(sender), feeds)
    });
    let mut turns = (0..STREAMS).cycle();
    move || {
        let index = turns.next().unwrap();
        thread::sleep(2 * FLUSH_INTERVAL);
        nats.runtime.block_on(async {
            let start = Instant::now();
            let ack = sender.publish(format!("bare{index}"), vec![0; 46].into());
            let ack = ack.await.unwrap();
            feeds[index].next().await.unwrap().unwrap();
            let taken = start.elapsed();
            ack.await.unwrap();
            taken.as_nanos() as f64
        })
    }
}

/// Returns a timer of one ACCUM at one node, until a WAIT at the other returns. If `busy`, it
/// comes right after another, and so meets the flush interval.
fn replicated(nodes: &[Daemon; 2], addr: u32, busy: bool) -> impl FnMut() -> f64 {
    let [mut writer, mut waiter] = nodes.each_ref().map(Daemon::client);
    let (mut turns, mut states) = ((0..STREAMS).cycle(), [0; STREAMS]);
    move || {
        let index = turns.next().unwrap();
        let mut step = |pause| {
            states[index] ^= 1;
            let wait = format!("WAIT t{index} {addr} EQUALS {}", states[index]);
            waiter.send(&wait).unwrap();
            thread::sleep(pause);
            time(1, || {
                writer.send(&format!("ACCUM t{index} {addr} 1")).unwrap();
                assert_eq!(waiter.reply(), Some(hex(states[index])));
                writer.reply();
            })
        };
        let quiet = step(2 * FLUSH_INTERVAL);
        if busy {
            step(Duration::ZERO)
        } else {
            quiet
        }
    }
}

fn lag() {
    let nats = Nats::cluster();
    // A subscription needs the runtime when it is dropped.
    let _runtime = nats.runtime.enter();
    let nodes = [0, 1].map(|index| Daemon::in_process(&["--nats", &nats::url(nats.ports[index])]));
    for table in (0..STREAMS).map(|index| format!("t{index}")) {
        for node in &nodes {
            node.create(&table, 256);
            node.settle(&table);
        }
    }
    println!("from one client to another, through three NATS servers");
    let (quiet, busy) = ("after a quiet spell", "right after another");
    let result = Rounds::run(
        10 * STREAMS,
        [
            ("a bare JetStream message", &mut bare(&nats)),
            (
                &format!("an ACCUM {quiet}"),
                &mut replicated(&nodes, 0, false),
            ),
            (
                &format!("an ACCUM {busy}"),
                &mut replicated(&nodes, 1, true),
            ),
        ],
    );
    println!("  quiet lag / bare: {:.2}", result.ratio(1, 0));
    let allowed = 2.0 * result.median(0) + FLUSH_INTERVAL.as_nanos() as f64;
    for (contender, when) in [(1, quiet), (2, busy)] {
        let name = format!("lag {when} / (2 x bare JetStream + flush interval)");
        at_most(&name, result.median(contender) / allowed, 1.0);
    }
}

fn bytes() {
    // Enough flushes to take in one of the times that the table is sent whole.
    const FLUSHES: u64 = 1000;
    const CONTEXTS: u32 = 1 << 16;
    let nats = Nats::alone("");
    let proxy = Proxy::start(&nats.ports, 0);
    let sender = Daemon::in_process(&["--nats", &proxy.url(), "--flush-interval", "1ms"]);
    sender.create("t", CONTEXTS);
    let receiver = Daemon::node(&nats.urls(), CONTEXTS);
    let (mut writer, mut waiter) = (sender.client(), receiver.client());
    let delta = |addr| (addr, fastrand::u64(1..));
    writer.accum("t", &(1..CONTEXTS).map(delta).collect::<Vec<_>>());
    sender.settle("t");

    let before = proxy.sent();
    for flush in 1..=FLUSHES {
        let addresses = (0..CONTEXTS / 1000).map(|_| fastrand::u32(1..CONTEXTS));
        let mut deltas: Vec<_> = addresses.map(delta).collect();
        deltas.push((0, flush ^ (flush - 1)));
        writer.accum("t", &deltas);
        assert_eq!(waiter.call(&format!("WAIT t 0 EQUALS {flush}")), hex(flush));
    }
    let (sent, whole) = ((proxy.sent() - before) / FLUSHES, u64::from(CONTEXTS) * 8);
    println!("0.1% of {CONTEXTS} contexts change: {sent} bytes on the wire, against {whole}");
    let saved = 100.0 * (1.0 - sent as f64 / whole as f64);
    at_least("bytes saved against the whole table, percent", saved, 99.0);
}

fn crowd() {
    const NODES: usize = 50;
    const WRITES: u64 = 100;
    const IDLE: Duration = Duration::from_secs(30);
    let nats = Nats::alone("");
    let proxy = Proxy::start(&nats.ports, 0);
    let mut nodes = vec![Daemon::node(&proxy.url(), 256)];
    nodes.extend((1..NODES).map(|_| Daemon::node(&nats.urls(), 256)));
    let mut clients: Vec<_> = nodes.iter().map(Daemon::client).collect();
    let bytes = || proxy.link.bytes.each_ref().map(|bytes| bytes.load(Relaxed));

    let (before, mut lags) = (bytes(), Vec::new());
    for write in 1..=WRITES {
        let deltas: Vec<_> = (0..10).map(|addr| (addr, write ^ (write - 1))).collect();
        let (start, wait) = (Instant::now(), format!("WAIT t 9 EQUALS {write}"));
        clients[write as usize % NODES].accum("t", &deltas);
        for client in &mut clients {
            assert_eq!(client.call(&wait), hex(write));
        }
        lags.push(start.elapsed().as_secs_f64() * 1e3);
    }
    let (lag, each) = (median(lags), (bytes()[1] - before[1]) / WRITES);
    println!("{NODES} daemons take turns to write 10 contexts");
    println!("  all have it after {lag:.1} ms, and each receives {each} bytes for it");

    nodes.iter().for_each(|node| node.settle("t"));
    let before: u64 = bytes().iter().sum();
    thread::sleep(IDLE);
    let rate = (bytes().iter().sum::<u64>() - before) as f64 / IDLE.as_secs_f64();
    at_most("an idle table's traffic at one node, kB/s", rate / 1e3, 1.0);
}

fn local() {
    let nats = Nats::alone("");
    let atomik = Atomik::open().unwrap();
    let [plain, replicated] = [("plain", false), ("t", true)].map(|(name, replicated)| {
        let new = NewTable::new(256).replicated(replicated);
        atomik.create(name, &new).unwrap()
    });
    let daemon = Daemon::start(Command::new("atomikd").args(["--nats", &nats.urls()]));
    daemon.settle("t");
    println!("ACCUM on the device, while atomikd publishes");
    // A round spans several flushes.
    let accums = |table: &Table| time(50_000, || table.accum(3, fastrand::u64(..)).unwrap());
    let result = Rounds::run(
        40,
        [
            ("a local table", &mut || accums(&plain)),
            ("a replicated table", &mut || accums(&replicated)),
        ],
    );
    assert!(nats.stream().state.last_sequence >= 40);
    at_most(
        "ACCUM, replicated table / local table",
        result.ratio(1, 0),
        1.1,
    );
}

fn main() {
    for name in env::args().skip(1) {
        match name.as_str() {
            "socket" => socket(),
            "lag" => lag(),
            "bytes" => bytes(),
            "crowd" => crowd(),
            "local" => local(),
            _ => panic!("there is no benchmark {name:?}"),
        }
    }
}
