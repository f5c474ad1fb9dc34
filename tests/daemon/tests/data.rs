//! `--data`: kills at any moment, a disk that is full, and files that are damaged.

use atomik::{Access, Error, NewTable};
use atomik_daemon_tests::{client::hex, daemon::Daemon, nats::Nats};
use atomik_testkit::{
    command::{fails, succeeds},
    eventually,
};
use nix::sys::signal::Signal;
use std::{fs, path::Path, thread, time::Duration};
use tempfile::{tempdir, TempDir};

const SAMPLE: &[u8] = include_bytes!("../../samples/data-v1.table");

fn start(folder: &TempDir, options: &[&str]) -> Daemon {
    Daemon::in_process(&[&["--data", folder.path().to_str().unwrap()], options].concat())
}

fn size(file: &Path) -> u64 {
    fs::metadata(file).unwrap().len()
}

/// The `step`th write of a job: its requests, and what it does to `model`. Context 0 counts them.
fn write(step: u64, model: &mut [(u64, u64)]) -> String {
    let mut random = fastrand::Rng::with_seed(step);
    let mut requests = format!("MULTI\nID job {step}\nACCUM t 0 {}\n", step ^ (step - 1));
    model[0].1 = step;
    for _ in 0..random.choice([1, 2, 3, 300]).unwrap() {
        let (addr, delta) = (random.usize(1..model.len()), random.u64(..));
        let context = &mut model[addr];
        if delta % 4 == 0 {
            *context = (context.0 ^ context.1, 0);
            requests += &format!("SWAP t {addr}\n");
        } else {
            context.1 ^= delta;
            requests += &format!("ACCUM t {addr} {delta}\n");
        }
    }
    requests + "EXEC"
}

/// Returns how often a kill lost writes that had been answered, but not synced.
fn kill_often(kills: usize) -> usize {
    let (folder, mut model) = (tempdir().unwrap(), vec![(0, 0); 2000]);
    let (mut modelled, mut synced, mut answered, mut losses) = (0, 0, 0, 0);
    for kill in 0..kills {
        let daemon = start(&folder, &["--sync-interval", "10ms"]);
        let mut client = daemon.client();
        if kill == 0 {
            client.ok("CREATE t CONTEXTS 2000 MODE 0640 GROUP 77\nSYNC");
        }
        let table = daemon.connect().open_table("t", Access::ReadOnly).unwrap();
        let snapshot = table.snapshot().unwrap();
        let back = snapshot.get(0).unwrap().state();
        assert!(
            (synced.max(modelled)..=answered + 1).contains(&back),
            "{back} after {synced}"
        );
        (modelled + 1..=back).for_each(|step| drop(write(step, &mut model)));
        assert!(snapshot
            .iter()
            .map(|c| (c.reference, c.accumulator))
            .eq(model.iter().copied()));
        assert_eq!(
            (snapshot.permissions().0, snapshot.permissions().2),
            (0o640, 77)
        );
        (modelled, losses) = (back, losses + usize::from(back < answered));

        thread::scope(|scope| {
            scope.spawn(|| {
                thread::sleep(Duration::from_micros(fastrand::u64(..40_000)));
                daemon.server.signal(Signal::SIGKILL);
            });
            // As a client would, it sends again all that it is not sure of, and some that it is.
            for step in back.saturating_sub(3) + 1.. {
                let requests = write(step, &mut [(0, 0); 2000]);
                let Some(reply) = client.try_call(&requests) else {
                    break;
                };
                let again = step <= back && reply.starts_with("-APPLIED");
                assert!(again || reply.starts_with("OK OK"), "{reply}");
                answered = answered.max(step);
                if fastrand::u8(..30) == 0 && client.try_call("SYNC t").as_deref() == Some("OK") {
                    synced = synced.max(step);
                }
            }
        });
    }
    assert!(synced > 0);
    losses
}

#[test]
fn after_each_of_300_kills_the_table_is_in_a_state_that_it_had() {
    let losses: usize = thread::scope(|scope| {
        let runs = [(); 3].map(|()| scope.spawn(|| kill_often(100)));
        runs.map(|run| run.join().unwrap()).iter().sum()
    });
    assert!(losses > 0, "no kill came between two rounds");
}

#[test]
fn writes_in_lanes_and_removals_reach_the_disk_with_no_sync() {
    let folder = tempdir().unwrap();
    let mut daemon = start(&folder, &["--sync-interval", "20ms"]);
    let atomik = daemon.connect();
    let table = atomik
        .create("..", &NewTable::new(4).owner(12).group(34))
        .unwrap();
    daemon.client().ok("CREATE gone\nSYNC\nREMOVE gone");
    let lane = table.lane(..).unwrap();
    lane.accum(2, 7).unwrap();
    let written = std::time::Instant::now();
    eventually(|| written.elapsed().as_secs_f64() > daemon.metric("data_age_seconds"));
    daemon.server.kill();
    let daemon = start(&folder, &[]);
    let tables = daemon.connect().list().unwrap();
    assert_eq!(
        tables.iter().map(|t| (t.uid, t.gid)).collect::<Vec<_>>(),
        [(12, 34)]
    );
    assert_eq!(daemon.client().call("READ .. 2"), hex(7));
}

#[test]
fn a_stop_keeps_every_write_that_a_lane_took() {
    let folder = tempdir().unwrap();
    for round in 0..10 {
        let daemon = start(&folder, &["--sync-interval", "1h"]);
        let table = daemon
            .connect()
            .create(&format!("t{round}"), &NewTable::new(1))
            .unwrap();
        let lane = table.lane(..).unwrap();
        let writer = thread::spawn(move || (1u64..).find(|n| lane.accum(0, n ^ (n - 1)).is_err()));
        eventually(|| table.read(0).unwrap() > 0);
        daemon.terminate();
        let failed = writer.join().unwrap().unwrap();
        let back = start(&folder, &[])
            .client()
            .call(&format!("READ t{round} 0"));
        assert!(
            [hex(failed - 1), hex(failed)].contains(&back),
            "{back}, {failed:#x}"
        );
    }
}

#[test]
fn the_cost_follows_the_changes_and_the_space_is_bounded() {
    let folder = tempdir().unwrap();
    let daemon = start(&folder, &["--sync-interval", "1h"]);
    let (mut client, [large, small]) = (
        daemon.client(),
        ["large", "small"].map(|name| folder.path().join(format!("{name}.table"))),
    );
    client.ok("CREATE large CONTEXTS 1048576\nCREATE small CONTEXTS 1000\nSYNC");
    let before = size(&large);
    client.ok("ACCUM large 99999 1\nSYNC\nSYNC");
    assert_eq!(size(&large) - before, 52);
    for round in 1..=40 {
        client.accum(
            "small",
            &(0..1000).map(|addr| (addr, round)).collect::<Vec<_>>(),
        );
        client.ok("SYNC");
        assert!(size(&small) < 110_000);
    }
}

#[test]
fn a_disk_that_takes_no_more_is_reported_and_spoils_nothing() {
    let folder = tempdir().unwrap();
    let mut daemon = start(&folder, &[]);
    let (mut client, pid) = (daemon.client(), daemon.server.pid());
    let limit = |bytes: &str| succeeds(&format!("prlimit --pid {pid} --fsize={bytes}:"));
    client.ok("CREATE t CONTEXTS 4096\nCREATE small\nACCUM t 0 1\nSYNC");
    limit(&(size(&folder.path().join("t.table")) + 10).to_string());
    client.refused("ACCUM t 0 2 ID me 1\nSYNC", "ERR cannot write");
    client.ok("ACCUM small 0 1\nSYNC small");
    let atomik = daemon.connect();
    assert!(matches!(atomik.sync(Some("t")), Err(Error::NotSynced(_))));
    assert_eq!(atomik.problems().unwrap()[0].0, "t");
    limit("unlimited");
    client.ok("SYNC");
    assert!(atomik.problems().unwrap().is_empty());
    limit("30000");
    client.ok("ACCUM t 0 4");
    daemon.server.signal(Signal::SIGTERM);
    assert_eq!(daemon.server.wait().code(), Some(2));
    assert_eq!(start(&folder, &[]).client().call("READ t 0"), hex(3));
}

#[test]
fn the_sample_opens_and_a_damaged_file_or_a_second_daemon_does_not() {
    let folder = tempdir().unwrap();
    let (file, path) = (folder.path().join("t.table"), folder.path());
    let second = format!("timeout 60 atomikd --in-process --data {path:?}");
    let mut flipped = SAMPLE.to_vec();
    flipped[SAMPLE.len() - 20] ^= 1;
    for (bytes, message) in [
        (&flipped[..], "is damaged"),
        (&SAMPLE[..300], "cut short"),
        (&[], "cut short"),
    ] {
        fs::write(&file, bytes).unwrap();
        fails(&second, 2, message);
        assert_eq!(fs::read(&file).unwrap(), bytes);
    }
    fails(
        &format!("atomikd --in-process --data {file:?}"),
        2,
        "not a folder",
    );
    fs::write(&file, SAMPLE).unwrap();
    let daemon = start(&folder, &[]);
    fails(&second, 2, "another atomikd is using it");
    let mut client = daemon.client();
    client.ok("ACCUM t 0 0xFF ID sample 2");
    assert_eq!(client.states("t", 0..4), [0xDEAD_BE10, 0, 0, 5]);
    assert_eq!(client.call("ACCUMULATOR t 3"), hex(0));
}

#[test]
fn a_replicated_table_comes_back_and_each_delta_counts_once() {
    let (mut nats, folder) = (Nats::alone(""), tempdir().unwrap());
    let (url, peer) = (nats.urls(), Daemon::node(&nats.urls(), 4));
    let options = ["--nats", &url, "--sync-interval", "1h"];
    let mut daemon = start(&folder, &options);
    peer.client().ok("ACCUM t 1 0x10\nSYNC t");
    daemon
        .client()
        .ok("CREATE t CONTEXTS 4 REPLICATED\nACCUM t 0 1\nSYNC");
    // Each SYNC leaves nothing to wait for.
    assert_eq!(daemon.client().call("READ t 1"), hex(0x10));
    assert_eq!(peer.client().call("SYNC\nREAD t 0"), hex(1));

    // NATS gets this write, and the disk does not.
    daemon.client().ok("ACCUM t 0 2 ID me 1");
    peer.reaches(&[3]);
    daemon.server.kill();
    let daemon = start(&folder, &options);
    daemon.client().refused("ACCUM t 0 2 ID me 1", "UNKNOWN");
    assert_eq!(daemon.client().call("SYNC\nREAD t 0"), hex(3));

    // The disk gets this one, and NATS only after two more starts.
    nats.servers[0].kill();
    daemon.client().ok("ACCUM t 0 4");
    daemon.terminate();
    let mut daemon = start(&folder, &options);
    daemon
        .client()
        .refused("ACCUM t 0 8\nSYNC", "ERR table \"t\" did not get in step");
    daemon.server.kill();
    let daemon = start(&folder, &options);
    assert_eq!(daemon.client().call("READ t 0"), hex(15));
    nats.restart(0);
    [&daemon, &peer].map(|node| node.reaches(&[15, 0x10]));
    eventually(|| daemon.client().call("SYNC") == "OK");
    assert_eq!(daemon.client().call("READ t 0"), hex(15));
}

#[test]
fn tables_that_do_not_fit_are_refused_at_the_start_with_the_size_that_they_need() {
    let folder = tempdir().unwrap();
    start(&folder, &[])
        .client()
        .ok("CREATE t CONTEXTS 1048576\nSYNC");
    let line = format!(
        "timeout 60 atomikd --in-process --memory 8M --data {:?}",
        folder.path()
    );
    fails(&line, 2, "give --memory 34M or more");
    start(&folder, &["--memory", "34M"]).client().ok("REMOVE t");
}
