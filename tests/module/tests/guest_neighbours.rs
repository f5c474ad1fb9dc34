//! One user's calls cost the others as little as they can, and a stopped waiter misses nothing.

use atomik_module_tests::{
    calls::{self, fdinfo, Id, Named, FOREVER},
    machine::{interrupt_on, set_priority, Priority},
    ring::Ring,
    stall::Stall,
};
use atomik_testkit::{
    eventually,
    memory::Pages,
    process::{online_cpus, pin, Child},
    raw::{op, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno,
    sys::{mman::MapFlags, signal::Signal},
    unistd::{pause, pipe, write},
};
use std::{fs, sync::atomic::Ordering::SeqCst, thread::sleep, time::Duration};

/// The letter that `ps` shows.
fn state(child: &Child) -> char {
    let stat = fs::read_to_string(format!("/proc/{}/stat", child.pid())).unwrap();
    stat.rsplit(") ").next().unwrap().chars().next().unwrap()
}

/// A child that keeps CPU 1 busy once this returns.
fn spinner<T>(prepare: impl FnOnce() -> T) -> Child {
    let ready = Pages::new(1, MapFlags::MAP_SHARED);
    let child = Child::fork(|| {
        pin(1);
        let _kept = prepare();
        loop {
            ready.words()[0].store(1, SeqCst);
        }
    });
    eventually(|| ready.words()[0].load(SeqCst) == 1);
    child
}

const CONTEXTS: u32 = 1 << 16;

/// Runs `work` until it has once finished while a starved reader of the contexts from 1000 to
/// 30,000 held the table's lock throughout. `prepare` runs before each try.
fn while_the_lock_is_held<T>(table: &Named, prepare: impl Fn() -> T, work: impl Fn(T)) {
    let holder = Child::fork(|| {
        pin(1);
        // Lanes make the call long, and nearly all of it is under the lock.
        let _lanes = [(); 16].map(|()| table.id().lane(1000, 29_001).unwrap());
        let mut ops = vec![op(ATOMIK_OP_READ, 1000, 0); 5000];
        ops[0].addr = 30_000;
        set_priority(Priority::Idle);
        loop {
            table.id().transact(&mut ops).unwrap();
        }
    });
    eventually(|| table.id().users()[1] >= 16);
    let mut tries = 0..20;
    loop {
        assert!(tries.next().is_some(), "the work waits for the lock");
        let prepared = prepare();
        let _hog = spinner(|| set_priority(Priority::Highest));
        let witness = Child::fork(|| table.device.read(1, 1000).map(drop).unwrap());
        sleep(Duration::from_millis(100));
        if state(&witness) == 'D' {
            work(prepared);
            if state(&witness) == 'D' {
                break;
            }
        }
    }
    drop(holder);
}

#[test]
fn listing_statistics_opening_and_dying_wait_for_no_tables_lock() {
    pin(0);
    let table = Named::new(CONTEXTS, 0o600);
    let shared = Pages::new(1, MapFlags::MAP_SHARED);
    let start_victim = || {
        shared.words()[0].store(0, SeqCst);
        let victim = Child::fork(|| {
            table.device.load(1, 40_000, 0).unwrap();
            let (lane, _watch) = (table.id().lane(40_000, 1), table.id().watch(7, 1));
            let _view = table.id().view(0, 1).unwrap();
            lane.as_ref().unwrap().accum(40_000, 5);
            interrupt_on(Signal::SIGUSR1);
            shared.words()[0].store(1, SeqCst);
            pause();
            table.device.read(1, 0).unwrap();
        });
        eventually(|| shared.words()[0].load(SeqCst) == 1 && state(&victim) == 'S');
        victim
    };
    while_the_lock_is_held(&table, start_victim, |victim| {
        let device = table.reopen(true);
        let mut listed = calls::list(&device).into_iter();
        let listed = listed.find(|info| calls::text(&info.name) == table.name);
        assert_eq!(listed.unwrap().lanes, 17);
        assert_eq!(device.stat(1).unwrap().waiters, 1);
        assert_eq!(fdinfo(&device)[1], format!("name={}", table.name));
        victim.signal(Signal::SIGUSR1);
        eventually(|| matches!(state(&victim), 'D' | 'Z'));
        // This kills it and waits for its end, which closes a lane, a watch and a view.
        drop(victim);
    });
    eventually(|| table.id().users() == [1, 0, 0]);
    assert_eq!(table.device.read(1, 40_000), Ok(5));
}

#[test]
fn writers_between_two_watches_or_hot_contexts_do_not_queue() {
    pin(0);
    let table = Named::new(CONTEXTS, 0o600);
    let watches = [0, CONTEXTS - 1].map(|addr| table.id().watch(addr, 1).unwrap());
    let lane = table.id().lane(0, CONTEXTS).unwrap();
    let narrow = table.id().lane(50_000, 100).unwrap();
    assert_eq!(narrow.pages.words()[0].load(SeqCst), 0, "its gate is up");
    let view = table.id().view(0, CONTEXTS).unwrap();
    [49_999, 50_001]
        .into_iter()
        .for_each(|addr| view.heat(addr));
    let get_a_shard = || table.device.accum(1, 50_000, 0).unwrap();
    while_the_lock_is_held(&table, get_a_shard, |()| {
        let mut batch = [50_000, 60_000].map(|addr| op(ATOMIK_OP_ACCUM, addr, 0));
        table.device.accum(1, 50_000, 0).unwrap();
        table.device.batch(1, &mut batch).unwrap();
        lane.accum(50_000, 0);
        assert_eq!(view.board.shown(50_001), Some(0));
    });
    assert!(watches.iter().all(|watch| calls::events(watch).is_empty()));
    table.device.accum(1, 0, 1).unwrap();
    lane.accum(CONTEXTS - 1, 1);
    assert!(watches.iter().all(|watch| !calls::events(watch).is_empty()));
}

/// How many function-call interrupts CPU 1 gets during `work`.
fn interrupts_during(work: impl FnOnce()) -> u64 {
    let count = || -> u64 {
        let text = fs::read_to_string("/proc/interrupts").unwrap();
        let line = text.lines().find(|line| line.contains("CAL:")).unwrap();
        line.split_whitespace().nth(2).unwrap().parse().unwrap()
    };
    let before = count();
    work();
    count() - before
}

fn interrupts(call: impl Fn()) -> u64 {
    interrupts_during(|| (0..2000).for_each(|_| call()))
}

/// Reads two lane words, which takes a barrier on their owner's CPU.
fn read_both(table: &Named) {
    let mut ops = [0, 1].map(|addr| op(ATOMIK_OP_READ, addr, 0));
    table.device.batch(1, &mut ops).unwrap();
}

#[test]
#[ignore = "shared_rounds.test runs it, on four CPUs"]
fn concurrent_callers_share_an_interrupt() {
    assert_eq!(online_cpus(), 4);
    pin(0);
    // A table each, so that no lock puts the callers in a row.
    let tables = [(); 3].map(|()| Named::new(2, 0o600));
    let _owner = spinner(|| (tables.each_ref()).map(|table| table.id().lane(0, 2).unwrap()));
    let shared = Pages::new(1, MapFlags::MAP_SHARED);
    let [round, calls, ..] = shared.words() else {
        unreachable!()
    };
    let _callers = [1, 2].map(|caller| {
        Child::fork(|| {
            pin(caller + 1);
            for done in 0.. {
                while round.load(SeqCst) == done {}
                read_both(&tables[caller]);
                calls.fetch_add(1, SeqCst);
            }
        })
    });
    let alone = interrupts_during(|| tables.iter().for_each(read_both));
    assert!(alone >= 3, "{alone} interrupts for three calls in a row");
    // Whether calls overlap is up to the host. Other interrupts can only add to the count.
    let mut shared_rounds = 0;
    eventually(|| {
        let count = interrupts_during(|| {
            let round = round.fetch_add(1, SeqCst) + 1;
            read_both(&tables[0]);
            while calls.load(SeqCst) < 2 * round {}
        });
        shared_rounds += u32::from((1..3).contains(&count));
        shared_rounds == 10
    });
    println!("10 of {} rounds were shared", round.load(SeqCst));
}

#[test]
fn only_a_cpu_that_runs_an_owner_is_interrupted() {
    pin(1);
    let table = Named::new(2, 0o600);
    let read_both = || read_both(&table);
    // That the owner has once run there must not count.
    let lane = table.id().lane(0, 2).unwrap();
    pin(0);
    let stranger = spinner(|| ());
    let at_stranger = interrupts(read_both);
    drop((stranger, lane));

    let _owner = spinner(|| table.id().lane(0, 2).unwrap());
    let at_owner = interrupts(read_both);
    let looking = interrupts(|| assert_eq!(table.id().wait(0, 1, !0, 0), Err(Errno::ETIMEDOUT)));
    let met = interrupts(|| assert_eq!(table.id().wait(0, 0, !0, FOREVER), Ok(0)));
    let counts = [at_stranger, looking, met, at_owner];
    println!("interrupts: {counts:?}");
    assert_eq!(counts.map(|count| count > 200), [false, false, false, true]);
}

/// A child that waits for context 0 to be 7, and is asleep when this returns.
fn waiter(table: &Named, outcome: nix::Result<u64>) -> Child {
    let child = Child::fork(|| {
        interrupt_on(Signal::SIGUSR1);
        assert_eq!(table.id().wait(0, 7, !0, 60_000_000_000), outcome);
    });
    eventually(|| table.id().users()[2] == 1 && state(&child) == 'S');
    child
}

#[test]
fn a_stopped_or_frozen_waiter_misses_no_state() {
    let table = Named::new(1, 0o600);
    let come_and_go = || (0..2).for_each(|_| table.device.accum(1, 0, 7).unwrap());

    let stopped = waiter(&table, Ok(7));
    stopped.stop();
    stopped.signal(Signal::SIGCONT);
    eventually(|| state(&stopped) == 'S');
    stopped.stop();
    assert_eq!(table.id().users()[2], 1);
    come_and_go();
    stopped.signal(Signal::SIGCONT);
    stopped.join();

    let frozen = waiter(&table, Ok(7));
    let group = format!("/sys/fs/cgroup/{}", unique_name());
    let file = |name: &str| format!("{group}/cgroup.{name}");
    fs::create_dir(&group).unwrap();
    fs::write(file("procs"), frozen.pid().to_string()).unwrap();
    fs::write(file("freeze"), "1").unwrap();
    eventually(|| (fs::read_to_string(file("events")).unwrap()).contains("frozen 1"));
    come_and_go();
    fs::write(file("freeze"), "0").unwrap();
    frozen.join();
    fs::remove_dir(&group).unwrap();
}

#[test]
fn a_waiter_that_runs_an_io_uring_completion_misses_no_state() {
    let (table, stall) = (Named::new(1, 0o600), Stall::default());
    let (memory, (from, to)) = (stall.map(), pipe().unwrap());
    let waiter = Child::fork(|| {
        let mut ring = Ring::default();
        ring.read_at(&from, memory.address());
        assert_eq!(table.id().wait(0, 7, !0, 60_000_000_000), Ok(7));
        assert!(ring.results().eq([-(Errno::EFAULT as i32)]));
    });
    eventually(|| table.id().users()[2] == 1 && state(&waiter) == 'S');
    // The waiter leaves its WAIT to finish the read, and gets stuck in the copy.
    write(&to, &[0]).unwrap();
    eventually(|| stall.newly_stuck() > 0);
    let waiters = table.id().users()[2];
    (0..2).for_each(|_| table.device.accum(1, 0, 7).unwrap());
    drop(stall);
    assert_eq!(waiters, 1);
    waiter.join();
}

#[test]
fn a_stopped_waiter_that_never_goes_on_leaves_nothing() {
    let table = Named::new(1, 0o600);
    let killed = waiter(&table, Ok(7));
    killed.stop();
    drop(killed);
    assert_eq!(table.id().users(), [1, 0, 0]);

    let diverted = waiter(&table, Err(Errno::EINTR));
    diverted.stop();
    diverted.signal(Signal::SIGUSR1);
    diverted.signal(Signal::SIGCONT);
    diverted.join();
    assert_eq!(table.id().users(), [1, 0, 0]);
}

#[test]
fn fdinfo_says_what_a_descriptor_holds() {
    let (table, device) = (Named::new(8, 0o600), Device::open());
    assert_eq!(fdinfo(&device), [""; 0]);
    let id = Id(&device, device.open_existing(&table.name, false).unwrap());
    let about = |access: &str| {
        let (name, instance) = (&table.name, device.stat(1).unwrap().instance);
        format!("name={name} instance={instance} contexts=8 access={access}")
    };
    assert_eq!(fdinfo(&device).join(" "), format!("id=1 {}", about("r")));
    let (watch, lane) = (id.watch(2, 3).unwrap(), table.id().lane(4, 1).unwrap());
    assert_eq!(fdinfo(watch).join(" "), about("r") + " first=2 count=3");
    assert_eq!(
        fdinfo(id.view(0, 8).unwrap().fd).join(" "),
        about("r") + " first=0 count=8"
    );
    assert_eq!(fdinfo(lane.fd).join(" "), about("rw") + " first=4 count=1");
}
