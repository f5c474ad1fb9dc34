//! NATS loses what it had acknowledged, by accident or at its operator's hands.

use async_nats::jetstream::stream::{Config, RetentionPolicy};
use atomik_daemon_tests::{client::hex, daemon::Daemon, nats::Nats, proxy::Proxy};
use atomik_testkit::{
    command::{shell, succeeds},
    eventually,
};
use std::time::Duration;

fn write(node: &Daemon, addr: u32, delta: u64) {
    node.client().accum("t", &[(addr, delta)]);
    eventually(|| node.client().call("SYNC t") == "OK");
}

/// A new node, which must read these states as soon as it says that it is in step.
#[track_caller]
fn joins_with(nats: &Nats, states: &[u64]) -> Daemon {
    let node = Daemon::in_process(&["--nats", &nats.urls()]);
    if node.client().call("CREATE t CONTEXTS 4 REPLICATED") != "OK" {
        node.settle("t");
    }
    assert_eq!(node.client().states("t", 0..states.len() as u32), states);
    node
}

fn repairs(node: &Daemon) -> f64 {
    node.of_table("replication_repairs_total", "t")
}

#[test]
fn a_new_table_has_the_shared_value_or_says_that_it_has_not() {
    let nats = Nats::alone("");
    let issuer = Daemon::node(&nats.urls(), 4);
    write(&issuer, 0, 0xABC);
    let proxy = Proxy::start(&nats.ports, 0);
    let node = Daemon::in_process(&["--nats", &proxy.url()]);
    node.server.await_log("NATS: connected");
    let mut client = node.client();
    for _ in 0..10 {
        let read = client.call("CREATE t CONTEXTS 4 REPLICATED\nREAD t 0");
        assert_eq!(read, hex(0xABC));
        client.ok("REMOVE t");
    }
    let create = "atomik create t --contexts 4 --replicated";
    let read = succeeds(&node.shell(&format!("{create} && atomik read t 0 && atomik remove t")));
    assert_eq!(read.trim(), hex(0xABC));

    proxy.cut();
    node.server.await_log("NATS: disconnected");
    let reply = client.call("CREATE u REPLICATED");
    assert!(
        reply.starts_with("OK but not in step: NATS is out of reach"),
        "{reply}"
    );
    assert!(shell(&node.shell(create)).stderr.contains("not in step"));
}

#[test]
fn nats_comes_back_from_an_older_store_while_a_node_writes() {
    let mut nats = Nats::alone("");
    let [a, b] = [(); 2].map(|()| Daemon::node(&nats.urls(), 4));
    write(&a, 3, 1);
    nats.back_up();
    write(&a, 0, 0xABC);
    b.reaches(&[0xABC]);
    nats.roll_back();
    a.client().ok("ACCUM t 2 0xDEF");
    (1..=20).for_each(|count| write(&a, 1, count ^ (count - 1)));
    let states = [0xABC, 20, 0xDEF, 1];
    for node in [&a, &b, &joins_with(&nats, &states)] {
        node.reaches(&states);
        node.settle("t");
    }
    assert!(repairs(&a) + repairs(&b) > 0.0);
}

#[test]
fn nats_comes_back_empty_and_no_value_goes_back() {
    let mut nats = Nats::alone("");
    let [issuer, gone, waiter] = [(); 3].map(|()| Daemon::node(&nats.urls(), 4));
    write(&issuer, 0, 0xABC);
    write(&gone, 1, 7);
    waiter.reaches(&[0xABC, 7]);
    drop(gone);
    let mut wait = waiter.client();
    wait.send("WAIT t 0 DIFFERS 0xABC").unwrap();
    nats.wipe();
    // The part of the node that is gone comes back too, from a node that holds it.
    eventually(|| nats.stream().state.subjects_count == 3);
    write(&waiter, 2, 1);
    joins_with(&nats, &[0xABC, 7, 1]);
    write(&issuer, 0, 1);
    assert_eq!(wait.reply().unwrap(), hex(0xABD));
}

#[test]
fn an_operator_purges_an_origin_and_deletes_a_message() {
    let nats = Nats::alone("");
    let (stays, gone) = (Daemon::node(&nats.urls(), 4), Daemon::node(&nats.urls(), 4));
    write(&gone, 0, 1);
    write(&stays, 1, 2);
    write(&stays, 2, 3);
    stays.reaches(&[1, 2, 3]);
    let subject = |node: &Daemon| {
        let list = node.client().call("LIST");
        format!(
            "atomik.t.0.{}",
            &list.split_once("instance 0x").unwrap().1[..16]
        )
    };
    let (purged, holed) = (subject(&gone), subject(&stays));
    drop(gone);
    let stream = nats.ask(async |jetstream| jetstream.get_stream("ATOMIK_t").await);
    nats.ask(async |_| stream.purge().filter(&purged).await);
    joins_with(&nats, &[1, 2, 3]).terminate();

    let last = nats.ask(async |_| stream.get_last_raw_message_by_subject(&holed).await);
    write(&stays, 3, 4);
    nats.ask(async |_| stream.delete_message(last.sequence).await);
    joins_with(&nats, &[1, 2, 3, 4]).terminate();

    // With no newcomer to disagree, the node finds out by itself.
    nats.ask(async |_| stream.purge().await);
    eventually(|| nats.stream().state.subjects_count == 3);
    stays.settle("t");
    stays.terminate();
    joins_with(&nats, &[1, 2, 3, 4]);
}

#[test]
fn changes_without_their_beginning_make_no_state() {
    let nats = Nats::alone("");
    let gone = Daemon::node(&nats.urls(), 4);
    write(&gone, 0, 1);
    let middle = nats.stream().state.last_sequence;
    write(&gone, 1, 2);
    drop(gone);
    let stream = nats.ask(async |jetstream| jetstream.get_stream("ATOMIK_t").await);
    nats.ask(async |_| stream.purge().sequence(middle + 1).await);
    let late = Daemon::node(&nats.urls(), 4);
    late.await_problem("NATS has lost messages of instance");
    assert_eq!(late.client().states("t", 0..2), [0, 0]);
    let compact = format!("atomikd --nats {} --compact t --older-than 0s", nats.urls());
    eventually(|| shell(&compact).stdout == "past instances merged: 1\n");
    late.settle("t");
}

#[test]
fn a_restored_table_keeps_its_value_until_an_emptied_nats_is_repaired() {
    let (mut nats, data) = (Nats::alone(""), tempfile::tempdir().unwrap());
    let (proxy, url) = (Proxy::start(&nats.ports, 0), nats.urls());
    let issuer = Daemon::node(&proxy.url(), 4);
    let start = || Daemon::in_process(&["--nats", &url, "--data", data.path().to_str().unwrap()]);
    let waiter = start();
    waiter.create("t", 4);
    write(&issuer, 0, 0xABC);
    waiter.reaches(&[0xABC]);
    waiter.terminate();
    proxy.cut();
    nats.wipe();
    let waiter = start();
    let mut wait = waiter.client();
    wait.send("WAIT t 0 DIFFERS 0xABC").unwrap();
    waiter.await_problem("of which NATS has none");
    proxy.mend();
    write(&issuer, 0, 1);
    assert_eq!(wait.reply().unwrap(), hex(0xABD));
    waiter.settle("t");
}

#[test]
fn a_stream_that_would_drop_messages_is_refused_until_it_is_mended() {
    let nats = Nats::alone("");
    let node = Daemon::in_process(&["--nats", &nats.urls()]);
    node.server.await_log("NATS: connected");
    let fit = |table: &str| Config {
        name: format!("ATOMIK_{table}"),
        subjects: vec![format!("atomik.{table}.>")],
        metadata: [("atomik_v1_contexts".into(), "256".into())].into(),
        ..Config::default()
    };
    let faults: [(_, fn(&mut Config), _); 5] = [
        ("t", |c| c.max_age = Duration::from_secs(3600), "max_age"),
        ("bytes", |c| c.max_bytes = 1024, "discard policy"),
        ("count", |c| c.max_messages = 10, "discard policy"),
        ("last", |c| c.max_messages_per_subject = 1, "per_subject"),
        (
            "interest",
            |c| c.retention = RetentionPolicy::Interest,
            "retention",
        ),
    ];
    for (table, spoil, cure) in faults {
        let mut config = fit(table);
        spoil(&mut config);
        nats.ask(async |jetstream| jetstream.create_stream(&config).await);
        let reply = node.client().call(&format!("CREATE {table} REPLICATED"));
        assert!(reply.starts_with("-ERR") && reply.contains(cure), "{reply}");
        assert_eq!(node.of_table("replication_up", table), 0.0);
    }
    node.client().ok("ACCUM t 0 1");
    nats.ask(async |jetstream| jetstream.update_stream(fit("t")).await);
    Daemon::node(&nats.urls(), 256).reaches(&[1]);

    // A limit that comes later is found too.
    let mut config = fit("t");
    config.max_age = Duration::from_secs(3600);
    nats.ask(async |jetstream| jetstream.update_stream(&config).await);
    node.await_problem("max_age");
}
