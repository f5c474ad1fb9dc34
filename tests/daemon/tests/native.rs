//! The library's own protocol, with clients that misbehave and daemons that die.

use atomik::{Access, Atomik, Error, NewTable, Table, Until};
use atomik_daemon_tests::{
    daemon::Daemon,
    loss,
    native::{argument_size, words, Session},
};
use atomik_testkit::{eventually, memory::Pages, process::Child, uapi::*};
use nix::{
    errno::Errno,
    fcntl::{fallocate, FallocateFlags},
    libc,
    sys::{mman::MapFlags, signal::Signal, wait::WaitStatus},
    unistd::ftruncate,
};
use std::{
    env, fs, io::Write, os::unix::net::UnixListener, sync::atomic::Ordering::SeqCst, thread,
};

fn start() -> (Daemon, Table) {
    let daemon = Daemon::in_process(&["--memory", "64M"]);
    let table = daemon.connect().create("t", &NewTable::new(2048)).unwrap();
    (daemon, table)
}

fn sees_a_passing_state(table: &Table, addr: u32, write: impl Fn(u64)) {
    let before = table.info().unwrap().waiters;
    thread::scope(|scope| {
        let waiter = scope.spawn(|| table.wait(addr, Until::equals(7), None));
        eventually(|| table.info().unwrap().waiters > before);
        [7, 7].into_iter().for_each(write);
        assert_eq!(waiter.join().unwrap().unwrap(), 7);
    });
}

#[test]
fn a_client_learns_that_its_daemon_has_gone() {
    loss::everything_fails(Daemon::in_process(&[]), "t");
}

#[test]
fn what_is_not_a_daemon_is_named_as_such() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let listener = UnixListener::bind(&path).unwrap();
    for (greeting, message) in [
        ("-ERR unknown command \"NATIVE\"\r\n", "older atomikd"),
        ("HTTP/1.1 400\r\n", "does not answer as atomikd does"),
        ("-ERR \x1B[2J full\r\n", ":  [2J full"),
    ] {
        thread::scope(|scope| {
            scope.spawn(|| write!(listener.accept().unwrap().0, "{greeting}"));
            let error = Atomik::connect(&path).unwrap_err().to_string();
            assert!(error.contains(message), "{error}");
        });
    }
}

#[test]
fn a_stopped_or_killed_writer_holds_up_nobody_and_loses_nothing() {
    let (daemon, table) = start();
    let pages = Pages::new(1, MapFlags::MAP_SHARED);
    let written = &pages.words()[0];
    let child = Child::fork(|| {
        let table = daemon.connect().open_table("t", Access::ReadWrite).unwrap();
        let lane = table.lane(..).unwrap();
        for count in 1u64.. {
            lane.accum(0, count ^ (count - 1)).unwrap();
            written.store(count, SeqCst);
        }
    });
    eventually(|| table.snapshot().unwrap().get(0).unwrap().state() > 100_000);
    child.stop();
    sees_a_passing_state(&table, 1, |delta| table.accum(1, delta).unwrap());
    table.checkpoint().unwrap();
    drop(child);
    eventually(|| {
        table
            .info()
            .is_ok_and(|info| (info.lanes, info.handles) == (0, 1))
    });
    assert!(table.read(0).unwrap() - written.load(SeqCst) <= 1);
}

#[test]
fn a_lane_cannot_be_resized_and_a_scribble_stays_in_its_range() {
    let (daemon, table) = start();
    let session = Session::begin(&daemon);
    let (channel, watching) = (session.channel(), session.channel());
    let range = words(&[channel.open("t"), 1024, 1024, 0]);
    let lane = channel
        .call(ATOMIK_IOC_OPEN_LANE, &range, &[])
        .unwrap()
        .fd
        .unwrap();
    let bell = watching
        .call(ATOMIK_IOC_OPEN_WATCH, &range, &[])
        .unwrap()
        .fd
        .unwrap();
    for len in [0, 1 << 30] {
        assert_eq!(ftruncate(&lane, len), Err(Errno::EPERM));
    }
    assert!(nix::unistd::write(&bell, &[0xFF; 8]).is_err());
    let pages = Pages::of(&lane, 128 + 8 * 1024, MapFlags::MAP_SHARED, 0).unwrap();
    let honest = table.lane(..).unwrap();
    for round in 1..=20 {
        pages
            .words()
            .iter()
            .for_each(|word| word.store(fastrand::u64(..), SeqCst));
        sees_a_passing_state(&table, 0, |delta| honest.accum(0, delta).unwrap());
        honest.accum(1023, round ^ (round - 1)).unwrap();
        assert_eq!(table.snapshot().unwrap().get(1023).unwrap().state(), round);
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        fallocate(&lane, hole, 0, 1 << 20).unwrap();
    }
}

/// Makes `membarrier` fail in this thread, as some sandboxes do.
#[allow(unsafe_code)]
fn forbid_membarrier() {
    let step = |code: u32, jf, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let mut filter = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(
            libc::BPF_JMP | libc::BPF_JEQ,
            1,
            libc::SYS_membarrier as u32,
        ),
        step(
            libc::BPF_RET,
            0,
            libc::SECCOMP_RET_ERRNO | libc::ENOSYS as u32,
        ),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog {
        len: 4,
        filter: filter.as_mut_ptr(),
    };
    nix::sys::prctl::set_no_new_privs().unwrap();
    // SAFETY: The kernel only reads the program, which outlives the call.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) };
    assert_eq!(result, 0);
}

#[test]
fn lanes_stay_exact_where_either_side_lacks_membarrier() {
    let exact = |table: &Table| {
        let lane = table.lane(..).unwrap();
        sees_a_passing_state(table, 1, |delta| lane.accum(1, delta).unwrap());
        thread::scope(|scope| {
            let reader = scope.spawn(|| {
                for _ in 0..2000 {
                    let pair = table
                        .apply(atomik::Batch::new().read(2047).read(0))
                        .unwrap();
                    assert!(pair[1] - pair[0] <= 1, "{pair:?}");
                }
            });
            for count in (1u64..).take_while(|_| !reader.is_finished()) {
                [0, 2047].map(|addr| lane.accum(addr, count ^ (count - 1)).unwrap());
            }
        });
    };
    let (_daemon, table) = start();
    thread::scope(|scope| {
        scope.spawn(|| {
            forbid_membarrier();
            exact(&table);
            // This daemon inherits the filter.
            let (_daemon, table) = start();
            exact(&table);
        });
    });
}

/// The argument of a call, made mostly of values that mean something.
fn argument(random: &mut fastrand::Rng, number: u32, id: u32) -> Vec<u8> {
    let mut args = Vec::new();
    if argument_size(number) > 64 && number != ATOMIK_IOC_STAT_TABLE {
        args.extend(format!("f{}", random.u8(..3)).bytes());
        args.resize(64, 0);
    } else {
        args.extend(words(&[id.wrapping_sub(random.u32(..3))]));
    }
    while args.len() < argument_size(number) {
        let any = random.u32(..);
        let choices = [
            0,
            0,
            0,
            0,
            1,
            3,
            7,
            16,
            16,
            16,
            1 << 20,
            !0,
            1 << (any % 32),
            any,
        ];
        args.extend(words(&[choices[random.usize(..choices.len())]]));
    }
    args
}

/// `ATOMIK_SEED` repeats a run, and `ATOMIK_CALLS` makes it longer.
#[test]
fn random_requests_harm_nobody_and_leave_nothing_behind() {
    let setting = |name, default| env::var(name).map_or(default, |text| text.parse().unwrap());
    let seed = setting("ATOMIK_SEED", fastrand::u64(..));
    println!("ATOMIK_SEED={seed}");
    let (mut random, (mut daemon, table)) = (fastrand::Rng::with_seed(seed), start());
    // By now each job has its thread and its descriptors.
    assert_eq!(daemon.metric("tables"), 1.0);
    let pid = daemon.server.pid();
    let count = |what| fs::read_dir(format!("/proc/{pid}/{what}")).unwrap().count();
    let (threads, descriptors) = (count("task"), count("fd"));
    // The protocol's own calls, of which the fourth cancels a wait.
    let own = [
        0x6101,
        0x6102,
        0x4048_6103,
        0x6104,
        0x6105,
        0x6106,
        0x4004_6107,
    ];
    let calls = [
        ATOMIK_IOC_CREATE_TABLE,
        ATOMIK_IOC_DESTROY_TABLE,
        ATOMIK_IOC_BATCH,
        ATOMIK_IOC_TRANSACT,
        ATOMIK_IOC_OPEN_NAMED,
        ATOMIK_IOC_REMOVE_NAMED,
        ATOMIK_IOC_STAT_TABLE,
        ATOMIK_IOC_SNAPSHOT,
        ATOMIK_IOC_RESTORE,
        ATOMIK_IOC_CHANGES,
        ATOMIK_IOC_WAIT,
        ATOMIK_IOC_OPEN_WATCH,
        ATOMIK_IOC_OPEN_LANE,
        ATOMIK_IOC_SYNC_LANE,
        ATOMIK_IOC_GET_INFO,
        ATOMIK_IOC_GET_FEATURES,
        ATOMIK_IOC_OPEN_VIEW,
        ATOMIK_IOC_READ_VIEW,
        ATOMIK_IOC_COOL_LANE,
    ];
    let (calls, mut succeeded) = (
        [&calls[..], &own].concat(),
        std::collections::BTreeSet::new(),
    );
    for round in 1..=setting("ATOMIK_CALLS", 60_000) / 200 {
        let session = Session::begin(&daemon);
        let mut channel = session.channel();
        for _ in 0..3 {
            channel
                .call(ATOMIK_IOC_CREATE_TABLE, &words(&[16]), &[])
                .unwrap();
        }
        for _ in 0..200 {
            let number = if random.u8(..50) == 0 {
                random.u32(..)
            } else {
                calls[random.usize(..calls.len())]
            };
            let args = argument(&mut random, number, 3);
            let len = random.choice([0, 0, 1, 16, 16]).unwrap();
            let op = |_| {
                words(&[
                    random.u32(..9).min(random.u32(1..9)),
                    random.u32(..17),
                    random.u32(..2),
                    0,
                ])
            };
            let array: Vec<_> = (0..len).flat_map(op).collect();
            let reply = match (random.u8(..100), number) {
                (0, _) => {
                    let noise: Vec<_> = (0..random.u8(..)).map(|_| random.u8(..)).collect();
                    let _ = (&channel.0).write_all(&noise);
                    None
                }
                (_, ATOMIK_IOC_WAIT) => (channel.send(number, &args, &array))
                    .and_then(|()| channel.send(own[3], &[], &[]))
                    .and_then(|()| channel.reply(number))
                    .ok(),
                (_, 0x6104) => channel.send(number, &args, &array).ok().and(None),
                _ => channel.call(number, &args, &array).ok(),
            };
            succeeded.extend(
                reply
                    .as_ref()
                    .filter(|reply| reply.errno == 0)
                    .map(|_| number),
            );
            // The channel of a lane, a watch or a view gets a few calls, and then makes way.
            if reply.is_none_or(|reply| reply.errno == libc::ENOTTY && random.u8(..4) == 0) {
                channel = session.channel();
            }
        }
        table.accum(0, round ^ (round - 1)).unwrap();
        assert_eq!(table.read(0).unwrap(), round);
    }
    assert!(succeeded.len() >= 17, "only {succeeded:x?} ever succeeded");
    eventually(|| count("task") <= threads && count("fd") <= descriptors);
    assert!(daemon.server.is_running() && !daemon.server.log().contains("panicked"));
}

#[test]
fn a_request_beyond_the_budget_fails_alone() {
    let (daemon, table) = start();
    let (atomik, large) = (daemon.connect(), NewTable::new(1 << 20));
    let first = atomik.create("large", &large).unwrap();
    assert!(matches!(
        atomik.create("more", &large),
        Err(Error::NoMemory)
    ));
    let lanes = [(); 2].map(|()| first.lane(..).unwrap());
    assert!(matches!(first.lane(..), Err(Error::NoMemory)));
    assert!(matches!(first.snapshot(), Err(Error::NoMemory)));
    table.accum(0, 1).unwrap();
    // A removed table is paid for until the last lane on it closes.
    atomik.remove("large").unwrap();
    drop(first);
    assert!(matches!(
        atomik.create("more", &large),
        Err(Error::NoMemory)
    ));
    drop(lanes);
    atomik.create("more", &large).unwrap().snapshot().unwrap();
}

#[test]
fn a_child_of_fork_neither_closes_its_parents_table_nor_writes_astray() {
    let (daemon, table) = start();
    let (atomik, mut table) = (daemon.connect(), Some(table));
    let other = atomik.create("other", &NewTable::new(2048)).unwrap();
    let lane = table.as_ref().unwrap().lane(..).unwrap();
    Child::fork(|| drop(table.take())).join();
    let astray = Child::fork(|| {
        nix::sys::prctl::set_dumpable(false).unwrap();
        let own: Vec<_> = (0..8).map(|_| other.lane(..).unwrap()).collect();
        lane.accum(0, 1).unwrap();
        drop(own);
    });
    assert!(matches!(
        astray.wait(),
        WaitStatus::Signaled(_, Signal::SIGSEGV, _)
    ));
    assert_eq!(
        [table.unwrap().read(0).unwrap(), other.read(0).unwrap()],
        [0, 0]
    );
}
