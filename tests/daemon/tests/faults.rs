//! Five daemons on a cluster of three NATS servers, and all that can go wrong between them.

use atomik::{Atomik, Snapshot};
use atomik_daemon_tests::{daemon::Daemon, guest::Guest, nats::Nats, proxy::Proxy};
use atomik_testkit::{command::succeeds, eventually};
use nix::sys::signal::Signal;
use std::{
    path::Path,
    sync::{
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        Mutex,
    },
    thread,
    time::Duration,
};

const CONTEXTS: u32 = 16;

struct Nodes {
    daemons: Vec<Daemon>,
    proxies: Vec<Proxy>,
    /// The XOR of all deltas that count, worked out here.
    expected: Mutex<Vec<u64>>,
}

struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Nodes {
    fn start(nats: &Nats, count: usize) -> Self {
        let proxies: Vec<_> = (0..count).map(|i| Proxy::start(&nats.ports, i)).collect();
        let node = |proxy: &Proxy| Daemon::node(&proxy.url(), CONTEXTS);
        let daemons: Vec<_> = proxies.iter().map(node).collect();
        daemons.iter().for_each(|daemon| daemon.settle("t"));
        assert_eq!(nats.stream().config.num_replicas, 3);
        Self {
            daemons,
            proxies,
            expected: Mutex::new(vec![0; CONTEXTS as usize]),
        }
    }

    fn count(&self, addr: u32, delta: u64) {
        self.expected.lock().unwrap()[addr as usize] ^= delta;
    }

    fn expected(&self) -> Vec<u64> {
        self.expected.lock().unwrap().clone()
    }

    /// Runs `f` while every node writes, to all addresses but 0.
    fn while_writing(&self, f: impl FnOnce()) {
        let done = &AtomicBool::new(false);
        thread::scope(|scope| {
            let _done = SetOnDrop(done);
            for daemon in &self.daemons {
                scope.spawn(move || {
                    let mut client = daemon.client();
                    while !done.load(Relaxed) {
                        // Few distinct bits at address 1, so that accumulators return to 0.
                        let addr = fastrand::u32(1..CONTEXTS);
                        let delta = if addr == 1 { 1 } else { fastrand::u64(..) };
                        client.accum("t", &[(addr, delta)]);
                        self.count(addr, delta);
                        thread::sleep(Duration::from_millis(20));
                    }
                });
            }
            f();
        });
    }

    #[track_caller]
    fn converge(&self) {
        for daemon in &self.daemons {
            daemon.reaches(&self.expected());
        }
    }
}

/// Returns once NATS has stored more messages.
fn let_messages_flow(nats: &Nats) {
    let start = nats.stream().state.last_sequence;
    eventually(|| {
        thread::sleep(Duration::from_millis(100));
        nats.stream().state.last_sequence > start + 20
    });
}

#[test]
fn messages_are_dropped_repeated_and_reordered() {
    let nats = Nats::cluster();
    let nodes = Nodes::start(&nats, 5);
    let links = || nodes.proxies.iter().map(|proxy| &proxy.link);
    links().for_each(|link| link.faulty.store(true, Relaxed));
    nodes.while_writing(|| {
        for (direction, fault) in [0, 1].into_iter().flat_map(|d| [(d, 0), (d, 1), (d, 2)]) {
            let count = || links().map(|link| link.faults[direction][fault].load(Relaxed));
            eventually(|| count().sum::<u64>() >= 3);
        }
    });
    // The faults go on.
    nodes.converge();
    Daemon::node(&nats.urls(), CONTEXTS).reaches(&nodes.expected());
}

#[test]
fn links_servers_and_a_daemon_fail_in_mid_write() {
    let mut nats = Nats::cluster();
    let nodes = Nodes::start(&nats, 5);
    nodes.while_writing(|| {
        nodes.proxies[..2].iter().for_each(Proxy::cut);
        let_messages_flow(&nats);
        let leader = nats.leader();
        nats.servers[leader].kill();
        nodes.proxies[0].mend();
        let_messages_flow(&nats);
        nats.restart(leader);
        nodes.proxies[1].mend();
        let_messages_flow(&nats);
    });
    nodes.converge();

    // Two servers fall silent, which leaves the third with no quorum.
    nodes.while_writing(|| {
        let silent = &nats.servers[1..];
        silent.iter().for_each(|s| s.signal(Signal::SIGSTOP));
        for daemon in &nodes.daemons {
            eventually(|| daemon.of_table("replication_up", "t") == 0.0);
        }
        silent.iter().for_each(|s| s.signal(Signal::SIGCONT));
    });
    nodes.converge();

    // An in-process daemon takes its table with it. Context 0 counts its writes, so the others
    // must agree on a count between the last that one of them saw and the last that was tried.
    let mut victim = Daemon::node(&nats.urls(), CONTEXTS);
    let (mut writer, tried) = (victim.client(), AtomicU64::new(0));
    let seen = thread::scope(|scope| {
        scope.spawn(|| {
            (1..).find(|count| {
                tried.store(*count, Relaxed);
                let accum = format!("ACCUM t 0 {}", count ^ (count - 1));
                writer.try_call(&accum).is_none()
            })
        });
        let seen = nodes.daemons[0]
            .client()
            .call("WAIT t 0 DIFFERS 0 MASK 0xFFFFFF00");
        victim.server.kill();
        u64::from_str_radix(&seen[2..], 16).unwrap()
    });
    let reborn = Daemon::node(&nats.urls(), CONTEXTS);
    reborn.settle("t");
    eventually(|| {
        let states = |daemon: &Daemon| daemon.client().states("t", 0..CONTEXTS);
        let agreed = states(&reborn);
        assert!((seen..=tried.load(Relaxed)).contains(&agreed[0]));
        assert_eq!(agreed[1..], nodes.expected()[1..]);
        nodes.daemons.iter().all(|daemon| states(daemon) == agreed)
    });
}

const CREATE: &str = "atomik create t --contexts 16 --replicated --mode 0660 --group atomik";

impl Nodes {
    /// Has the guest write a new delta to contexts 0 and 5.
    fn write(&self, guest: &mut Guest) {
        let delta = fastrand::u64(1..);
        guest.run(&format!(
            r"printf 'accum 0 {delta}\naccum 5 {delta}' | atomik batch t"
        ));
        self.count(0, delta);
        self.count(5, delta);
    }

    /// Has the guest write once more, so that all it sent before is known to have arrived.
    #[track_caller]
    fn converge_with(&self, guest: &mut Guest) {
        self.write(guest);
        self.converge();
        eventually(|| self.is_in(guest));
    }

    fn is_in(&self, guest: &mut Guest) -> bool {
        let dump = guest.run("atomik dump t");
        let state = |line: &str| u64::from_str_radix(&line[line.len() - 16..], 16).unwrap();
        dump.lines().map(state).eq(self.expected())
    }
}

/// The name of the table that a restore of `t` from this file puts beside it.
fn holder_of(snapshot: &Path) -> String {
    let (atomik, snapshot) = (Atomik::in_process(), Snapshot::load(snapshot).unwrap());
    atomik.restore("t", &snapshot, false).unwrap();
    atomik.list().unwrap().remove(1).name
}

#[test]
fn a_node_on_the_module_is_killed_rebooted_and_restored() {
    let nats = Nats::cluster();
    let nodes = Nodes::start(&nats, 4);
    let link = Proxy::start(&nats.ports, 0);
    let disk = tempfile::tempdir_in("/build").unwrap();
    let boot = || {
        let mut guest = Guest::boot(link.port);
        guest.run(&format!("cd {:?}", disk.path()));
        guest
    };
    let restore = |file| format!("atomik remove t && atomik restore t {file} --same-owner");

    let mut guest = boot();
    guest.run(&format!("{CREATE} && start_daemon"));
    nodes.converge_with(&mut guest);
    guest.run("atomik save t old");
    // On the module, kill -9 loses nothing: the writer runs before, during and after it.
    nodes.while_writing(|| {
        guest.run(
            "(for n in 1 2 4 8 16 32; do atomik accum t 0 $n; done) & writer=$!; \
             atomik accum t 0 64; kill -9 $daemon; wait $writer; start_daemon",
        );
    });
    nodes.count(0, 127);
    nodes.converge_with(&mut guest);

    // One delta is saved but never published. The next is neither, and is all that is lost.
    link.cut();
    nodes.write(&mut guest);
    guest.run("atomik save t saved && atomik accum t 0 0x666");
    guest.power_off();
    link.mend();

    // With saved tables: right at once, and through a second save before any daemon has run.
    let mut guest = boot();
    guest.run("atomik restore t saved --same-owner");
    assert!(nodes.is_in(&mut guest));
    nodes.write(&mut guest);
    let holder = holder_of(&disk.path().join("saved"));
    guest.run(&format!("atomik save t again && atomik save {holder} held"));
    guest.run(&restore("again"));
    guest.run(&format!("! atomik read {holder} 0"));
    guest.run(&format!("atomik restore {holder} held --same-owner"));
    guest.run("start_daemon");
    nodes.converge_with(&mut guest);
    guest.run(&restore("old"));
    nodes.converge_with(&mut guest);

    // Without saved tables; then with a snapshot that the other guest has too.
    let mut twin = boot();
    twin.run(&format!("{CREATE} && start_daemon"));
    nodes.converge_with(&mut twin);
    guest.run("atomik save t shared");
    nodes.converge_with(&mut guest);
    for guest in [&mut twin, &mut guest] {
        guest.run(&restore("shared"));
        nodes.converge_with(guest);
    }
    nodes.converge_with(&mut twin);
    twin.power_off();

    let compact = format!("atomikd --nats {} --compact t --older-than 0s", nats.urls());
    assert_ne!(succeeds(&compact), "past instances merged: 0\n");
    guest.run(&restore("saved"));
    nodes.converge_with(&mut guest);
    Daemon::node(&nats.urls(), CONTEXTS).reaches(&nodes.expected());
    guest.power_off();
}
