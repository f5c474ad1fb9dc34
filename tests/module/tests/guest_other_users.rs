//! An unprivileged user, root in a namespace of its own, against other users' tables and calls.

use atomik_module_tests::{
    calls::{self, Id, Named},
    cell::{Cell, INMATE},
    machine::read_at,
    model::clean,
    stall::Stall,
};
use atomik_testkit::{
    eventually,
    memory::Pages,
    process::{as_user, become_user, Child, ATOMIK_GID},
    raw::{creation, ioctl, ioctl_at, op, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno,
    sched::{unshare, CloneFlags},
    sys::{
        mman::MapFlags,
        resource::{setrlimit, Resource},
        signal::{raise, Signal},
        wait::{waitpid, WaitPidFlag},
    },
    unistd::{read, setfsuid},
};
use std::{
    fs,
    sync::atomic::Ordering::Relaxed,
    time::{Duration, Instant},
};

const NEIGHBOUR: u32 = 7300;

#[test]
fn root_in_a_namespace_gets_past_no_mode() {
    let (secret, public) = (Named::new(2, 0o660), Named::new(2, 0o644));
    secret.device.load(1, 0, 7).unwrap();
    let cell = Cell::default();
    let inmate = cell.start(|| {
        let device = Device::open();
        for (table, write) in [(&secret, false), (&secret, true), (&public, true)] {
            assert_eq!(device.open_existing(&table.name, write), Err(Errno::EACCES));
            let mut args = creation(&table.name, 2, 0o666);
            args.flags = ATOMIK_NAMED_CREATE | (u32::from(write) * ATOMIK_NAMED_WRITE);
            assert_eq!(device.open_named(args), Err(Errno::EACCES));
            assert_eq!(device.remove(&table.name), Err(Errno::EPERM));
        }
        let mut tables = calls::list(&device).into_iter();
        let listed = tables.find(|info| calls::text(&info.name) == secret.name);
        assert_eq!(
            listed.map(|l| (l.uid, l.handles, l.counts.loads)),
            Some((65534, 0, 0))
        );

        let id = Id(&device, device.open_existing(&public.name, false).unwrap());
        for opcode in [
            ATOMIK_OP_LOAD,
            ATOMIK_OP_ACCUM,
            ATOMIK_OP_SWAP,
            ATOMIK_OP_EXCHANGE,
        ] {
            let mut ops = [op(ATOMIK_OP_READ, 0, 0), op(opcode, 0, 1)];
            assert_eq!(id.transact(&mut ops), Err(Errno::EACCES));
        }
        let writes = [
            device.accum(id.1, 0, 1),
            id.restore(&[clean(1); 2]),
            id.snapshot(2, ATOMIK_SNAPSHOT_SWAP).map(drop),
            id.lane(0, 1).map(drop),
        ];
        assert_eq!(writes, [Err(Errno::EACCES); 4]);

        // What it makes as "root" is its own outside, and binds it by its mode.
        let mut args = creation("inmate", 1, 0);
        (args.uid, args.gid) = (0, 0);
        device.open_named(args).unwrap();
        assert_eq!(device.open_existing("inmate", false), Err(Errno::EACCES));
    });
    inmate.join();
    let made = public.device.open_existing("inmate", false).unwrap();
    assert_eq!(public.device.stat(made).unwrap().uid, INMATE);
    assert_eq!(public.id().snapshot(2, 0), Ok(vec![clean(0); 2]));
}

#[test]
fn subordinate_ids_multiply_no_limit() {
    const SUBORDINATE: u32 = 100_000;
    let table = Named::new(1, 0o666);
    let features = ioctl(
        &table.device,
        ATOMIK_IOC_GET_FEATURES,
        atomik_features::default(),
    );
    let quota = features.unwrap().quota_tables;
    let user = Child::fork(|| {
        setrlimit(Resource::RLIMIT_NOFILE, 4096, 4096).unwrap();
        become_user(INMATE, &[ATOMIK_GID]);
        let device = table.reopen(true);
        unshare(CloneFlags::CLONE_NEWUSER).unwrap();
        raise(Signal::SIGSTOP).unwrap();
        let until_refused = |take: &dyn Fn() -> nix::Result<()>| {
            (0..5000).find_map(|count| {
                setfsuid((1 + count % 8).into());
                take().err().map(|errno| (count, errno))
            })
        };
        let create = || device.destroy(device.open_named(creation(&unique_name(), 1, 0))?);
        assert_eq!(until_refused(&create), Some((quota, Errno::EDQUOT)));
        let watch = || Id(&device, 1).watch(0, 1).map(std::mem::forget);
        assert_eq!(
            until_refused(&watch),
            Some((ATOMIK_MAX_WAITERS, Errno::EDQUOT))
        );
        let mut gift = creation("gift", 1, 0);
        gift.uid = 9;
        assert_eq!(device.open_named(gift), Err(Errno::EPERM));
        raise(Signal::SIGSTOP).unwrap();
    });
    let stopped = || waitpid(user.pid(), Some(WaitPidFlag::WUNTRACED)).unwrap();
    stopped();
    // As `newuidmap` would.
    for map in ["uid_map", "gid_map"] {
        let lines = format!("0 {INMATE} 1\n1 {SUBORDINATE} 10\n");
        fs::write(format!("/proc/{}/{map}", user.pid()), lines).unwrap();
    }
    user.signal(Signal::SIGCONT);
    stopped();
    as_user(NEIGHBOUR, &[], || {
        drop(Named::new(1, 0o600));
        Id(&table.reopen(false), 1).watch(0, 1).unwrap();
    });
    calls::remove_all(|info| info.uid >= SUBORDINATE);
    user.signal(Signal::SIGCONT);
    user.join();
}

/// Makes calls that take each of the module's locks, on id 1. Returns the time of the slowest.
fn take_every_lock(device: &Device, contexts: u32) -> Duration {
    let (id, name) = (Id(device, 1), unique_name());
    let calls: [&dyn Fn() -> nix::Result<()>; 8] = [
        &|| device.accum(1, 0, 1),
        &|| device.read(1, 0).map(drop),
        &|| device.batch(1, &mut [op(ATOMIK_OP_SWAP, contexts - 1, 0); 40]),
        &|| id.lane(0, 1).map(drop),
        &|| Device::open().create(1).map(drop),
        &|| device.destroy(device.open_named(creation(&name, 1, 0))?),
        &|| device.remove(&name),
        &|| ioctl(device, ATOMIK_IOC_GET_INFO, atomik_info::default()).map(drop),
    ];
    let time = |call: &dyn Fn() -> nix::Result<()>| {
        let start = Instant::now();
        call().unwrap();
        start.elapsed()
    };
    calls.map(time).into_iter().max().unwrap()
}

/// The neighbour's calls must finish; the wait for them has a limit only to end a hang.
fn assert_neighbour_gets_through(work: impl FnOnce()) {
    let done = Pages::new(1, MapFlags::MAP_SHARED);
    let neighbour = Child::fork(|| {
        become_user(NEIGHBOUR, &[ATOMIK_GID]);
        work();
        done.words()[0].store(1, Relaxed);
    });
    eventually(|| done.words()[0].load(Relaxed) == 1);
    neighbour.join();
}

#[test]
fn the_heaviest_calls_in_a_loop_starve_nobody() {
    const CONTEXTS: u32 = 1 << 14;
    let (table, cell) = (Named::new(CONTEXTS, 0o666), Cell::default());
    let rounds = Pages::new(1, MapFlags::MAP_SHARED);
    let nuisances: [fn(Id); 3] = [
        |id| {
            assert_eq!(
                id.transact(&mut vec![op(ATOMIK_OP_READ, 0, 0); 1 << 15]),
                Ok(None)
            )
        },
        |id| {
            drop((
                id.watch(0, CONTEXTS).unwrap(),
                id.snapshot(CONTEXTS, 0).unwrap(),
            ))
        },
        |_| drop((Named::new(1, 0), calls::list(&Device::open()))),
    ];
    let start = |(index, nuisance): (usize, fn(Id))| {
        cell.start(|| {
            let device = table.reopen(false);
            loop {
                nuisance(Id(&device, 1));
                rounds.words()[index].fetch_add(1, Relaxed);
            }
        })
    };
    let _inmates: Vec<_> = nuisances.into_iter().enumerate().map(start).collect();
    assert_neighbour_gets_through(|| {
        let (device, mut slowest) = (table.reopen(true), Duration::ZERO);
        for round in 0.. {
            slowest = slowest.max(take_every_lock(&device, CONTEXTS));
            if round >= 20 && rounds.words()[..3].iter().all(|n| n.load(Relaxed) >= 20) {
                break;
            }
        }
        println!("the neighbour's slowest call took {slowest:.0?}");
    });
}

#[test]
fn a_caller_stuck_in_a_copy_holds_no_lock() {
    const CONTEXTS: u32 = 64;
    let (table, cell) = (Named::new(CONTEXTS, 0o666), Cell::default());
    let mut inmates = Vec::new();
    let stall = Stall::default();
    // All share one open file, so that its own lock is tried too.
    let (memory, device) = (stall.map(), table.reopen(true));
    let (id, watch) = (Id(&device, 1), table.id().watch(0, 1).unwrap());
    device.accum(1, 0, 1).unwrap();
    let fill = |contexts_ptr| atomik_open_named_args {
        contexts_ptr,
        ..creation("stuck", CONTEXTS, 0)
    };
    let region = |user_addr| atomik_fp_register_args {
        user_addr,
        length: 8,
        ..Default::default()
    };
    let copies: [&dyn Fn(u64) -> nix::Result<()>; 11] = [
        &|at| ioctl_at(&device, ATOMIK_IOC_ACCUM, at).map(drop),
        &|at| ioctl_at(&device, ATOMIK_IOC_CREATE_TABLE, at).map(drop),
        &|at| ioctl_at(&device, ATOMIK_IOC_GET_INFO, at).map(drop),
        &|at| device.batch_at(1, 100, at),
        &|at| id.snapshot_to(at, CONTEXTS, 0),
        &|at| id.snapshot_to(at, CONTEXTS, ATOMIK_SNAPSHOT_SWAP),
        &|at| id.restore_from(at, CONTEXTS),
        &|at| id.changes_to(at, CONTEXTS).map(drop),
        &|at| device.open_named(fill(at)).map(drop),
        &|at| ioctl(&device, ATOMIK_IOC_FP_REGISTER, region(at)).map(drop),
        &|at| read_at(&watch, at).map(drop),
    ];
    for (index, copy) in copies.iter().enumerate() {
        let address = memory.address() + ((index as u64) << 20);
        inmates.push(cell.start(|| assert_eq!(copy(address), Err(Errno::EFAULT))));
        eventually(|| stall.newly_stuck() > 0);
    }
    assert_neighbour_gets_through(|| {
        take_every_lock(&device, CONTEXTS);
        assert_eq!(read(&watch, &mut [0; 8]), Ok(8));
        ioctl(
            &device,
            ATOMIK_IOC_FP_REGISTER,
            region(&raw const id as u64),
        )
        .unwrap();
    });
    drop(stall);
    inmates.into_iter().for_each(Child::join);
}
