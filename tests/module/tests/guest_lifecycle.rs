//! Races between use and the life cycles of CPUs, processes, tables, descriptors and the module.

use atomik_module_tests::{
    calls::{self, module_references, Id, Lane, Named, FOREVER},
    crew::{Crew, HANDS},
    machine::{close_but_keep_number, receive},
};
use atomik_testkit::{
    command::succeeds,
    eventually,
    process::{become_user, online_cpus, Child, ATOMIK_GID},
    raw::{creation, op, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno,
    kmod::{delete_module, init_module, DeleteModuleFlags},
    sys::{
        epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags},
        signal::Signal,
        socket::{sendmsg, ControlMessage, MsgFlags},
        wait::WaitStatus,
    },
    unistd::{dup, read},
};
use std::{
    fs::{self, File},
    io::IoSlice,
    os::{
        fd::{AsFd, AsRawFd, BorrowedFd},
        unix::{fs::chown, net::UnixStream},
    },
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::Duration,
};

/// Runs each of `loops` over and over, in a thread of its own, while `main` runs.
fn against(loops: &[&(dyn Fn() + Sync)], main: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let stopped = &AtomicBool::new(false);
    thread::scope(|scope| {
        let _stop = Stop(stopped);
        for step in loops {
            scope.spawn(move || {
                while !stopped.load(Relaxed) {
                    step();
                }
            });
        }
        main();
    });
}

fn send(socket: &UnixStream, fds: &[BorrowedFd]) {
    let fds: Vec<_> = fds.iter().map(AsRawFd::as_raw_fd).collect();
    let (data, rights) = ([IoSlice::new(b"x")], [ControlMessage::ScmRights(&fds)]);
    sendmsg::<()>(socket.as_raw_fd(), &data, &rights, MsgFlags::empty(), None).unwrap();
}

#[test]
fn cpus_go_offline_and_online_under_load() {
    struct Offline(String);
    impl Drop for Offline {
        fn drop(&mut self) {
            fs::write(&self.0, "1").unwrap();
        }
    }
    let (crew, cpus) = (Crew::start(), online_cpus());
    assert!(cpus > 1);
    for _ in 0..3 {
        let mut offline = Vec::new();
        for cpu in 1..cpus {
            crew.check_progress(None);
            let switch = format!("/sys/devices/system/cpu/cpu{cpu}/online");
            fs::write(&switch, "0").unwrap();
            offline.push(Offline(switch));
        }
        assert_eq!(online_cpus(), 1);
        crew.check_progress(None);
    }
    crew.finish();
}

#[test]
fn processes_are_stopped_and_killed_at_random() {
    let (mut crew, mut rng) = (Crew::start(), fastrand::Rng::with_seed(1));
    for _ in 0..40 {
        let hand = rng.usize(..HANDS);
        sleep(Duration::from_micros(rng.u64(..3000)));
        if rng.bool() {
            crew.hands[hand].stop();
            crew.check_progress(Some(hand));
        }
        if rng.u32(..3) == 0 {
            crew.hands[hand].signal(Signal::SIGCONT);
            continue;
        }
        let victim = crew.hands.remove(hand);
        victim.signal(Signal::SIGKILL);
        let end = victim.wait();
        assert!(matches!(end, WaitStatus::Signaled(_, Signal::SIGKILL, _)));
        crew.check();
        crew.hands.insert(hand, crew.hire(hand));
    }
    crew.finish();
}

#[test]
fn tables_are_destroyed_and_removed_while_in_use() {
    let (references, device, name) = (module_references(), Device::open(), unique_name());
    let id = Id(&device, 1);
    let allowed = |result: nix::Result<()>| {
        let ends = [Errno::ENOENT, Errno::EIDRM, Errno::ETIMEDOUT];
        assert!(result.err().is_none_or(|e| ends.contains(&e)), "{result:?}");
    };
    let write = || allowed(device.batch(1, &mut [0, 1].map(|at| op(ATOMIK_OP_ACCUM, at, 5))));
    let attach = || {
        allowed(id.lane(2, 1).map(|lane| lane.accum(2, 1)));
        allowed(id.watch(0, 3).map(drop));
    };
    let look = || {
        allowed(id.snapshot(3, 0).map(|all| assert_eq!(all[0], all[1])));
        allowed(
            id.wait(0, 2, 2, 10_000)
                .map(|met| panic!("{met} is not 0 or 5")),
        );
    };
    against(&[&write, &look, &attach], || {
        for round in 0..150 {
            let named = round % 2 == 0;
            let made = match named {
                true => device.open_named(creation(&name, 3, 0o600)),
                false => device.create(3),
            };
            assert_eq!(made, Ok(1));
            eventually(|| device.stat(1).unwrap().counts.accums > 0);
            assert_eq!(device.remove(&name).is_ok(), named);
            device.destroy(1).unwrap();
        }
    });
    drop(device);
    eventually(|| module_references() == references);
}

#[test]
fn a_wait_outlives_its_id_and_its_descriptor() {
    let table = Named::new(1, 0o600);
    for value in 1..=20 {
        let device = table.reopen(false);
        thread::scope(|scope| {
            let waiter = scope.spawn(|| Id(&device, 1).wait(0, value, !0, FOREVER));
            eventually(|| table.id().users()[2] == 1);
            if value % 2 == 0 {
                device.destroy(1).unwrap();
            }
            close_but_keep_number(&device);
            table.device.load(1, 0, value).unwrap();
            assert_eq!(waiter.join().unwrap(), Ok(value));
        });
        assert_eq!(table.id().users(), [1, 0, 0]);
    }
}

#[test]
fn closing_the_device_ends_the_watches_on_its_private_tables() {
    for round in 0..40 {
        let device = Device::open();
        let watch = Id(&device, device.create(1).unwrap()).watch(0, 1).unwrap();
        thread::scope(|scope| {
            let reader = scope.spawn(|| read(&watch, &mut [0; 8]));
            sleep(Duration::from_micros(round * 50));
            drop(device);
            assert_eq!(reader.join().unwrap(), Err(Errno::EIDRM));
        });
    }
}

#[test]
fn watches_are_closed_while_epoll_waits_and_writers_wake_them() {
    let (table, epoll) = (Named::new(1, 0o600), Epoll::new(EpollCreateFlags::empty()));
    let epoll = epoll.unwrap();
    let ready = |ms: u8| epoll.wait(&mut [EpollEvent::empty()], ms).unwrap();
    let write = || table.device.accum(1, 0, 1).unwrap();
    against(&[&write, &|| assert!(ready(1) <= 1)], || {
        for _ in 0..200 {
            let (watch, event) = (table.id().watch(0, 1).unwrap(), EpollFlags::EPOLLIN);
            epoll.add(&watch, EpollEvent::new(event, 0)).unwrap();
        }
    });
    assert_eq!((ready(0), table.id().users()), (0, [1, 0, 0]));
}

#[test]
fn descriptors_carry_their_rights_and_no_more_over_a_socket() {
    let (table, (ours, theirs)) = (Named::new(2, 0o600), UnixStream::pair().unwrap());
    let range = table.id().range(1, 1);
    let stranger = Child::fork(|| {
        become_user(7100, &[]);
        let [device, lane, watch] = receive(&theirs);
        let device = Device(device.into());
        assert_eq!(device.read(1, 0), Ok(7));
        assert_eq!(device.accum(1, 0, 1), Err(Errno::EACCES));
        assert_eq!(device.open_existing(&table.name, false), Err(Errno::EACCES));
        assert_eq!(device.remove(&table.name), Err(Errno::EPERM));
        Lane::map(lane, range).unwrap().accum(1, 42);
        assert_eq!(read(&watch, &mut [0; 8]), Ok(8));
    });
    table.device.load(1, 0, 7).unwrap();
    let (device, lane) = (table.reopen(false), table.id().lane(1, 1).unwrap());
    let watch = table.id().watch(1, 1).unwrap();
    send(&ours, &[device.as_fd(), lane.fd.as_fd(), watch.as_fd()]);
    drop((device, lane, watch));
    stranger.join();
    assert_eq!(table.device.read(1, 1), Ok(42));
    eventually(|| table.id().users() == [1, 0, 0]);

    // Left in a socket that is itself in flight, a lane ends when the kernel collects both.
    send(
        &ours,
        &[table.id().lane(0, 1).unwrap().fd.as_fd(), theirs.as_fd()],
    );
    assert_eq!(table.id().users(), [1, 1, 0]);
    drop((theirs, ours));
    eventually(|| {
        drop(UnixStream::pair());
        table.id().users() == [1, 0, 0]
    });
}

#[test]
fn an_inherited_device_shares_its_ids_and_outlives_its_opener() {
    let device = Device::open();
    let id = Id(&device, device.create(1).unwrap());
    let child = Child::fork(|| {
        assert_eq!(id.wait(0, 1, !0, FOREVER), Ok(1));
        assert_eq!(device.create(5), Ok(2));
        device.destroy(1).unwrap();
    });
    device.accum(1, 0, 1).unwrap();
    child.join();
    assert_eq!(device.read(1, 0), Err(Errno::ENOENT));

    // Across exec a plain copy of the device stays, and watches and lanes do not.
    let id = Id(&device, 2);
    let (_watch, _lane, copy) = (id.watch(0, 1), id.lane(0, 1), dup(&device).unwrap());
    let open = succeeds("ls -l /proc/self/fd/ | grep -o '[^ ]*atomik.*'");
    assert_eq!(open, "/dev/atomik\n");
    drop(device);
    assert_eq!(Device(copy.into()).read(2, 4), Ok(0));
}

fn unload() -> nix::Result<()> {
    delete_module(c"atomik", DeleteModuleFlags::O_NONBLOCK)
}

#[test]
fn whatever_leads_into_the_module_holds_it() {
    calls::remove_all(|_| true);
    let holders: [fn(Device) -> Box<dyn std::any::Any>; 5] = [
        |device| Box::new(device),
        |device| Box::new(Id(&device, 1).watch(0, 1).unwrap()),
        |device| Box::new(Id(&device, 1).lane(0, 1).unwrap().pages),
        |device| {
            let (ours, theirs) = UnixStream::pair().unwrap();
            send(&ours, &[device.as_fd()]);
            Box::new(theirs)
        },
        |device| Box::new(device.open_named(creation("holder", 1, 0)).unwrap()),
    ];
    for hold in holders {
        eventually(|| module_references() == 0);
        let device = Device::open();
        assert_eq!(device.create(1), Ok(1));
        let _holder = hold(device);
        assert_eq!(unload(), Err(Errno::EAGAIN));
    }
    Device::open().remove("holder").unwrap();
    assert_eq!(module_references(), 0);
}

#[test]
fn a_hundred_unloads_and_reloads_against_users() {
    calls::remove_all(|_| true);
    let image = fs::read(std::env::var("ATOMIK_MODULE").unwrap()).unwrap();
    let use_once = |device: Device| {
        let id = Id(&device, device.create(8).unwrap());
        device
            .batch(1, &mut [op(ATOMIK_OP_ACCUM, 3, 9); 33])
            .unwrap();
        assert_eq!(id.wait(3, 9, !0, 0), Ok(9));
    };
    let open = || {
        if let Ok(file) = File::open("/dev/atomik") {
            use_once(Device(file));
        }
        sleep(Duration::from_millis(5));
    };
    let count = || {
        if let Ok(text) = fs::read_to_string("/sys/class/atomik/atomik0/ops_accum") {
            assert_eq!(text.trim().parse::<u64>().unwrap() % 33, 0);
        }
        sleep(Duration::from_millis(1));
    };
    let reload = || {
        eventually(|| unload().is_ok());
        assert!(!fs::exists("/sys/class/atomik").unwrap() && !fs::exists("/dev/atomik").unwrap());
        init_module(&image, c"").unwrap();
        chown("/dev/atomik", None, Some(ATOMIK_GID)).unwrap();
        use_once(Device::open());
    };
    // This clears the counters.
    reload();
    against(&[&open, &count], || (0..100).for_each(|_| reload()));
}
