//! NATS as it is really run: with leaves and domains, and in accounts that have limits.

use async_nats::jetstream::stream::Config;
use atomik_daemon_tests::{daemon::Daemon, nats::Nats, proxy::Proxy, server::free_port};
use atomik_testkit::{command::fails, eventually};

/// A hub and a leaf with a domain each, which are linked through the port that `via` gives.
fn hub_and_leaf(via: impl FnOnce(u16) -> u16) -> [Nats; 2] {
    let port = free_port();
    let listen = format!("leafnodes {{ listen: 127.0.0.1:{port} }}");
    let hub = Nats::with_jetstream(&[listen], "domain: hub");
    let url = format!("nats://127.0.0.1:{}", via(port));
    let remote = format!("leafnodes {{ remotes: [{{ url: {url:?} }}] }}");
    [hub, Nats::with_jetstream(&[remote], "domain: leaf")]
}

#[test]
fn a_node_on_a_leaf_makes_no_second_stream_and_joins_with_the_domain() {
    let [hub, leaf] = hub_and_leaf(|port| port);
    let first = Daemon::node(&hub.urls(), 1);
    first.client().ok("ACCUM t 0 1");
    first.settle("t");
    let right = Daemon::in_process(&["--nats", &leaf.urls(), "--nats-domain", "hub"]);
    right.create("t", 1);
    right.client().ok("ACCUM t 0 2");
    first.reaches(&[3]);
    right.reaches(&[3]);

    let wrong = Daemon::node(&leaf.urls(), 1);
    wrong.client().ok("ACCUM t 0 4");
    wrong.await_problem("give --nats-domain");
    assert_eq!(leaf.ask(async |js| js.query_account().await).streams, 0);
    first.settle("t");
    first.reaches(&[3]);
    let line = format!("atomikd --nats {} --nats-domain a.b", hub.urls());
    fails(&line, 2, "write the `domain`");
}

#[test]
fn two_streams_that_were_made_apart_are_reported_on_both_sides() {
    let closed = free_port();
    let mut open = 0;
    let [hub, mut leaf] = hub_and_leaf(|port| {
        open = port;
        closed
    });
    let nodes = [&hub, &leaf].map(|nats| Daemon::node(&nats.urls(), 64));
    nodes[0].client().ok("ACCUM t 0 1");
    nodes.iter().for_each(|node| node.settle("t"));
    let config = std::fs::read_to_string(leaf.config(0)).unwrap();
    let config = config.replace(&format!(":{closed}"), &format!(":{open}"));
    std::fs::write(leaf.config(0), config).unwrap();
    leaf.servers[0].kill();
    leaf.restart(0);
    for node in &nodes {
        node.await_problem("the same --nats-domain");
        eventually(|| node.of_table("replication_distance_contexts", "t") == 1.0);
        eventually(|| node.of_table("replication_agreement_age_seconds", "t") > 4.0);
    }
}

fn account(limits: &str) -> Nats {
    Nats::alone(&format!(
        "accounts {{ A {{ jetstream {{ {limits} }}, users: [{{ user: u }}] }} }}\nno_auth_user: u"
    ))
}

#[test]
fn an_account_that_requires_max_bytes_and_limits_consumers() {
    let nats = account("max_file: 2M, max_bytes_required: true, max_consumers: 50");
    let node = Daemon::node(&nats.urls(), 1);
    node.client().ok("ACCUM t 0 1");
    Daemon::node(&nats.urls(), 1).reaches(&[1]);
    assert!((1_000_000..=2_000_000).contains(&nats.stream().config.max_bytes));
}

#[test]
fn an_account_with_little_more_room_than_the_data_does_not_stay_full() {
    // 4,000 accumulators are 40 kB.
    let nats = account("max_file: 100KB");
    let [writer, reader] = [(); 2].map(|()| Daemon::node(&nats.urls(), 8192));
    let mut states = vec![0; 4000];
    for (round, count) in [4000, 4000, 3000, 3000, 900, 3000, 4000, 3500, 3500]
        .iter()
        .enumerate()
    {
        let deltas: Vec<_> = (0..*count).map(|addr| (addr, 1 << round)).collect();
        writer.client().accum("t", &deltas);
        states[..*count as usize]
            .iter_mut()
            .for_each(|state| *state ^= 1 << round);
        reader.reaches(&states[..1]);
    }
    writer.settle("t");
    let late = Daemon::node(&nats.urls(), 8192);
    late.settle("t");
    assert_eq!(late.client().states("t", 0..4000), states);

    let deltas: Vec<_> = (0..8192).map(|addr| (addr, 1 << 20)).collect();
    reader.client().accum("t", &deltas);
    reader.await_problem("NATS has no room");
}

#[test]
fn a_stream_names_its_own_limit_on_consumers() {
    let nats = Nats::alone("");
    Daemon::node(&nats.urls(), 1).settle("t");
    assert_eq!(nats.stream().config.max_consumers, 1_000_000);
}

#[test]
fn an_empty_stream_without_metadata_as_nats_2_9_leaves_it_is_taken_over() {
    let nats = Nats::alone("");
    let config = Config {
        name: "ATOMIK_t".into(),
        subjects: vec!["atomik.t.>".into()],
        ..Config::default()
    };
    nats.ask(async |jetstream| jetstream.create_stream(&config).await);
    let node = Daemon::node(&nats.urls(), 2);
    node.client().ok("ACCUM t 0 1");
    Daemon::node(&nats.urls(), 2).reaches(&[1]);
}

#[test]
fn a_nats_that_gives_an_old_version_is_named_and_left_alone() {
    let nats = Nats::alone("");
    let proxy = Proxy::start(&nats.ports, 0);
    proxy
        .link
        .old
        .store(true, std::sync::atomic::Ordering::Relaxed);
    let node = Daemon::in_process(&["--nats", &proxy.url()]);
    node.server.await_log("NATS: connected");
    let reply = node.client().call("CREATE t REPLICATED");
    assert!(reply.contains("NATS is at version 2.9."), "{reply}");
    assert_eq!(nats.ask(async |js| js.query_account().await).streams, 0);
    proxy
        .link
        .old
        .store(false, std::sync::atomic::Ordering::Relaxed);
    proxy.cut();
    proxy.mend();
    node.settle("t");
}
