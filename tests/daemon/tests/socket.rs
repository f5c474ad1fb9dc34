//! The socket's commands, its limits, and clients that behave badly.

use atomik_daemon_tests::{
    client::{hex, Client},
    daemon::Daemon,
    server::Server,
};
use atomik_testkit::{command::fails, eventually};
use std::{fs, io::Write, net::Shutdown, process::Command};

fn start() -> (Daemon, Client) {
    let daemon = Daemon::in_process(&[]);
    let mut client = daemon.client();
    client.ok("CREATE t CONTEXTS 8");
    (daemon, client)
}

/// How many WAITs are asleep.
fn waits(daemon: &Daemon) -> usize {
    let threads = fs::read_dir(format!("/proc/{}/task", daemon.server.pid())).unwrap();
    let stats =
        threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("stat")).ok());
    stats.filter(|stat| stat.contains("(wait) S")).count()
}

#[test]
fn the_four_operations() {
    let (_daemon, mut client) = start();
    client.ok("LOAD t 0 0xDEADBEEF");
    client.ok("accum t 0 255");
    assert_eq!(client.call("READ t 0"), hex(0xDEAD_BE10));
    assert_eq!(client.call("ACCUMULATOR t 0"), hex(0xFF));
    assert_eq!(client.call("SWAP t 0"), hex(0xDEAD_BE10));
    assert_eq!(client.call("ACCUMULATOR t 0"), hex(0));
    assert_eq!(client.call("SWAP t 0 0"), hex(0xDEAD_BE10));
    client.ok("EXPECT t 0 0");
}

#[test]
fn a_wrong_command_is_explained_and_changes_nothing() {
    let (_daemon, mut client) = start();
    client.ok("CREATE r REPLICATED");
    for (line, error) in [
        ("ACCUM t 0", "write ACCUM name addr value"),
        ("ACCUM t 0 -1", "\"-1\" is not an unsigned"),
        ("ACCUM t 0 0x", "\"0x\" is not"),
        (
            "ACCUM t 0 18446744073709551617",
            "\"18446744073709551617\" is not",
        ),
        ("ACCUM t 4294967296 1", "4294967296 is too large"),
        ("ACCUM t 8 1", "address 8 is out of range"),
        ("ACCUM u 0 1", "there is no table"),
        ("ACCUM t\r+OK 0 1", r#""t\r+OK" is not a valid"#),
        ("GET t", "unknown command \"GET\""),
        ("CREATE t", "table \"t\" already exists"),
        ("CREATE u CONTEXTS 1048577", "a table cannot have"),
        ("CREATE u MODE 1777", "\"1777\" is not a mode"),
        ("CREATE u CONTEXTS", "write CREATE"),
        ("WAIT t 0", "write WAIT"),
        ("WAIT t 0 EQUALS 0 DIFFERS 1", "write WAIT"),
        ("WAIT t 8 EQUALS 0", "address 8"),
        ("EXEC", "EXEC without MULTI"),
        ("HELLO 3 AUTH a b", "there are no passwords"),
        ("LOAD r 0 1", "a replicated table refuses"),
        ("SWAP r 0", "a replicated table refuses"),
    ] {
        client.refused(line, &format!("ERR {error}"));
    }
    assert_eq!(client.states("t", 0..8), [0; 8]);
}

#[test]
fn a_batch_is_all_or_nothing() {
    let (_daemon, mut client) = start();
    client.ok("CREATE u");
    for (rest, error) in [
        ("EXPECT t 1 5", "UNEXPECTED operation 2: context 1 is"),
        ("READ t 8", "ERR operation 2: address 8"),
        ("ACCUM u 0 1", "EXECABORT"),
        ("ACCUM t 0 x", "EXECABORT"),
        ("WAIT t 0 EQUALS 0", "EXECABORT"),
        (&["READ t 0"; 4096].join("\n"), "EXECABORT"),
    ] {
        client.refused(&format!("MULTI\nACCUM t 0 1\n{rest}\nEXEC"), error);
    }
    client.ok("MULTI\nACCUM t 0 1\nDISCARD");
    assert_eq!(client.states("t", [0; 4096].into_iter()), [0; 4096]);
    let applied = client.call("MULTI\nEXPECT t 0 0\nACCUM t 0 3\nSWAP t 0\nEXEC");
    assert_eq!(applied, format!("OK OK {}", hex(3)));
}

#[test]
fn a_name_always_means_the_table_that_has_it_now() {
    let (daemon, mut client) = start();
    let again = "ACCUM t 0 1\nREMOVE t\nCREATE t\nACCUM t 0 2";
    client.ok(again);
    assert_eq!(daemon.client().call("READ t 0"), hex(2));
}

#[test]
fn an_in_process_daemon_has_a_quota() {
    let (_daemon, mut client) = start();
    for index in 1..1024 {
        client.ok(&format!("CREATE t{index} CONTEXTS 1"));
    }
    client.refused("CREATE more", "ERR an in-process daemon holds 1024 tables");
}

#[test]
fn a_wait_sees_a_passing_state_and_ends_with_its_table_or_its_client() {
    let (daemon, mut client) = start();
    let mut waiter = daemon.client();
    waiter.refused("WAIT t 0 DIFFERS 0 TIMEOUT 0", "TIMEOUT");
    eventually(|| waits(&daemon) == 0);
    waiter.send("PING\nWAIT t 0 EQUALS 1 MASK 0xF").unwrap();
    waiter.stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(waiter.reply().unwrap(), "PONG");
    eventually(|| waits(&daemon) == 1);
    client.ok("ACCUM t 0 0x31\nACCUM t 0 0x31");
    assert_eq!(waiter.reply(), Some(hex(0x31)));

    let mut waiters = [(); 2].map(|()| daemon.client());
    for waiter in &mut waiters {
        waiter.send("WAIT t 0 EQUALS 9").unwrap();
    }
    eventually(|| waits(&daemon) == 2);
    let [leaves, mut stays] = waiters;
    drop(leaves);
    eventually(|| waits(&daemon) == 1);
    client.ok("REMOVE t");
    assert!(stays.reply().unwrap().contains("removed"));
}

#[test]
fn an_oversized_or_malformed_request_is_refused_before_its_end() {
    let (daemon, mut client) = start();
    for start in [
        "*1000000",
        "*1\r\n$1000000",
        "*1\r\n*1\r\n",
        "\0",
        &"x".repeat(513),
    ] {
        let mut bad = daemon.client();
        write!(bad.stream, "PING\r\n{start}").unwrap();
        assert_eq!(bad.reply().unwrap(), "PONG");
        assert!(bad.reply().unwrap().starts_with("-ERR Protocol error"));
        assert_eq!(bad.reply(), None);
    }
    assert_eq!(client.call("PING"), "PONG");
}

#[test]
fn slow_clients_hold_up_nobody() {
    let (daemon, mut client) = start();
    let [mut halting, mut open, mut waiting, mut deaf] = [(); 4].map(|()| daemon.client());
    write!(halting.stream, "*3\r\n$4\r\nRE").unwrap();
    open.send("MULTI\nACCUM t 0 1").unwrap();
    waiting.send("WAIT t 1 EQUALS 1").unwrap();
    let echoes = format!("ECHO {}\n", "x".repeat(500)).repeat(100);
    for _ in 0..200 {
        deaf.send(&echoes).unwrap();
        assert_eq!(client.call("READ t 0"), hex(0));
    }
    write!(halting.stream, "AD\r\n$1\r\nt\r\n$1\r\n0\r\n").unwrap();
    assert_eq!(halting.reply(), Some(hex(0)));
}

#[test]
fn one_client_too_many_is_told_so() {
    let daemon = Daemon::in_process(&[]);
    let mut clients: Vec<_> = (0..1000).map(|_| daemon.client()).collect();
    assert_eq!(clients[999].call("PING"), "PONG");
    let refusal = daemon.client().reply().unwrap();
    assert!(refusal.starts_with("-ERR 1000 clients"), "{refusal}");
    clients.pop();
    eventually(|| daemon.client().try_call("PING").as_deref() == Some("PONG"));
}

#[test]
fn it_replaces_only_a_dead_socket() {
    let (mut daemon, _) = start();
    let second = daemon.shell("atomikd --in-process");
    fails(&second, 2, "another program listens there");
    let file = daemon.socket.with_file_name("file");
    fs::write(&file, "kept").unwrap();
    let on_file = format!("atomikd --in-process --socket {file:?}");
    fails(&on_file, 2, "is not a socket");
    assert_eq!(fs::read(&file).unwrap(), b"kept");

    daemon.server.kill();
    let mut again = Command::new("atomikd");
    again
        .arg("--in-process")
        .env("ATOMIK_SOCKET", &daemon.socket);
    daemon.server = Server::start(&mut again, "listening on");
    assert_eq!(daemon.client().call("PING"), "PONG");
    assert!(!daemon.server.log().contains("metrics"));
    daemon.terminate();
}
