//! A seeded, structure-aware fuzzer of the device.
//!
//! Each worker is a process of its own user, with a model of all that it has open. For each call
//! it lists the errors that apply. If there are none the call must succeed, with the model's
//! result; otherwise it must fail with one of them, and the model stays as it was. The workers
//! also share a table, a stretch each, and fight over one name. Their parent signals them.

mod bulk;
mod call;
mod descriptors;
mod fingerprints;
mod names;
mod operations;
mod views;
mod world;

use crate::{calls, machine};
use atomik_testkit::{
    memory::Pages,
    process::{become_user, Child, ATOMIK_GID},
};
use nix::sys::{
    mman::MapFlags,
    signal::Signal,
    wait::{waitid, Id, WaitPidFlag, WaitStatus},
};
use std::{sync::atomic::Ordering::Relaxed, thread::sleep, time::Duration};
use world::{World, STRETCH};

const FIRST_UID: u32 = 7000;
const MILESTONE: u64 = 500_000;

type Step = fn(&mut World);

/// Each kind of step, and its weight. Those that allocate are rarer, as they cost far more.
const STEPS: &[(u32, Step)] = &[
    (280, World::single),
    (5, World::run_of_singles),
    (130, World::batch),
    (25, World::snapshot),
    (15, World::restore),
    (25, World::changes),
    (30, World::wait),
    (12, World::create),
    (16, World::destroy),
    (24, World::open_named),
    (6, World::remove_named),
    (8, World::list),
    (20, World::stat),
    (6, World::describe),
    (8, World::unknown),
    (1, World::contend),
    (8, World::open_watch),
    (30, World::use_watch),
    (5, World::open_lane),
    (80, World::use_lane),
    (5, World::open_view),
    (80, World::use_view),
    (6, World::register),
    (10, World::check),
    (5, World::unregister),
];

#[derive(Debug, Default)]
pub struct Tally {
    pub calls: u64,
    pub refused: u64,
}

/// Makes at least `calls` ioctls, each checked. `confine` runs in each worker, as its user.
pub fn run(seed: u64, calls: u64, workers: u32, confine: impl Fn()) -> Tally {
    let shared = calls::Named::new((workers + 1) * STRETCH, 0o666);
    let tallies = Pages::new(1, MapFlags::MAP_SHARED);
    let [made, refused, ..] = tallies.words() else {
        unreachable!()
    };
    machine::interrupt_on(Signal::SIGUSR1);
    let mut rng = fastrand::Rng::with_seed(seed);
    let start = |index| {
        let rng = rng.fork();
        Child::fork(|| {
            become_user(FIRST_UID + index, &[ATOMIK_GID]);
            confine();
            let mut world = World::new(rng, index, &shared.name);
            let (share, mut reported) = (calls.div_ceil(workers.into()), 0);
            while world.tally.calls < share {
                work(&mut world, share.min(reported + 10_000));
                let more = world.tally.calls - std::mem::replace(&mut reported, world.tally.calls);
                let all = made.fetch_add(more, Relaxed) + more;
                if all % MILESTONE < more {
                    println!("{all} calls so far");
                }
            }
            refused.fetch_add(world.tally.refused, Relaxed);
        })
    };
    let mut children: Vec<_> = (0..workers).map(start).collect();
    while !children.is_empty() {
        let index = rng.usize(..children.len());
        let child = &children[index];
        let pause = rng.u32(..8) == 0;
        child.signal([Signal::SIGUSR1, Signal::SIGSTOP][usize::from(pause)]);
        sleep(Duration::from_millis(10));
        child.signal(Signal::SIGCONT);
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        if waitid(Id::Pid(child.pid()), peek) != Ok(WaitStatus::StillAlive) {
            children.swap_remove(index).join();
        }
    }
    assert_eq!(shared.id().users(), [1, 0, 0], "something was left open");
    calls::remove_all(|info| (FIRST_UID..FIRST_UID + workers).contains(&info.uid));
    Tally {
        calls: made.load(Relaxed),
        refused: refused.load(Relaxed),
    }
}

fn work(world: &mut World, calls: u64) {
    let weighted = STEPS
        .iter()
        .map(|&(weight, step)| vec![step; weight as usize]);
    let steps: Vec<Step> = weighted.flatten().collect();
    while world.tally.calls < calls {
        steps[world.rng.usize(..steps.len())](world);
        if world.one_in(5000) {
            world.reopen();
        }
    }
    world.reopen();
}
