//! `--convergence strong`, and writes that are resent to another node. `chaos` has the histories.

use async_nats::jetstream::context::RequestError;
use atomik::{Access, Batch, Error, Until};
use atomik_daemon_tests::{client::hex, daemon::Daemon, nats::Nats, proxy::Proxy};
use atomik_testkit::{
    command::{fails, succeeds},
    eventually,
};
use nix::sys::signal::Signal;
use serde_json::{json, Value};
use std::thread;

fn node(url: &str, contexts: u32) -> Daemon {
    let daemon = Daemon::in_process(&[
        "--nats",
        url,
        "--convergence",
        "strong",
        "--flush-interval",
        "1h",
    ]);
    daemon.create("t", contexts);
    daemon
}

#[test]
fn a_write_is_seen_at_once_on_another_node_and_outlives_its_own() {
    let nats = Nats::alone("");
    let [mut one, two] = [(); 2].map(|()| node(&nats.urls(), 8));
    let (mut writer, mut reader) = (one.client(), two.client());
    let tables =
        [&one, &two].map(|node| node.connect().open_table("t", Access::ReadWrite).unwrap());
    // Enough for the block to be sent whole, and its history purged.
    for state in 1..=1000_u64 {
        writer.ok(&format!("ACCUM t 0 {}", state ^ (state - 1)));
        assert_eq!(tables[1].read(0).unwrap(), state);
        tables[0].accum(1, state ^ (state - 1)).unwrap();
        assert_eq!(reader.call("READ t 1"), hex(state));
    }
    tables[0]
        .apply(Batch::new().accum(2, 5).accum(3, 6))
        .unwrap();
    assert_eq!(writer.call("ACCUMULATOR t 3"), hex(6));
    one.server.kill();
    let states: Vec<_> = tables[1]
        .snapshot()
        .unwrap()
        .iter()
        .map(|c| c.state())
        .collect();
    assert_eq!(states[..5], [1000, 1000, 5, 6, 0]);
    assert_eq!(reader.call("ACCUMULATOR t 3"), hex(0));
    assert_eq!(
        node(&nats.urls(), 8).client().states("t", 0..4),
        [1000, 1000, 5, 6]
    );
    assert!(two.metric(r#"table_operations_total{table="t",op="read"}"#) >= 2000.0);
}

#[test]
fn a_pipeline_keeps_its_order_and_shares_publishes() {
    let nats = Nats::alone("");
    let daemon = node(&nats.urls(), 256);
    let mut client = daemon.client();
    client.ok("CREATE l");
    let lines =
        "ACCUM t 0 1\nACCUM t 999 1\nnonsense\nMULTI\nACCUM t 0 2\nACCUM t 1 2\nEXEC\nREAD t 0\n\
                 EXPECT t 0 9\nACCUM t 0 4 ID w 1\nACCUM t 0 4 ID w 1\nSWAP l 0\nREAD t 0\nPING";
    client.send(lines).unwrap();
    let [zero, three, seven] = [0, 3, 7].map(hex);
    for start in [
        "OK",
        "-ERR address",
        "-ERR unknown",
        "OK",
        "QUEUED",
        "QUEUED",
        "OK OK",
        &three,
        "-UNEXPECTED",
        "OK",
        "OK",
        &zero,
        &seven,
        "PONG",
    ] {
        let reply = client.reply().unwrap();
        assert!(reply.starts_with(start), "{reply}, not {start}");
    }
    let before = nats.stream().state.last_sequence;
    let writes: Vec<_> = (2..202).map(|addr| format!("ACCUM t {addr} 1")).collect();
    client.ok(&writes.join("\n"));
    assert!(nats.stream().state.last_sequence - before < 20);
    assert_eq!(client.states("t", 2..202), [1; 200]);
}

#[test]
fn a_wait_on_any_node_sees_a_state_that_lasts_until_the_next_write() {
    let nats = Nats::alone("");
    let [here, there] = [(); 2].map(|()| node(&nats.urls(), 8));
    let old = Daemon::node(&nats.urls(), 8);
    let mut writer = here.client();
    let tables =
        [&here, &there].map(|node| node.connect().open_table("t", Access::ReadOnly).unwrap());
    // Enough for some of the messages to be whole.
    for round in 1..=150_u64 {
        let mut waiters = [&here, &there].map(Daemon::client);
        for waiter in &mut waiters {
            waiter
                .send(&format!("WAIT t 1 EQUALS {round} TIMEOUT 60000"))
                .unwrap();
        }
        // Replication's own watch is the other.
        eventually(|| {
            tables
                .iter()
                .all(|table| table.info().unwrap().waiters == 2)
        });
        let busy = "ACCUM t 2 1\n".repeat(20);
        writer.ok(&format!("{busy}ACCUM t 1 {round}\nACCUM t 1 {round}"));
        assert_eq!(
            waiters.map(|mut waiter| waiter.reply().unwrap()),
            [hex(round), hex(round)]
        );
    }
    writer.ok("ACCUM t 0 1\nACCUM t 0 2\nACCUM t 0 4");
    old.reaches(&[7, 0, 0]);
    assert_eq!(there.client().states("t", 0..3), [7, 0, 0]);
}

#[test]
fn a_node_that_is_cut_off_gives_errors_and_never_an_old_value() {
    let nats = Nats::alone("");
    let link = Proxy::start(&nats.ports, 0);
    let (far, near) = (node(&link.url(), 8), node(&nats.urls(), 8));
    let table = far.connect().open_table("t", Access::ReadWrite).unwrap();
    let (mut client, mut follower) = (far.client(), far.client());
    client.ok("ACCUM t 0 1");
    let watch = table.watch(..).unwrap();
    follower.call("SUBSCRIBE t");
    assert_eq!(
        follower.reply().unwrap(),
        format!("message t all 0={}", hex(1))
    );
    thread::scope(|scope| {
        let waiter = scope.spawn(|| table.wait(0, Until::equals(9), None));
        link.cut();
        near.client().ok("ACCUM t 0 2");
        assert!(matches!(waiter.join().unwrap(), Err(Error::Unreachable)));
    });
    assert!(follower
        .reply()
        .unwrap()
        .starts_with("message t error this node is not in step"));
    for request in [
        "READ t 0",
        "WAIT t 0 EQUALS 1",
        "ACCUM t 0 4",
        "MULTI\nREAD t 0\nEXEC",
        "SUBSCRIBE t",
    ] {
        client.refused(request, "UNREACHABLE this node is not in step");
    }
    assert!(matches!(watch.wait(None), Err(Error::Unreachable)));
    assert!(matches!(table.snapshot(), Err(Error::Unreachable)));
    assert!(matches!(
        table.changes_since(atomik::Epoch::CREATION, 8),
        Err(Error::Unreachable)
    ));
    fails(&far.shell("atomik read t 0"), 2, "not in step with NATS");
    client.ok("CREATE local\nACCUM local 0 1");
    link.mend();
    eventually(|| table.read(0).is_ok());
    assert_eq!(succeeds(&far.shell("atomik read t 0")).trim(), hex(3));
}

#[test]
fn a_write_that_nats_has_not_confirmed_says_so_and_counts_once() {
    let nats = Nats::alone("");
    let daemon = node(&nats.urls(), 8);
    let mut client = daemon.client();
    client.ok("ACCUM t 0 1");
    nats.servers[0].signal(Signal::SIGSTOP);
    client.refused("ACCUM t 0 2 ID w 1", "UNREACHABLE NATS has not confirmed");
    // Later calls are refused before anything is applied.
    client.send(&"READ t 0\nACCUM t 0 4\n".repeat(50)).unwrap();
    (0..100).for_each(|_| {
        assert!(client
            .reply()
            .unwrap()
            .starts_with("-UNREACHABLE this node"))
    });
    nats.servers[0].signal(Signal::SIGCONT);
    eventually(|| client.call("ACCUM t 0 2 ID w 1") == "OK");
    assert_eq!(node(&nats.urls(), 8).client().call("READ t 0"), hex(3));
}

/// A filter on its consumer stands in for a server that skips messages as it catches up.
#[test]
fn messages_that_a_server_skips_are_found_missing() {
    for convergence in ["strong", "eventual"] {
        let nats = Nats::alone("");
        let reader = Daemon::in_process(&["--nats", &nats.urls(), "--convergence", convergence]);
        reader.create("t", 8);
        assert_eq!(reader.client().call("SYNC\nREAD t 0"), hex(0));
        nats.ask(async |jetstream| {
            let list: Value = jetstream
                .request("CONSUMER.LIST.ATOMIK_t", &json!({}))
                .await?;
            let mut config = list["consumers"][0]["config"].clone();
            config["filter_subject"] = "atomik.t.0.ffffffffffffffff".into();
            let subject = format!(
                "CONSUMER.CREATE.ATOMIK_t.{}",
                list["consumers"][0]["name"].as_str().unwrap()
            );
            let answer: Value = jetstream
                .request(
                    subject,
                    &json!({"stream_name": "ATOMIK_t", "config": config}),
                )
                .await?;
            assert!(answer["error"].is_null(), "{answer}");
            Ok::<_, RequestError>(())
        });
        let mut writer = node(&nats.urls(), 8);
        writer.client().ok("ACCUM t 0 5");
        writer.server.kill();
        let sync = if convergence == "eventual" {
            "SYNC\n"
        } else {
            ""
        };
        assert_eq!(reader.client().call(&format!("{sync}READ t 0")), hex(5));
    }
}

#[test]
fn what_cannot_be_linearizable_is_refused() {
    fails(
        "atomikd --in-process --convergence strong",
        2,
        "give --nats too",
    );
    let nats = Nats::alone("");
    let daemon = node(&nats.urls(), 70_000);
    let (mut client, table) = (
        daemon.client(),
        daemon.connect().open_table("t", Access::ReadWrite).unwrap(),
    );
    for batch in [
        "EXPECT t 0 0\nACCUM t 0 1",
        "ACCUM t 0 1\nREAD t 0",
        "ACCUM t 0 1\nACCUM t 65536 1",
    ] {
        client.refused(
            &format!("MULTI\n{batch}\nEXEC"),
            "ERR under --convergence strong",
        );
    }
    client.refused("LOAD t 0 1", "ERR a replicated table refuses");
    for outcome in [
        table.lane(..8).map(drop),
        table.view(..8).map(drop),
        table
            .apply(Batch::new().accum(0, 1).accum(65_536, 1))
            .map(drop),
        table.apply(Batch::new().expect(0, 0).accum(0, 1)).map(drop),
    ] {
        assert!(matches!(outcome, Err(Error::Strong)), "{outcome:?}");
    }
    client.ok("ACCUM t 69999 1");
    assert_eq!(
        client.states("t", [0, 65_536, 69_999].into_iter()),
        [0, 0, 1]
    );
    client.ok("REMOVE t");
    eventually(|| matches!(table.read(0), Err(Error::Removed)));
}

#[test]
fn an_account_with_little_room_does_not_stay_stuck() {
    const CONTEXTS: u32 = 4096;
    let limit = CONTEXTS * 25;
    let nats = Nats::alone(&format!(
        "accounts {{ A {{ jetstream {{ max_file: {limit} }}, users: [{{ user: u, password: p }}] }} }}\nno_auth_user: u"
    ));
    let [one, two] = [(); 2].map(|()| node(&nats.urls(), CONTEXTS));
    let (mut writer, mut reader) = (one.client(), two.client());
    for state in 1..=40_u64 {
        let contexts = if state == 1 { CONTEXTS } else { CONTEXTS / 8 };
        let writes = (0..contexts).map(|addr| format!("ACCUM t {addr} {}\n", state ^ (state - 1)));
        let batch = Vec::from_iter(writes).concat();
        eventually(|| {
            writer
                .call(&format!("MULTI\n{batch}ID w {state}\nEXEC"))
                .starts_with("OK")
        });
        let mut reply = String::new();
        eventually(|| {
            reply = reader.call("READ t 0");
            !reply.starts_with("-UNREACHABLE")
        });
        assert_eq!(reply, hex(state));
    }
}

#[test]
fn a_table_that_is_younger_than_the_sync_interval_keeps_its_ids() {
    let (nats, folder) = (Nats::alone(""), tempfile::tempdir().unwrap());
    let (url, data) = (nats.urls(), folder.path().to_str().unwrap());
    let start = || {
        Daemon::in_process(&[
            "--nats",
            &url,
            "--convergence",
            "strong",
            "--data",
            data,
            "--sync-interval",
            "1h",
        ])
    };
    for (table, has_file) in [("t", true), ("u", false)] {
        let (mut daemon, write) = (start(), format!("ACCUM {table} 0 1 ID w 1"));
        daemon.create(table, 8);
        daemon.client().ok(&write);
        daemon.server.kill();
        // As if another client had written, and the daemon had died, before CREATE returned.
        if !has_file {
            succeeds(&format!("rm {data}/{table}.*"));
        }
        let daemon = start();
        if !has_file {
            daemon.create(table, 8);
        }
        daemon.client().refused(&write, "UNKNOWN");
        assert_eq!(daemon.client().call(&format!("READ {table} 0")), hex(1));
    }
}

#[test]
fn a_word_from_newclient_is_new_only_to_its_own_daemon() {
    let nats = Nats::alone("");
    let [one, two] = [(); 2].map(|()| Daemon::node(&nats.urls(), 8));
    let (mut first, mut second) = (one.client(), two.client());
    let word = first.call("NEWCLIENT");
    assert_ne!(word, first.call("NEWCLIENT"));
    let write = format!("ACCUM t 0 1 ID {word} 1");
    first.ok(&write);
    second.refused(&write, "UNKNOWN the client word is from another daemon");
    second.refused(&format!("MULTI\nID {word} 2\nACCUM t 0 2\nEXEC"), "UNKNOWN");
    one.client().ok(&write);
    first.ok("SYNC");
    second.ok("SYNC");
    assert_eq!(
        [first.call("READ t 0"), second.call("READ t 0")],
        [hex(1), hex(1)]
    );
    // No other daemon can have written to this one.
    second.ok(&format!("CREATE own\nACCUM own 0 1 ID {word} 1"));
}
