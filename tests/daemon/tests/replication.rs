//! What replication does when all goes well, on in-process daemons and one NATS server.

use atomik_daemon_tests::{client::hex, daemon::Daemon, nats::Nats, proxy::Proxy};
use atomik_testkit::{
    command::{fails, shell, succeeds},
    eventually,
};
use std::net::TcpListener;

fn compact(nats: &Nats, options: &str) -> String {
    succeeds(&format!(
        "atomikd --nats {} --compact t {options}",
        nats.urls()
    ))
}

#[test]
fn a_late_node_catches_up_on_a_large_table() {
    const CONTEXTS: u32 = 1 << 20;
    let nats = Nats::alone("");
    let early = Daemon::node(&nats.urls(), CONTEXTS);
    // Whole blocks, and more bytes than the server sends without flow control.
    let addresses = (0..1 << 18).chain([CONTEXTS - 1]);
    let deltas: Vec<_> = addresses.map(|addr| (addr, !u64::from(addr))).collect();
    early.client().accum("t", &deltas);
    early.settle("t");
    early.terminate();

    let late = Daemon::node(&nats.urls(), CONTEXTS);
    late.settle("t");
    for chunk in deltas.chunks(4096) {
        let states = late.client().states("t", chunk.iter().map(|entry| entry.0));
        assert!(states.iter().eq(chunk.iter().map(|entry| &entry.1)));
    }
}

#[test]
fn a_daemon_that_is_stopped_publishes_first() {
    let nats = Nats::alone("");
    let node = Daemon::in_process(&["--nats", &nats.urls(), "--flush-interval", "1h"]);
    node.create("t", 1);
    node.settle("t");
    node.client().ok("ACCUM t 0 5");
    node.terminate();
    Daemon::node(&nats.urls(), 1).reaches(&[5]);
}

#[test]
fn tables_are_kept_apart_by_name_and_a_local_one_stays_local() {
    let nats = Nats::alone("");
    let [a, b] = [(); 2].map(|()| Daemon::in_process(&["--nats", &nats.urls()]));
    let names = ["t", "T", "t.0", "t_0", ".", "..", &"x".repeat(63)];
    for node in [&a, &b] {
        node.client().ok("CREATE local");
        names.iter().for_each(|name| node.create(name, 1));
    }
    a.client().ok("ACCUM local 0 1");
    for (bit, name) in names.iter().enumerate() {
        a.client().accum(name, &[(0, 1 << bit)]);
    }
    for (bit, name) in names.iter().enumerate() {
        let wait = format!("WAIT {name} 0 DIFFERS 0");
        assert_eq!(b.client().call(&wait), hex(1 << bit));
    }
    assert_eq!(b.client().call("READ local 0"), hex(0));
}

#[test]
fn a_node_that_is_cut_off_goes_on_and_says_so() {
    let nats = Nats::alone("");
    let proxy = Proxy::start(&nats.ports, 0);
    proxy.cut();
    let (lone, other) = (Daemon::node(&proxy.url(), 4), Daemon::node(&nats.urls(), 4));
    other.client().ok("ACCUM t 0 4");
    for delta in 1..=10_000 {
        lone.client().accum("t", &[(0, 1), (1, delta)]);
    }
    lone.reaches(&[0, 10_000]);
    lone.server.await_log("NATS is out of reach");
    eventually(|| lone.of_table("convergence_lag_ms", "t") > 500.0);
    assert_eq!(lone.of_table("accumulator_drift", "t"), 2.0);
    assert_eq!(lone.of_table("replication_up", "t"), 0.0);

    proxy.mend();
    for node in [&lone, &other] {
        node.reaches(&[4, 10_000]);
        node.settle("t");
    }
    assert!(proxy.sent() < 10_000, "{} bytes", proxy.sent());
}

#[test]
fn a_server_that_never_greets_is_given_up() {
    let (nats, mute) = (Nats::alone(""), TcpListener::bind("127.0.0.1:0").unwrap());
    let proxy = Proxy::start(&[mute.local_addr().unwrap().port(), nats.ports[0]], 0);
    let node = Daemon::node(&proxy.url(), 1);
    node.client().ok("ACCUM t 0 1");
    Daemon::node(&nats.urls(), 1).reaches(&[1]);
    assert!(node.server.log().contains("does not answer"));
}

#[test]
fn a_node_with_another_size_gets_an_error_and_disturbs_nobody() {
    let nats = Nats::alone("");
    let first = Daemon::node(&nats.urls(), 8);
    first.client().ok("ACCUM t 0 1");
    first.settle("t");
    let odd = Daemon::in_process(&["--nats", &nats.urls()]);
    let reply = odd.client().call("CREATE t CONTEXTS 16 REPLICATED");
    odd.client().ok("ACCUM t 0 2");
    let error = "the sizes differ, 16 contexts here against 8 on the other nodes";
    assert!(
        reply.starts_with("-ERR") && reply.contains(error),
        "{reply}"
    );
    odd.server.await_log(error);
    eventually(|| shell(&odd.shell("atomik list")).stderr.contains(error));
    assert_eq!(odd.of_table("replication_up", "t"), 0.0);

    odd.client().ok("REMOVE t");
    odd.create("t", 8);
    odd.client().ok("ACCUM t 0 4");
    odd.reaches(&[5]);
    first.reaches(&[5]);
}

#[test]
fn what_a_busy_node_leaves_in_nats_is_bounded() {
    let nats = Nats::alone("");
    let (writer, reader) = (
        Daemon::node(&nats.urls(), 512),
        Daemon::node(&nats.urls(), 512),
    );
    let (mut client, mut waiter) = (writer.client(), reader.client());
    for round in 1..=100 {
        let deltas: Vec<_> = (0..512).map(|addr| (addr, round ^ (round - 1))).collect();
        client.accum("t", &deltas);
        waiter.call(&format!("WAIT t 511 EQUALS {round}"));
    }
    writer.settle("t");
    let state = nats.stream().state;
    assert!(
        state.last_sequence >= 100 && state.bytes < 50_000,
        "{state:?}"
    );
    Daemon::node(&nats.urls(), 512).reaches(&[100; 512]);
}

#[test]
fn compaction_merges_what_restarts_leave_and_changes_no_value() {
    let nats = Nats::alone("");
    let stays = Daemon::node(&nats.urls(), 70_000);
    stays.client().ok("ACCUM t 1 1");
    let mut expected = 0;
    for round in 0..2 {
        for restart in 0..5 {
            let (node, delta) = (
                Daemon::node(&nats.urls(), 70_000),
                1 << (round * 5 + restart),
            );
            node.client().accum("t", &[(0, delta), (69_999, delta)]);
            expected ^= delta;
            node.settle("t");
            node.terminate();
        }
        stays.reaches(&[expected, 1]);
        assert_eq!(compact(&nats, ""), "past instances merged: 0\n");
        assert_eq!(
            compact(&nats, "--older-than 0s"),
            "past instances merged: 5\n"
        );
    }
    // One from the node that stays, one for each block, and one for the checks.
    let subjects = nats.stream().state.subjects_count;
    assert!((4..=5).contains(&subjects), "{subjects}");

    let late = Daemon::node(&nats.urls(), 70_000);
    late.client().ok("ACCUM t 2 1");
    stays.client().ok("ACCUM t 1 2");
    for node in [&stays, &late] {
        node.reaches(&[expected, 3, 1]);
        assert_eq!(node.client().call("READ t 69999"), hex(expected));
    }
    let missing = format!("atomikd --nats {} --compact u", nats.urls());
    fails(&missing, 2, "NATS has no table \"u\"");
}

#[test]
fn a_node_that_a_compaction_took_for_gone_is_told() {
    let nats = Nats::alone("");
    let proxy = Proxy::start(&nats.ports, 0);
    let (away, other) = (Daemon::node(&proxy.url(), 1), Daemon::node(&nats.urls(), 1));
    away.client().ok("ACCUM t 0 1");
    other.reaches(&[1]);
    proxy.cut();
    eventually(|| compact(&nats, "--older-than 0s").ends_with(" 1\n"));
    proxy.mend();
    away.server
        .await_log("a compaction took this node for gone");
    away.client().ok("REMOVE t");
    away.create("t", 1);
    away.client().ok("ACCUM t 0 2");
    away.reaches(&[3]);
    other.reaches(&[3]);
}

#[test]
fn running_nodes_get_over_a_foreign_message_and_a_deleted_stream() {
    let nats = Nats::alone("");
    let nodes = [(); 2].map(|()| Daemon::node(&nats.urls(), 1));
    nodes[0].settle("t");
    nats.ask(async |jetstream| jetstream.publish("atomik.t.x", "junk".into()).await?.await);
    nodes[0].server.await_log("skipping a message");
    nodes[0].client().ok("ACCUM t 0 1");
    nodes[1].reaches(&[1]);

    nats.ask(async |jetstream| jetstream.delete_stream("ATOMIK_t").await);
    nodes[1].client().ok("ACCUM t 0 2");
    let late = Daemon::node(&nats.urls(), 1);
    for node in nodes.iter().chain([&late]) {
        node.reaches(&[3]);
    }
}
