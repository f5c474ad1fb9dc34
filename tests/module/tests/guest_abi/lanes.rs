//! Whatever a lane's owner does, it loses nothing and holds up nobody.

#![allow(unsafe_code)]

use crate::fixture;
use atomik::Atomik;
use atomik_module_tests::calls::{Id, Lane};
use atomik_testkit::{
    eventually,
    memory::{Pages, PAGE},
    process::Child,
    raw::{creation, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno::*,
    libc,
    sys::{
        mman::MapFlags,
        signal::{signal, SigHandler, SigSet, Signal},
        wait::WaitStatus,
    },
};
use std::{
    os::{fd::OwnedFd, unix::process::CommandExt},
    sync::{
        atomic::{AtomicU64, Ordering::SeqCst},
        OnceLock,
    },
};

/// The place of the first context among a mapping's words.
const FIRST: usize = size_of::<atomik_lane_header>() / 8;

fn open(device: &Device, table_id: u32, count: u32) -> nix::Result<OwnedFd> {
    device.open_range(
        ATOMIK_IOC_OPEN_LANE,
        atomik_range_args {
            table_id,
            first: 0,
            count,
            flags: 0,
        },
    )
}

fn map(device: &Device, table_id: u32) -> Pages {
    Pages::of(
        open(device, table_id, 4).unwrap(),
        PAGE,
        MapFlags::MAP_SHARED,
        0,
    )
    .unwrap()
}

#[test]
fn an_owner_that_is_stopped_and_then_killed() {
    let table = Atomik::open().unwrap().table(1).unwrap();
    for _ in 0..10 {
        table.load(0, 0).unwrap();
        let shared = Pages::new(1, MapFlags::MAP_SHARED);
        let finished = &shared.words()[0];
        let owner = Child::fork(|| {
            let lane = table.lane(..).unwrap();
            for count in 1u64.. {
                lane.accum(0, count ^ (count - 1)).unwrap();
                finished.store(count, SeqCst);
            }
        });
        eventually(|| table.read(0).unwrap() > 1000);
        owner.stop();
        // One more than it finished is an ACCUM that was under way.
        let state = table.swap(0).unwrap();
        assert!(state.wrapping_sub(finished.load(SeqCst)) <= 1);
        owner.signal(Signal::SIGCONT);
        eventually(|| finished.load(SeqCst) > state);
        drop(owner);
        eventually(|| table.info().unwrap().lanes == 0);
        assert!(table.read(0).unwrap().wrapping_sub(finished.load(SeqCst)) <= 1);
    }
}

#[test]
fn an_owner_that_forks_and_execs() {
    let (device, id) = fixture();
    Child::fork(|| {
        let lane = map(&device, id);
        lane.words()[FIRST + 1].store(5, SeqCst);
        let child = Child::fork(|| lane.words()[FIRST + 1].store(0, SeqCst));
        assert!(matches!(
            child.wait(),
            WaitStatus::Signaled(_, Signal::SIGSEGV, _)
        ));
        panic!("{}", std::process::Command::new("true").exec());
    })
    .join();
    eventually(|| device.stat(id).unwrap().lanes == 0);
    assert_eq!(device.read(id, 1), Ok(5));
}

#[test]
fn an_owner_that_moves_shrinks_and_unmaps_its_lane() {
    let device = Device::open();
    let id = device.create(600).unwrap();
    let lane = Pages::of(
        open(&device, id, 600).unwrap(),
        2 * PAGE,
        MapFlags::MAP_SHARED,
        0,
    )
    .unwrap();
    let target = Pages::new(3, MapFlags::MAP_PRIVATE);
    lane.words()[FIRST + 599].store(1, SeqCst);
    let (from, to) = (
        lane.address() as *mut libc::c_void,
        target.address() as *mut libc::c_void,
    );
    // SAFETY: Both are our own mappings, and `lane` is not used again.
    unsafe {
        assert_eq!(
            libc::mremap(from, 2 * PAGE, 3 * PAGE, libc::MREMAP_MAYMOVE),
            libc::MAP_FAILED
        );
        assert_eq!(
            libc::mremap(
                from,
                2 * PAGE,
                PAGE,
                libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED,
                to
            ),
            to
        );
    }
    std::mem::forget(lane);
    target.words()[FIRST].store(2, SeqCst);
    assert_eq!(
        (device.read(id, 0), device.stat(id).unwrap().lanes),
        (Ok(2), 1)
    );
    target.words()[FIRST].store(6, SeqCst);
    drop(target);
    eventually(|| device.stat(id).unwrap().lanes == 0);
    assert_eq!([device.read(id, 0), device.read(id, 599)], [Ok(6), Ok(1)]);
}

#[test]
fn a_signal_handler_with_a_lane_of_its_own_loses_nothing() {
    static LANE: OnceLock<Lane> = OnceLock::new();
    static HANDLED: AtomicU64 = AtomicU64::new(0);
    /// Counts in the high half of the context whose low half the loop below counts in.
    extern "C" fn handler(_: libc::c_int) {
        let count = HANDLED.fetch_add(1, SeqCst) + 1;
        LANE.get().unwrap().accum(1, (count ^ (count - 1)) << 32);
    }
    let (device, id) = fixture();
    let owner = Child::fork(|| {
        let open = || Id(&device, id).lane(1, 1).unwrap();
        let (lane, mut count) = (open(), 0u32);
        LANE.get_or_init(open);
        // SAFETY: The handler only stores and makes system calls. A null pointer asks for no result.
        unsafe {
            signal(Signal::SIGALRM, SigHandler::Handler(handler)).unwrap();
            let it_value = libc::timeval {
                tv_sec: 0,
                tv_usec: 2000,
            };
            let timer = libc::itimerval {
                it_interval: it_value,
                it_value,
            };
            libc::syscall(
                libc::SYS_setitimer,
                libc::ITIMER_REAL,
                &raw const timer,
                0usize,
            );
        }
        while HANDLED.load(SeqCst) < 100 {
            lane.accum(1, (count ^ count.wrapping_add(1)).into());
            count = count.wrapping_add(1);
        }
        SigSet::all().thread_block().unwrap();
        let both = (HANDLED.load(SeqCst) << 32) | u64::from(count);
        assert_eq!(device.read(id, 1), Ok(both));
    });
    owner.join();
}

#[test]
fn a_lane_outlasts_madv_dontneed() {
    let (device, id) = fixture();
    let lane = map(&device, id);
    lane.words()[FIRST + 1].store(1, SeqCst);
    lane.forget();
    assert_eq!(lane.words()[FIRST + 1].fetch_xor(2, SeqCst), 1);
    assert_eq!(device.read(id, 1), Ok(3));
}

#[test]
fn scribbling_amounts_to_accums_within_the_lanes_range() {
    let device = Device::open();
    let id = device.create(600).unwrap();
    let lane = map(&device, id);
    lane.words()
        .iter()
        .for_each(|word| word.store(u64::MAX, SeqCst));
    device.accum(id, 3, 1).unwrap();
    let states: Vec<_> = (0..600)
        .map(|addr| device.read(id, addr).unwrap())
        .collect();
    assert_eq!(states, [vec![u64::MAX; 3], vec![!1], vec![0; 596]].concat());
}

#[test]
fn a_lane_maps_only_shared_and_whole_and_outlives_its_table_id() {
    let (device, id) = fixture();
    let lane = open(&device, id, 4).unwrap();
    for (len, flags, offset) in [
        (PAGE, MapFlags::MAP_PRIVATE, 0),
        (2 * PAGE, MapFlags::MAP_SHARED, 0),
        (PAGE, MapFlags::MAP_SHARED, PAGE),
    ] {
        assert_eq!(Pages::of(&lane, len, flags, offset).err(), Some(EINVAL));
    }
    assert_eq!(
        Pages::of(&device, PAGE, MapFlags::MAP_SHARED, 0).err(),
        Some(ENODEV)
    );
    drop(device);
    let pages = Pages::of(&lane, PAGE, MapFlags::MAP_SHARED, 0).unwrap();
    assert!(pages.words().iter().all(|word| word.swap(1, SeqCst) == 0));
}

#[test]
fn lanes_are_limited_in_number_and_in_size() {
    let (device, id) = fixture();
    let mut lanes: Vec<_> = (0..1024).map(|_| map(&device, id)).collect();
    assert_eq!(open(&device, id, 1).err(), Some(EDQUOT));
    lanes.pop();
    assert!(open(&device, id, 1).is_ok());

    let name = unique_name();
    let large = device.open_named(creation(&name, 1 << 20, 0o600)).unwrap();
    device.remove(&name).unwrap();
    let _lanes: Vec<_> = (0..16)
        .map(|_| open(&device, large, 1 << 20).unwrap())
        .collect();
    assert_eq!(open(&device, large, 1).err(), Some(EDQUOT));
}
