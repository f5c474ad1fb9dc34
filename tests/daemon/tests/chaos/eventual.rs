//! Eventual nodes converge, whatever is done to NATS.
//!
//! Each origin counts its writes in a context of its own, and in the same batch adds a delta that
//! follows from that count to context 0. So a state shows which writes it should be made of.

use crate::storm::{Fault, Storm, MILD, NODES};
use atomik_daemon_tests::{client::Client, daemon::Daemon, nats::Nats, proxy::Proxy};
use atomik_testkit::{command::shell, eventually};
use nix::sys::signal::Signal;
use std::{
    collections::HashMap,
    sync::{
        atomic::{AtomicBool, Ordering::Relaxed},
        Arc, Mutex,
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

const CONTEXTS: u32 = 128;
/// Two nodes that both say that they are in step may disagree for this long.
const LIMIT: Duration = Duration::from_secs(10);

/// What context 0 has of an origin after this many writes.
fn share(origin: usize, count: u64) -> u64 {
    match count {
        0 => 0,
        _ => fastrand::Rng::with_seed(((origin as u64) << 32) | count).u64(..),
    }
}

/// By origin: each state that its node has read since it was last not in step, and when.
type Sightings = Mutex<HashMap<usize, Vec<(Instant, Vec<u64>)>>>;

#[derive(Default)]
struct Shared {
    sightings: Sightings,
    quiet: AtomicBool,
    done: AtomicBool,
}

/// The states, and the problem. `None` once the daemon is dead.
fn look(client: &mut Client) -> Option<(Vec<u64>, String)> {
    let reads: Vec<_> = (0..CONTEXTS).map(|addr| format!("READ t {addr}")).collect();
    let reply = client.try_call(&format!("MULTI\n{}\nEXEC", reads.join("\n")))?;
    let value = |text: &str| u64::from_str_radix(&text[2..], 16).unwrap();
    let list = client.try_call("LIST")?;
    let problem = list.split_once("problem ").unwrap().1.into();
    Some((reply.split(' ').map(value).collect(), problem))
}

fn compare(sightings: &Sightings, origin: usize, states: Option<&[u64]>) {
    let (mut all, now) = (sightings.lock().unwrap(), Instant::now());
    // A node that was not seen for a while may have been out of step meanwhile.
    all.retain(|_, seen| seen.last().unwrap().0.elapsed() < Duration::from_secs(2));
    let Some(states) = states else {
        all.remove(&origin);
        return;
    };
    let own = all.entry(origin).or_default();
    own.push((now, states.into()));
    if now - own[0].0 < LIMIT {
        return;
    }
    for (other, seen) in &*all {
        if let Some((_, old)) = seen.iter().rfind(|sighting| now - sighting.0 > LIMIT) {
            let behind = (1..states.len()).find(|&addr| states[addr] < old[addr]);
            assert_eq!(
                behind, None,
                "nodes {origin} and {other} are in step, and disagree"
            );
        }
    }
}

/// Writes and checks until the end, and returns how many writes it tried.
fn work(mut client: Client, origin: usize, shared: &Shared) -> u64 {
    let (mut count, mut before) = (0, vec![0; CONTEXTS as usize]);
    while !shared.done.load(Relaxed) {
        // Node 1 writes once only, so that no later write of its own mends a loss.
        if !shared.quiet.load(Relaxed) && (origin != 1 || count == 0) {
            count += 1;
            let delta = share(origin, count) ^ share(origin, count - 1);
            let step = count ^ (count - 1);
            let batch = format!("MULTI\nACCUM t {origin} {step}\nACCUM t 0 {delta}\nEXEC");
            if client.try_call(&batch).is_none() {
                break;
            }
        }
        let Some((states, problem)) = look(&mut client) else {
            break;
        };
        let shares = (1..states.len()).fold(0, |sum, addr| sum ^ share(addr, states[addr]));
        assert_eq!(states[0], shares, "node {origin} made up a state");
        let back = (1..states.len()).find(|&addr| states[addr] < before[addr]);
        assert_eq!(back, None, "node {origin} took writes back");
        compare(
            &shared.sightings,
            origin,
            problem.is_empty().then_some(&states),
        );
        before = states;
        thread::sleep(Duration::from_millis(100));
    }
    count
}

struct Node {
    daemon: Daemon,
    origin: usize,
    worker: JoinHandle<u64>,
}

#[test]
fn nodes_converge_on_the_writes_of_all_that_survive() {
    let (mut storm, shared, mut origins) =
        (Storm::new(), Arc::<Shared>::default(), 1..CONTEXTS as usize);
    let mut start = |link: &Proxy| {
        let (daemon, origin) = (Daemon::node(&link.url(), CONTEXTS), origins.next().unwrap());
        let (client, shared) = (daemon.client(), shared.clone());
        let worker = thread::spawn(move || work(client, origin, &shared));
        Node {
            daemon,
            origin,
            worker,
        }
    };
    let mut nodes: Vec<_> = storm.links.iter().map(&mut start).collect();
    eventually(|| shared.sightings.lock().unwrap().len() == NODES);
    storm.nats.back_up();

    // By origin, how many of its writes may count in the end.
    let mut bounds = HashMap::new();
    let between_rounds = |nats: &mut Nats| {
        // Long enough for nodes that are wrongly in step to be caught at it.
        thread::sleep(2 * LIMIT);
        nats.back_up();
    };
    let kinds = [&MILD[..], &[Fault::RollBack, Fault::Wipe]].concat();
    storm.rage(&kinds, between_rounds, |node, signal, link| {
        nodes[node].daemon.server.signal(signal);
        if signal == Signal::SIGKILL {
            let dead = std::mem::replace(&mut nodes[node], start(link));
            bounds.insert(dead.origin, 0..=dead.worker.join().unwrap());
        }
    });
    let Storm { nats, links, .. } = &storm;
    shared.quiet.store(true, Relaxed);

    let late = start(&links[0]);
    nodes.push(late);
    let mut agreed = Vec::new();
    eventually(|| {
        thread::sleep(Duration::from_millis(300));
        let failed = nodes.iter().any(|node| node.worker.is_finished());
        assert!(!failed, "a node's check failed");
        let seen = nodes
            .iter()
            .map(|node| look(&mut node.daemon.client()).unwrap());
        let seen: Vec<_> = seen.collect();
        // An origin died with writes that only it had. The nodes say so, and this is their cure.
        if seen
            .iter()
            .all(|seen| seen.1.contains("run atomikd --compact"))
        {
            shell(&format!(
                "atomikd --nats {} --compact t --older-than 0s",
                nats.urls()
            ));
        }
        agreed.clone_from(&seen[0].0);
        seen.iter()
            .all(|seen| seen.0 == agreed && seen.1.is_empty())
    });
    shared.done.store(true, Relaxed);
    for node in nodes {
        let count = node.worker.join().unwrap();
        bounds.insert(node.origin, count..=count);
    }
    for (origin, bounds) in bounds {
        let count = agreed[origin];
        assert!(
            bounds.contains(&count),
            "origin {origin}: {count} is not in {bounds:?}"
        );
    }
}
