//! Stock Redis clients, and the CLI, on an in-process daemon.

use atomik_daemon_tests::daemon::Daemon;
use atomik_testkit::command::{fails, shell, succeeds};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/clients");

#[test]
fn redis_cli() {
    let daemon = Daemon::in_process(&[]);
    let run = |line: &str| {
        let define = r#"r() { redis-cli -s "$ATOMIK_SOCKET" "$@"; }"#;
        succeeds(&daemon.shell(&format!("{define}; {line}")))
    };
    let steps = "r create t; r load t 0 0xDEADBEEF; r accum t 0 255; r read t 0; r -3 swap t 0";
    let state = "0x00000000deadbe10\n";
    assert_eq!(run(steps), format!("OK\nOK\nOK\n{state}{state}"));
    let batch = r"printf 'multi\naccum t 1 18446744073709551615\nread t 1\nexec\n' | r | tail -1";
    assert_eq!(run(batch), "0xffffffffffffffff\n");
    let piped = run("seq 1000 | sed 's/^/accum t 2 /' | r --pipe | tail -1; r read t 2");
    assert_eq!(piped, "errors: 0, replies: 1000\n0x00000000000003e8\n");
}

#[test]
fn python() {
    let daemon = Daemon::in_process(&[]);
    let output = succeeds(&daemon.shell(&format!("python3 {FOLDER}/client.py")));
    assert_eq!(output, "60000\n60000\n");
}

#[test]
fn node() {
    let daemon = Daemon::in_process(&[]);
    let line = format!("NODE_PATH=/usr/share/nodejs node {FOLDER}/client.js");
    assert_eq!(succeeds(&daemon.shell(&line)), format!("{}\n", u64::MAX));
}

#[test]
fn the_cli_works_through_the_socket() {
    let daemon = Daemon::in_process(&[]);
    let run = |line| succeeds(&daemon.shell(line));
    run("atomik create t --contexts 8 --mode 0640 --group 77 && atomik load t 0 1000");
    let read = run("atomik accum t 0 50 && atomik read t 0 && atomik read t 0 --accumulator");
    assert_eq!(read, "0x00000000000003da\n0x0000000000000032\n");
    let listed = run("atomik list --json | jq -c '.[] | [.name, .contexts, .mode, .gid]'");
    assert_eq!(listed, "[\"t\",8,\"0640\",77]\n");
    let full = "(seq 4095 | sed 's/^/accum 1 /'; echo swap 1 7) | atomik batch t; atomik read t 1";
    assert_eq!(run(full), "0x0000000000000000\n0x0000000000000007\n");
    let waited = run("atomik wait t 2 --equals 1 --mask 1 & atomik accum t 2 3; wait $!");
    assert_eq!(waited, "0x0000000000000003\n");
    for (line, status, message) in [
        ("atomik wait t 3 --differs 0 --timeout 1ms", 1, "timed out"),
        (
            r"printf '\nexpect 0 1' | atomik batch t",
            1,
            "line 2: context 0 is",
        ),
        (
            r"printf '\nread 8' | atomik batch t",
            2,
            "line 2: address 8 is",
        ),
        ("atomik batch missing </dev/null", 2, "there is no table"),
        (
            r"atomik read $'t\r\nREMOVE t' 0",
            2,
            "not a valid table name",
        ),
        ("atomik create t", 2, "already exists"),
        ("atomik remove t && atomik read t 0", 2, "there is no table"),
    ] {
        fails(&daemon.shell(line), status, message);
    }
}

#[test]
fn the_cli_never_falls_back_to_the_device() {
    let daemon = Daemon::in_process(&[]);
    let line = daemon.shell("atomik read t 0");
    daemon.terminate();
    fails(&line, 2, "check that atomikd runs");
}

#[test]
fn the_manual_page_has_every_option() {
    let page = include_str!("../../../userspace/daemon/dist/atomikd.8").replace(r"\-", "-");
    let options = shell("atomikd --help | grep -oP '^ +\\K--[a-z-]+'").stdout;
    assert!(options.contains("--socket"));
    for option in options.lines() {
        assert!(page.contains(option), "{option}");
    }
}
