//! Writes with ids: sent again by hand, and by stock clients whose replies are lost.

use atomik_daemon_tests::{client::hex, daemon::Daemon};
use atomik_testkit::command::succeeds;
use std::{
    io::{self, Read, Write},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    path::PathBuf,
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Arc,
    },
    thread,
};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

fn start() -> Daemon {
    let daemon = Daemon::in_process(&[]);
    daemon.client().ok("CREATE t\nCREATE u");
    daemon
}

#[test]
fn a_write_is_applied_once_on_any_connection_and_in_any_order() {
    let daemon = start();
    for seq in [5, 5, 3, 9, 3, 5, 4, 9] {
        daemon
            .client()
            .ok(&format!("ACCUM t 0 {} ID me {seq}", 1 << seq));
    }
    let mut client = daemon.client();
    client.ok("ACCUM t 1 1 ID you 5\nACCUM u 0 1 ID me 5\nLOAD t 2 7 id me 10");
    client.ok("ACCUM t 2 8\nLOAD t 2 7 ID me 10");
    assert_eq!(client.states("t", 0..3), [0b10_0011_1000, 1, 15]);
    assert_eq!(client.call("READ u 0"), hex(1));
    client.refused(
        "ACCUM t 0 1 ID me 5",
        "ERR seq 5 was used for another write",
    );
    client.refused("ACCUM t 256 1 ID me 11", "ERR address 256");
    client.ok("ACCUM t 3 1 ID me 11");
    client.refused("ID me 12", "ERR ID without MULTI");
    client.refused(
        "ACCUM t 0 1 ID me",
        "ERR write ACCUM name addr value [ID client seq]",
    );
}

#[test]
fn a_batch_gets_the_answer_that_it_got_the_first_time() {
    let daemon = start();
    let mut client = daemon.client();
    let guarded = "MULTI\nID me 1\nEXPECT t 0 0\nACCUM t 0 3\nSWAP t 0\nEXEC";
    let each = "MULTI\nACCUM t 1 1 ID me 2\nACCUM t 1 2 ID me 3\nEXEC";
    for _ in 0..2 {
        assert_eq!(client.call(guarded), format!("OK OK OK {}", hex(3)));
        assert_eq!(client.call(each), "OK OK");
    }
    client.refused(&each.replace("me 3", "me 4"), "ERR seq 4 is new");
    client.refused(
        &each.replace("me 2", "me 3"),
        "ERR the batch has one id twice",
    );
    // A guard that has failed is not tried again by a copy that comes late.
    let early = "MULTI\nID me 5\nEXPECT t 2 1\nACCUM t 3 1\nEXEC";
    client.refused(early, "UNEXPECTED operation 1");
    client.refused(
        &format!("LOAD t 2 1\n{early}"),
        "UNEXPECTED seq 5 has come before",
    );
    assert_eq!(client.states("t", 0..4), [3, 3, 1, 0]);
}

#[test]
fn a_pipeline_can_be_sent_again_and_what_is_too_old_is_refused() {
    let daemon = start();
    let mut client = daemon.client();
    let pipeline = |seqs: std::ops::RangeInclusive<u64>| -> String {
        seqs.map(|seq| format!("ACCUM t 0 {} ID me {seq}\n", seq ^ (seq - 1)))
            .collect::<Vec<_>>()
            .concat()
    };
    client.ok(&pipeline(1..=50_000));
    client.ok(&pipeline(1..=110_000));
    client.refused("ACCUM t 0 1 ID me 1", "UNKNOWN seq 1 is too old");
    assert_eq!(client.call("READ t 0"), hex(110_000));
}

/// A socket that leads to the daemon's, and hangs up in place of the reply to the first ACCUM.
fn losing_one_reply(daemon: &Daemon, name: &str) -> PathBuf {
    let (path, target) = (daemon.socket.with_file_name(name), daemon.socket.clone());
    let (listener, lost) = (
        UnixListener::bind(&path).unwrap(),
        Arc::new(AtomicBool::new(false)),
    );
    let relay = move |client: UnixStream| {
        let (server, lost) = (UnixStream::connect(&target).unwrap(), lost.clone());
        let [mut from, mut to] = [&server, &client].map(|end| end.try_clone().unwrap());
        thread::spawn(move || io::copy(&mut from, &mut to));
        thread::spawn(move || {
            let mut bytes = [0; 4096];
            while let Ok(len @ 1..) = (&client).read(&mut bytes) {
                let accum = bytes[..len]
                    .windows(5)
                    .any(|word| word.eq_ignore_ascii_case(b"accum"));
                if accum && !lost.swap(true, SeqCst) {
                    client.shutdown(Shutdown::Both).unwrap();
                }
                (&server).write_all(&bytes[..len]).unwrap();
            }
        });
    };
    thread::spawn(move || listener.incoming().flatten().for_each(relay));
    path
}

/// The program sends its arguments as one command, and prints the reply.
fn resends_and_is_safe_with_an_id(program: &str) {
    let daemon = start();
    for (addr, id, applied) in [(0, "", 2.0), (1, "ID me 1", 3.0)] {
        let socket = losing_one_reply(&daemon, &addr.to_string());
        let line = format!("export ATOMIK_SOCKET={socket:?}; {program} ACCUM t {addr} 255 {id}");
        assert_eq!(succeeds(&line), "OK\n");
        atomik_testkit::eventually(|| daemon.metric("deltas_total") == applied);
    }
    assert_eq!(daemon.client().states("t", 0..2), [0, 255]);
}

#[test]
fn redis_py() {
    resends_and_is_safe_with_an_id(&format!("python3 {FOLDER}/send.py"));
}

#[test]
fn ioredis() {
    resends_and_is_safe_with_an_id(&format!(
        "NODE_PATH=/cache/node/node_modules node {FOLDER}/send.js"
    ));
}

#[test]
fn go_redis() {
    let go =
        "export GO111MODULE=off GOPATH=/usr/share/gocode GOFLAGS=-buildvcs=false CGO_ENABLED=0";
    let source = format!("{FOLDER}/send.go");
    succeeds(&format!(
        "{go}; go vet {source} && go build -o /build/send-go {source}"
    ));
    resends_and_is_safe_with_an_id("/build/send-go");
}

#[test]
fn a_replicated_table_that_is_created_again_keeps_its_ids_with_its_value() {
    let nats = atomik_daemon_tests::nats::Nats::alone("");
    let daemon = Daemon::node(&nats.urls(), 1);
    let mut client = daemon.client();
    client.ok("ACCUM t 0 1 ID me 1\nSYNC\nREMOVE t");
    daemon.create("t", 1);
    assert_eq!(client.call("ACCUM t 0 1 ID me 1\nSYNC\nREAD t 0"), hex(1));
}
