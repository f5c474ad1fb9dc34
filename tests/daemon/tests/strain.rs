//! The daemon at the end of its memory, its descriptors and its life.

use atomik::{Error, NewTable};
use atomik_daemon_tests::{
    client::{hex, Client},
    daemon::Daemon,
    nats::Nats,
};
use atomik_testkit::{command::fails, eventually};
use nix::sys::signal::Signal;
use std::{fs, os::unix::fs::PermissionsExt, process::Command};

fn limited(limit: &str, options: &[&str]) -> Daemon {
    Daemon::start(
        Command::new("prlimit")
            .args([limit, "atomikd", "--in-process"])
            .args(options),
    )
}

/// 7.3 MiB of replies.
fn echoes() -> String {
    format!("ECHO {}\n", "x".repeat(500)).repeat(15_000)
}

#[test]
fn under_a_cap_on_memory_requests_are_refused_and_the_tables_stay() {
    let daemon = limited("--as=536870912", &[]);
    let mut client = daemon.client();
    client.ok("CREATE t\nACCUM t 0 5");
    let mut waiters: Vec<_> = (0..900).map(|_| daemon.client()).collect();
    for waiter in &mut waiters {
        waiter.send("WAIT t 1 EQUALS 1").unwrap();
    }
    let table = daemon
        .connect()
        .open_table("t", atomik::Access::ReadWrite)
        .unwrap();
    eventually(|| table.info().unwrap().waiters == 900);
    client.ok("ACCUM t 1 1");
    waiters
        .into_iter()
        .for_each(|mut waiter| assert_eq!(waiter.reply(), Some(hex(1))));

    let create = |n| client.call(&format!("CREATE large{n} CONTEXTS 1048576"));
    let refusal = (0..16).map(create).find(|reply| reply != "OK").unwrap();
    assert!(refusal.starts_with("-ERR out of memory"), "{refusal}");
    let echoes = echoes();
    let deaf: Vec<Client> = std::thread::scope(|scope| {
        let flood = || {
            let mut deaf = daemon.client();
            let _ = deaf.send(&echoes);
            deaf
        };
        let floods: Vec<_> = (0..70).map(|_| scope.spawn(flood)).collect();
        floods
            .into_iter()
            .map(|flood| flood.join().unwrap())
            .collect()
    });
    assert_eq!(client.call("READ t 0"), hex(5));
    assert!(daemon.metric("tables") > 1.0);
    drop(deaf);
}

#[test]
fn a_pipeline_of_any_length_that_fits_is_served_once() {
    let daemon = Daemon::in_process(&[]);
    let mut client = daemon.client();
    client.ok("CREATE t");
    client
        .send(&format!("ACCUM t 0 1\n{}READ t 0", echoes().repeat(3)))
        .unwrap();
    let replies: Vec<_> = (0..45_002).map(|_| client.reply().unwrap()).collect();
    assert!(replies[1..45_001].iter().all(|reply| reply.len() == 500));
    assert_eq!(replies[45_001], hex(1));
}

#[test]
fn past_that_each_request_is_answered_and_none_of_a_batch_is_applied() {
    let daemon = Daemon::in_process(&["--memory", "8M"]);
    let mut client = daemon.client();
    client.ok("CREATE t");
    client
        .send(&format!("ACCUM t 0 1\n{}ACCUM t 0 2\nMULTI", echoes()))
        .unwrap();
    assert_eq!(daemon.client().call("READ t 0"), hex(1));
    let replies: Vec<_> = (0..15_003).map(|_| client.reply().unwrap()).collect();
    let refused = |reply: &String| reply.contains("was not carried out");
    assert!(!refused(&replies[5000]) && refused(&replies[14_000]));
    // The last requests may have been read only once the client was reading.
    let expected = if refused(&replies[15_001]) { 1 } else { 3 };
    let end = if refused(&replies[15_002]) {
        "EXEC"
    } else {
        "DISCARD"
    };
    client.call(&format!("ACCUM t 0 4\n{end}"));
    assert_eq!(client.call("READ t 0"), hex(expected));
}

#[test]
fn with_no_descriptor_left_metrics_replication_and_the_disk_go_on() {
    let (nats, folder) = (Nats::alone(""), tempfile::tempdir().unwrap());
    let options = [
        "--nats",
        &nats.urls(),
        "--data",
        folder.path().to_str().unwrap(),
    ];
    let (daemon, peer) = (
        limited("--nofile=96", &options),
        Daemon::node(&nats.urls(), 4),
    );
    let atomik = daemon.connect();
    let table = atomik
        .create("t", &NewTable::new(4).replicated(true))
        .unwrap();
    let mut watches = Vec::new();
    while let Ok(watch) = table.watch(..) {
        watches.push(watch);
    }
    let clients: Vec<_> = (0..100).map(|_| daemon.client()).collect();
    daemon
        .client()
        .reply()
        .filter(|reply| reply.contains("no thread or descriptor"))
        .unwrap();
    assert!(matches!(table.lane(..), Err(Error::Busy)));
    table.accum(0, 9).unwrap();
    atomik.sync(None).unwrap();
    peer.reaches(&[9]);
    assert_eq!(daemon.metric("deltas_total"), 1.0);
    drop((watches, clients));
    eventually(|| table.lane(..).is_ok());
}

#[test]
fn sighup_changes_nothing_and_a_stop_that_loses_writes_says_so() {
    let mut nats = Nats::alone("");
    let mut daemon = Daemon::node(&nats.urls(), 4);
    daemon.server.signal(Signal::SIGHUP);
    daemon.client().ok("ACCUM t 0 1\nSYNC");
    nats.servers[0].kill();
    daemon.client().ok("ACCUM t 0 2");
    daemon.server.signal(Signal::SIGTERM);
    assert_eq!(daemon.server.wait().code(), Some(2));
    assert!(daemon.server.log().contains("never reached NATS"));
}

#[test]
fn the_socket_has_its_mode_and_is_never_a_network_address() {
    let daemon = Daemon::in_process(&["--socket-mode", "0606"]);
    assert_eq!(
        fs::metadata(&daemon.socket).unwrap().permissions().mode() & 0o777,
        0o606
    );
    let folder = tempfile::tempdir().unwrap();
    for address in [
        "127.0.0.1:24180",
        "localhost:1",
        ":6379",
        "[::1]:1",
        "redis://localhost",
    ] {
        let line = format!(
            "cd {:?}; timeout 60 atomikd --in-process --socket '{address}'",
            folder.path()
        );
        fails(&line, 2, "is a network address");
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn metrics_come_in_the_format_that_is_asked_for() {
    let daemon = Daemon::in_process(&[]);
    daemon.client().ok("CREATE t\nACCUM t 0 1");
    for (accept, plain) in [
        ("text/plain;version=0.0.4", true),
        ("application/openmetrics-text;q=0.2, TEXT/*;q=0.5", true),
        ("application/openmetrics-text;q=0, */*", true),
        (
            "application/openmetrics-text;version=1.0.0;q=0.5,text/plain;q=0.3,*/*;q=0.1",
            false,
        ),
        ("*/*", false),
    ] {
        let script = "import sys, urllib.request as u; r = u.build_opener(u.ProxyHandler({})).open(u.Request(sys.argv[1], \
                      headers={'Accept': sys.argv[2]})); print(r.headers['Content-Type'], r.read().decode())";
        let url = format!("http://127.0.0.1:{}/metrics", daemon.port);
        let output = Command::new("python3")
            .args(["-c", script, &url, accept])
            .output()
            .unwrap();
        let page = String::from_utf8(output.stdout).unwrap();
        assert!(page.contains("\natomik_deltas_total 1\n"), "{page}");
        let signs = [
            page.starts_with("text/plain"),
            page.contains("# TYPE atomik_table_operations_total counter"),
            !page.contains("# EOF"),
        ];
        assert_eq!(signs, [plain; 3], "{accept}: {page}");
    }
}

#[test]
fn a_stopping_daemon_leaves_its_successors_socket() {
    let mut old = Daemon::in_process(&[]);
    fs::remove_file(&old.socket).unwrap();
    let mut command = Command::new("atomikd");
    command.args(["--in-process", "--socket"]).arg(&old.socket);
    let _new = atomik_daemon_tests::server::Server::start(&mut command, "listening on");
    old.server.signal(Signal::SIGTERM);
    old.server.wait();
    assert_eq!(old.client().call("PING"), "PONG");
}
