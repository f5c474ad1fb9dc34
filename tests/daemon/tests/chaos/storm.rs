//! The faults.

use atomik_daemon_tests::{nats::Nats, proxy::Proxy};
use nix::sys::signal::Signal;
use std::{thread, time::Duration};

pub const NODES: usize = 5;

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    KillNode,
    PauseNode,
    CutLink,
    KillServer,
    PauseServer,
    RollBack,
    Wipe,
}

use Fault::*;

/// Those that NATS itself is meant to survive.
pub const MILD: [Fault; 5] = [KillNode, PauseNode, CutLink, KillServer, PauseServer];

pub struct Storm {
    pub nats: Nats,
    /// Each node's link to it.
    pub links: Vec<Proxy>,
    random: fastrand::Rng,
}

fn number(name: &str) -> Option<u64> {
    Some(std::env::var(name).ok()?.parse().expect(name))
}

pub fn fault_count() -> usize {
    number("ATOMIK_FAULTS").unwrap_or(7) as usize
}

impl Storm {
    pub fn new() -> Self {
        let (seed, nats) = (
            number("ATOMIK_SEED").unwrap_or_else(|| fastrand::u64(..)),
            Nats::cluster(),
        );
        println!("ATOMIK_SEED={seed}");
        let links = (0..NODES).map(|i| Proxy::start(&nats.ports, i)).collect();
        Self {
            nats,
            links,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    /// Rounds with one fault of each kind. `signal` sends one to a node, and replaces a killed one.
    pub fn rage(
        &mut self,
        kinds: &[Fault],
        mut between_rounds: impl FnMut(&mut Nats),
        mut signal: impl FnMut(usize, Signal, &Proxy),
    ) {
        let Self {
            nats,
            links,
            random,
        } = self;
        let mut faults = Vec::new();
        for done in 0..fault_count() {
            if faults.is_empty() {
                if done > 0 {
                    between_rounds(nats);
                }
                faults = kinds.into();
                random.shuffle(&mut faults);
            }
            let (fault, node, server) = (
                faults.pop().unwrap(),
                random.usize(..NODES),
                random.usize(..3),
            );
            let [during, after] =
                [2000, 3000].map(|most| Duration::from_millis(random.u64(500..most)));
            println!("{fault:?}: node {node}, server {server}, {during:?}, then {after:?}");
            match fault {
                KillNode => signal(node, Signal::SIGKILL, &links[node]),
                PauseNode => {
                    signal(node, Signal::SIGSTOP, &links[node]);
                    thread::sleep(during);
                    signal(node, Signal::SIGCONT, &links[node]);
                }
                // It stays cut through the next faults, until another is.
                CutLink => {
                    links.iter().for_each(Proxy::mend);
                    links[node].cut();
                }
                KillServer => {
                    nats.servers[server].kill();
                    thread::sleep(during);
                    nats.restart(server);
                }
                // The longest pauses see a leader replaced.
                PauseServer => {
                    nats.servers[server].signal(Signal::SIGSTOP);
                    thread::sleep(5 * during);
                    nats.servers[server].signal(Signal::SIGCONT);
                }
                RollBack => nats.roll_back(),
                Wipe => nats.wipe(),
            }
            thread::sleep(after);
        }
        links.iter().for_each(Proxy::mend);
    }
}
