//! Processes that keep a table busy in every way, and whose work can be checked at any moment.

use crate::{
    calls::{Id, Named},
    machine::{ioctl32, Arena},
};
use atomik_testkit::{
    eventually,
    memory::Pages,
    process::Child,
    raw::{op, Device},
    uapi::*,
};
use nix::{
    errno::Errno,
    sched::{sched_setaffinity, CpuSet},
    sys::mman::MapFlags,
    unistd::Pid,
};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

pub const HANDS: usize = 4;
/// For each hand: a counter that it raises by XOR, and two contexts that only change together.
const EACH: u32 = 3;
const CONTEXTS: u32 = HANDS as u32 * EACH;

pub struct Crew {
    pub hands: Vec<Child>,
    table: Named,
    /// What each hand's counter was when its last write returned.
    finished: Pages,
}

fn work(device: Device, first: u32, finished: &AtomicU64) -> ! {
    let (id, mut rng) = (Id(&device, 1), fastrand::Rng::with_seed(first.into()));
    let (mut lane, mut low) = (id.lane(first, 1).unwrap(), Arena::new(1));
    loop {
        let count = finished.load(SeqCst);
        let delta = count ^ (count + 1);
        match rng.u32(..3) {
            0 => device.accum(1, first, delta).unwrap(),
            1 => lane.accum(first, delta),
            _ => {
                let (table_id, addr) = (1, first);
                low.put(
                    0,
                    &[atomik_accum_args {
                        table_id,
                        addr,
                        delta,
                    }],
                );
                ioctl32(&device, ATOMIK_IOC_ACCUM, low.address(0, true)).unwrap();
            }
        }
        finished.store(count + 1, SeqCst);
        let mut pair = [1, 2].map(|twin| op(ATOMIK_OP_ACCUM, first + twin, count));
        device.batch(1, &mut pair).unwrap();
        match rng.u32(..40) {
            0 => lane = id.lane(first, 1).unwrap(),
            1 => drop(id.watch(0, CONTEXTS).unwrap()),
            2 => assert_eq!(id.wait(first, 0, !0, 50_000), Err(Errno::ETIMEDOUT)),
            3 => drop(id.snapshot(CONTEXTS, 0).unwrap()),
            4 => device.destroy(device.create(64).unwrap()).unwrap(),
            5 => assert_eq!(device.swap(1, first, 0), Ok(count + 1)),
            6 => {
                let mut cpu = CpuSet::new();
                cpu.set(rng.usize(..HANDS)).unwrap();
                // That CPU may be offline.
                let _ = sched_setaffinity(Pid::from_raw(0), &cpu);
            }
            _ => {}
        }
    }
}

impl Crew {
    pub fn start() -> Self {
        let mut crew = Self {
            hands: Vec::new(),
            table: Named::new(CONTEXTS, 0o600),
            finished: Pages::new(1, MapFlags::MAP_SHARED),
        };
        crew.hands = (0..HANDS).map(|hand| crew.hire(hand)).collect();
        crew
    }

    /// Starts a process that goes on from where the table says that `hand` got to.
    pub fn hire(&self, hand: usize) -> Child {
        let (first, finished) = (hand as u32 * EACH, &self.finished.words()[hand]);
        finished.store(self.table.device.read(1, first).unwrap(), SeqCst);
        Child::fork(|| work(self.table.reopen(true), first, finished))
    }

    fn finished(&self) -> [u64; HANDS] {
        std::array::from_fn(|hand| self.finished.words()[hand].load(SeqCst))
    }

    /// No finished write is missing or doubled, and no batch shows in part.
    pub fn check(&self) {
        let mut reads: Vec<_> = (0..CONTEXTS).map(|at| op(ATOMIK_OP_READ, at, 0)).collect();
        let before = self.finished();
        self.table.device.batch(1, &mut reads).unwrap();
        let after = self.finished();
        for (hand, ops) in reads.chunks(EACH as usize).enumerate() {
            let possible = before[hand]..=after[hand] + 1;
            assert!(possible.contains(&ops[0].value), "{ops:?}: {possible:?}");
            assert_eq!(ops[1].value, ops[2].value);
        }
    }

    /// Checks until each hand but `idle` has got further.
    pub fn check_progress(&self, idle: Option<usize>) {
        let start = self.finished();
        eventually(|| {
            self.check();
            let now = self.finished();
            (0..HANDS).all(|hand| Some(hand) == idle || now[hand] > start[hand] + 5)
        });
    }

    /// Kills every hand. They must leave their writes, and nothing else.
    pub fn finish(mut self) {
        self.check_progress(None);
        self.hands.clear();
        self.check();
        eventually(|| self.table.id().users() == [1, 0, 0]);
    }
}
