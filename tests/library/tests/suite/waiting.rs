use super::{backend, table};
use atomik::{Batch, NewTable, Result, Table, Until, Watch};
use atomik_testkit::{eventually, unique_name};
use nix::sys::{
    epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags},
    pthread::{pthread_kill, pthread_self},
    signal::{sigaction, SaFlags, SigAction, SigHandler, SigSet, Signal},
};
use std::{
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// Only turns a lost wake-up into a failure.
const PATIENCE: Option<Duration> = Some(Duration::from_secs(120));

/// What a waiter on context 0 gets if `act` runs once it is asleep.
pub fn woken_by(table: &Table, until: Until, act: impl FnOnce()) -> Result<u64> {
    let before = table.info().unwrap().waiters;
    thread::scope(|scope| {
        let waiter = scope.spawn(|| table.wait(0, until, PATIENCE));
        eventually(|| table.info().unwrap().waiters > before);
        act();
        waiter.join().unwrap()
    })
}

fn accum_each(table: &Table, deltas: &[u64]) {
    deltas
        .iter()
        .for_each(|&delta| table.accum(0, delta).unwrap());
}

#[test]
fn a_state_that_lasts_until_the_next_write_is_not_missed() {
    let table = table(1);
    accum_each(&table, &[1, 1]);
    assert_eq!(
        woken_by(&table, Until::equals(3), || accum_each(&table, &[1, 2, 3])).unwrap(),
        3
    );
    assert_eq!(
        woken_by(&table, Until::differs(0), || accum_each(&table, &[9, 9])).unwrap(),
        9
    );
}

#[test]
fn only_the_masked_bits_count() {
    let table = table(1);
    let until = Until::equals(0xF5).masked(0x0F);
    assert_eq!(
        woken_by(&table, until, || accum_each(&table, &[0x30, 0x05])).unwrap(),
        0x35
    );
    let until = Until::differs(0x05).masked(0x0F);
    assert_eq!(
        woken_by(&table, until, || accum_each(&table, &[0x30, 0x01])).unwrap(),
        0x04
    );
}

#[test]
fn nobody_sees_the_inside_of_a_batch() {
    let table = table(1);
    let writes = || {
        table.apply(Batch::new().accum(0, 1).accum(0, 1)).unwrap();
        table.apply(Batch::new().load(0, 2).load(0, 0)).unwrap();
        table.apply(Batch::new().accum(0, 4).accum(0, 8)).unwrap();
    };
    assert_eq!(woken_by(&table, Until::differs(0), writes).unwrap(), 12);
}

#[test]
fn a_restore_wakes_too() {
    let table = table(1);
    let zeros = table.snapshot().unwrap();
    table.load(0, 1).unwrap();
    assert_eq!(
        woken_by(&table, Until::equals(0), || table.restore(&zeros).unwrap()).unwrap(),
        0
    );
}

#[test]
fn a_timeout_is_never_early_and_leaves_no_waiter() {
    let (table, start, timeout) = (table(1), Instant::now(), Duration::from_millis(50));
    assert_fails!(table.wait(0, Until::equals(1), Some(timeout)), TimedOut);
    assert!(start.elapsed() >= timeout);
    assert_fails!(
        table.wait(0, Until::equals(1), Some(Duration::ZERO)),
        TimedOut
    );
    assert_eq!(
        table
            .wait(0, Until::equals(0), Some(Duration::MAX))
            .unwrap(),
        0
    );
    assert_fails!(table.wait(1, Until::equals(0), None), OutOfRange { .. });
    assert_eq!(table.info().unwrap().waiters, 0);
}

#[test]
#[allow(unsafe_code)]
fn a_signal_interrupts_a_wait() {
    extern "C" fn ignore(_: i32) {}
    let action = SigAction::new(
        SigHandler::Handler(ignore),
        SaFlags::SA_RESTART,
        SigSet::empty(),
    );
    // SAFETY: The handler does nothing.
    unsafe { sigaction(Signal::SIGUSR1, &action) }.unwrap();
    let (table, (sender, receiver)) = (table(1), mpsc::channel());
    thread::scope(|scope| {
        let waiter = scope.spawn(|| {
            sender.send(pthread_self()).unwrap();
            table.wait(0, Until::equals(1), PATIENCE)
        });
        let thread = receiver.recv().unwrap();
        eventually(|| pthread_kill(thread, Signal::SIGUSR1).is_err() || waiter.is_finished());
        assert_fails!(waiter.join().unwrap(), Interrupted);
    });
    assert_eq!(table.info().unwrap().waiters, 0);
}

#[test]
fn no_wake_up_is_lost_between_two_threads() {
    let table = &table(2);
    let play = |mine: u32| {
        for n in 1..=1000 {
            table.accum(mine, n ^ (n - 1)).unwrap();
            table
                .wait(1 - mine, Until::differs(n - 1), PATIENCE)
                .unwrap();
        }
    };
    thread::scope(|scope| {
        scope.spawn(|| play(0));
        play(1);
    });
    assert_eq!(super::states(table), [1000, 1000]);
}

#[test]
fn removal_wakes_waiters_and_watches_with_an_error() {
    let (atomik, name) = (backend(), unique_name());
    let named = atomik.create(&name, &NewTable::new(1)).unwrap();
    let watch = named.watch(..).unwrap();
    assert_fails!(
        woken_by(&named, Until::equals(1), || atomik.remove(&name).unwrap()),
        Removed
    );
    assert_fails!(watch.wait(PATIENCE), Removed);
    assert_fails!(watch.take(), Removed);
    assert_fails!(named.wait(0, Until::equals(1), PATIENCE), Removed);
    assert_fails!(named.watch(..), Removed);
    let of_dropped_table = table(1).watch(..).unwrap();
    assert_fails!(of_dropped_table.wait(PATIENCE), Removed);
}

/// Counts edge-triggered events, as tokio and libuv get them.
fn edges(watch: &Watch) -> impl Fn() -> usize + use<> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC).unwrap();
    epoll
        .add(
            watch,
            EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0),
        )
        .unwrap();
    move || epoll.wait(&mut [EpollEvent::empty(); 4], 0u8).unwrap()
}

#[test]
fn a_watch_fires_for_changes_in_its_range_and_for_nothing_else() {
    let table = table(64);
    for delta in [1, 2] {
        table.accum(16, delta).unwrap();
    }
    let watch = table.watch(16..32).unwrap();
    let edges = edges(&watch);

    table.accum(16, 0).unwrap();
    table.swap(16).unwrap();
    table.load(16, 3).unwrap();
    table
        .apply(
            Batch::new()
                .accum(15, 1)
                .accum(32, 1)
                .accum(20, 5)
                .accum(20, 5),
        )
        .unwrap();
    table.restore(&table.checkpoint().unwrap()).unwrap();
    assert_eq!((edges(), watch.take().unwrap()), (0, false));

    for addr in [16, 31] {
        table
            .apply(Batch::new().accum(addr, 1).accum(17, 1).accum(18, 1))
            .unwrap();
        assert_eq!([edges(), edges()], [1, 0]);
        assert_eq!(
            [watch.take().unwrap(), watch.take().unwrap()],
            [true, false]
        );
    }
    assert_fails!(table.watch(5..5), EmptyRange);
    assert_fails!(table.watch(60..65), OutOfRange { addr: 64, .. });
}
