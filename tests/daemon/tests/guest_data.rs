//! `--data` for the module's tables, which outlive the daemon, and on a disk that is really full.

use atomik::{Access, Atomik, NewTable, Snapshot};
use atomik_daemon_tests::{client::hex, daemon::Daemon};
use atomik_testkit::{command::succeeds, unique_name};
use std::{path::Path, process::Command};

/// As the service's user, with the capabilities that the docs name.
fn start(folder: &Path) -> Daemon {
    let caps = "+chown,+dac_override,+fowner";
    let user =
        format!("--reuid 901 --regid 900 --clear-groups --inh-caps {caps} --ambient-caps {caps}");
    let mut command = Command::new("setpriv");
    command
        .args(user.split(' '))
        .args(["atomikd", "--sync-interval", "1h", "--data"]);
    Daemon::start(command.arg(folder))
}

#[test]
fn a_living_table_is_never_overwritten_and_a_lost_one_comes_back() {
    let (folder, atomik, name) = (
        tempfile::tempdir().unwrap(),
        Atomik::open().unwrap(),
        unique_name(),
    );
    let (folder, secret) = (folder.path(), unique_name());
    let new = NewTable::new(4).owner(1001).group(900);
    atomik.create(&secret, &new).unwrap().load(1, 9).unwrap();
    let table = atomik.create(&name, &new.clone().mode(0o660)).unwrap();
    let accum = |seq: u64| format!("ACCUM {name} 0 {seq} ID me {seq}");

    let mut daemon = start(folder);
    daemon
        .client()
        .refused(&format!("READ {secret} 1"), "NOPERM");
    daemon
        .client()
        .ok(&format!("{}\nSYNC\n{}", accum(1), accum(2)));
    daemon.server.kill();
    let mut daemon = start(folder);
    daemon.client().ok(&accum(1));
    daemon.client().refused(&accum(2), "UNKNOWN");
    table.swap(0).unwrap();
    daemon.client().ok(&format!("SYNC\n{}", accum(4)));
    assert_eq!(table.read(0).unwrap(), 7);
    daemon.server.kill();

    // As after a power cut.
    [&name, &secret].map(|name| atomik.remove(name).unwrap());
    let daemon = start(folder);
    assert_eq!(
        daemon.client().call(&format!("ACCUMULATOR {name} 0")),
        hex(0)
    );
    daemon.client().ok(&accum(4));
    assert_eq!(daemon.client().call(&format!("READ {name} 0")), hex(7));
    let back = atomik
        .open_table(&secret, Access::ReadOnly)
        .unwrap()
        .snapshot()
        .unwrap();
    assert_eq!(
        (back.permissions(), back.get(1).unwrap().state()),
        ((0o600, 1001, 900), 9)
    );
    daemon.terminate();

    atomik.remove(&secret).unwrap();
    let table = atomik.create(&secret, &new).unwrap();
    assert!(start(folder).server.log().contains("was made anew"));
    assert_eq!(table.read(1).unwrap(), 0);
    let displaced = Snapshot::load(folder.join(format!("{secret}.displaced"))).unwrap();
    assert!(displaced.iter().eq(back.iter()));
    [&name, &secret].map(|name| atomik.remove(name).unwrap());
}

#[test]
fn a_full_disk_keeps_the_last_state_that_fitted() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().to_str().unwrap();
    succeeds(&format!("mount -t tmpfs -o size=64k none {path}"));
    let mut daemon = Daemon::in_process(&["--data", path]);
    let mut client = daemon.client();
    client.ok("CREATE t CONTEXTS 2048\nACCUM t 0 1\nSYNC");
    client.accum("t", &(0..2048).map(|addr| (addr, 2)).collect::<Vec<_>>());
    assert!(client.call("SYNC").contains("No space left on device"));
    daemon.server.kill();
    let daemon = Daemon::in_process(&["--data", path]);
    assert_eq!(daemon.client().states("t", 0..2), [1, 0]);
    drop(daemon);
    succeeds(&format!("umount {path}"));
}
