//! FP_REGISTER, FP_CHECK and FP_UNREGISTER, with no library in between.

use atomik_testkit::{
    eventually,
    memory::{Pages, PAGE},
    process::{pin, Child},
    raw::{ioctl, ioctl_at, Device},
    uapi::*,
};
use nix::{
    errno::Errno::*,
    sys::{
        mman::{MapFlags, ProtFlags},
        signal::Signal::SIGKILL,
        wait::WaitStatus,
    },
    Result,
};
use std::{fs, sync::atomic::Ordering::Relaxed};

const GIB: usize = 1 << 30;
const UNCHANGED: (u32, u64, u64) = (0, 0, 0);

fn register(device: &Device, user_addr: u64, length: usize) -> Result<u32> {
    let args = atomik_fp_register_args {
        user_addr,
        length: length as u64,
        fp_id: u32::MAX,
        _pad: u32::MAX,
    };
    ioctl(device, ATOMIK_IOC_FP_REGISTER, args).map(|args| args.fp_id)
}

fn poisoned(fp_id: u32) -> atomik_fp_check_args {
    atomik_fp_check_args {
        fp_id,
        changed: u32::MAX,
        delta: u64::MAX,
        pages_checked: u64::MAX,
        pages_changed: u64::MAX,
    }
}

fn check(device: &Device, fp_id: u32) -> Result<atomik_fp_check_args> {
    ioctl(device, ATOMIK_IOC_FP_CHECK, poisoned(fp_id))
}

/// `changed`, `pages_changed` and `delta`.
fn outcome(device: &Device, fp_id: u32) -> (u32, u64, u64) {
    let args = check(device, fp_id).unwrap();
    (args.changed, args.pages_changed, args.delta)
}

fn unregister(device: &Device, fp_id: u32) -> Result<u32> {
    ioctl(device, ATOMIK_IOC_FP_UNREGISTER, fp_id)
}

fn private(pages: usize) -> Pages {
    Pages::new(pages, MapFlags::MAP_PRIVATE)
}

/// The outcome of `change` to four pages that `prepare` set.
fn after(prepare: fn(&mut Pages) -> u64, change: fn(&mut Pages) -> u64) -> (u32, u64, u64) {
    let (device, mut pages) = (Device::open(), private(4));
    prepare(&mut pages);
    let id = register(&device, pages.address(), 4 * PAGE).unwrap();
    assert_eq!(outcome(&device, id), UNCHANGED);
    change(&mut pages);
    let first = outcome(&device, id);
    assert_eq!(outcome(&device, id), first, "the baseline moved");
    first
}

fn counter(name: &str) -> u64 {
    let text = fs::read_to_string(format!("/sys/class/atomik/atomik0/fp_{name}"));
    text.unwrap().trim_end().parse().unwrap()
}

fn counters() -> [u64; 3] {
    ["checks_total", "checks_unchanged", "bytes_saved"].map(counter)
}

#[test]
fn changes_that_xor_misses_are_seen() {
    let zeros = |pages: &mut Pages| pages.put(0, [0u8; 4 * PAGE]);
    let two_bits = |pages: &mut Pages| pages.put(40, 1u8) + pages.put(PAGE + 40, 1u8);
    assert_eq!(after(zeros, two_bits), (1, 2, 0));
    let exchanged = after(|it| it.put(0, [1u64, 2]), |it| it.put(0, [2u64, 1]));
    assert_eq!(exchanged, (1, 1, 0));
    assert_eq!(after(zeros, |it| it.put(PAGE, [0xFFu8; PAGE])), (1, 1, 0));
    let moved = |pages: &mut Pages| pages.put(0, 0u8) + pages.put(PAGE, 9u8);
    assert_eq!(after(|it| it.put(0, 9u8), moved), (1, 2, 0));
}

#[test]
fn the_first_write_to_fresh_memory_is_seen() {
    assert_eq!(after(|_| 0, |it| it.put(2 * PAGE + 1, 1u8)), (1, 1, 0x100));
}

#[test]
fn a_byte_changed_back_is_no_change() {
    let there_and_back = |pages: &mut Pages| pages.put(5, 2u8) + pages.put(5, 1u8);
    assert_eq!(after(|it| it.put(5, 1u8), there_and_back), UNCHANGED);
}

#[test]
fn the_range_ends_at_its_first_and_last_byte() {
    let (device, mut pages) = (Device::open(), private(2));
    let id = register(&device, pages.address() + PAGE as u64 - 3, 6).unwrap();
    pages.put(PAGE - 4, 1u8);
    pages.put(PAGE + 3, 1u8);
    assert_eq!(outcome(&device, id), UNCHANGED);
    assert_eq!(check(&device, id).unwrap().pages_checked, 2);
    pages.put(PAGE - 3, 0xAAu8);
    pages.put(PAGE + 2, 0xBBu8);
    assert_eq!(outcome(&device, id), (1, 2, 0xAA00_00BB_0000));
}

#[test]
fn each_bit_of_a_word_and_each_word_of_a_page_counts() {
    let (device, pages) = (Device::open(), private(1));
    let id = register(&device, pages.address(), PAGE).unwrap();
    for (index, word) in pages.words().iter().enumerate() {
        let bit = 1 << (index / 4 % 64);
        word.store(bit, Relaxed);
        assert_eq!(outcome(&device, id), (1, 1, bit));
        // With the same bit in a later word, which a weak hash would let cancel it.
        for other in [1, 2, 4, 8].map(|step| &pages.words()[(index + step) % 512]) {
            other.store(bit, Relaxed);
            assert_eq!(outcome(&device, id), (1, 1, 0));
            other.store(0, Relaxed);
        }
        word.store(0, Relaxed);
    }
}

#[test]
fn checks_are_counted_in_sysfs_and_get_info() {
    let (device, mut pages) = (Device::open(), private(3));
    let id = register(&device, pages.address() + 1, 2 * PAGE).unwrap();
    let [checks, unchanged, saved] = counters();
    check(&device, id).unwrap();
    check(&device, id).unwrap();
    pages.put(1, 1u8);
    check(&device, id).unwrap();
    let (checks, unchanged, saved) = (checks + 3, unchanged + 2, saved + 6 * PAGE as u64);
    assert_eq!(counters(), [checks, unchanged, saved]);
    assert_eq!(counter("hit_rate"), unchanged * 100 / checks);
    let info = ioctl(&device, ATOMIK_IOC_GET_INFO, atomik_info::default()).unwrap();
    let reported = (info.fp_enabled, info.fp_checks, info.fp_bytes_saved);
    assert_eq!(reported, (1, checks, saved));
}

#[test]
fn ids_are_the_lowest_free_of_1024_for_each_open_file() {
    let (device, other, pages) = (Device::open(), Device::open(), private(1));
    let next = |device| register(device, pages.address(), 1);
    (1..=1024).for_each(|id| assert_eq!(next(&device), Ok(id)));
    assert_eq!(next(&device), Err(ENOSPC));
    assert_eq!(check(&other, 1).err(), Some(ENOENT));
    assert_eq!(next(&other), Ok(1));
    unregister(&device, 700).unwrap();
    unregister(&device, 3).unwrap();
    for id in [0, 3, 1025, u32::MAX] {
        assert_eq!(check(&device, id).err(), Some(ENOENT));
        assert_eq!(unregister(&device, id), Err(ENOENT));
    }
    assert_eq!([next(&device), next(&device)], [Ok(3), Ok(700)]);
}

#[test]
fn a_refused_registration_takes_no_id() {
    let (device, mut pages) = (Device::open(), private(2));
    let start = pages.address();
    let args = atomik_fp_register_args {
        user_addr: start,
        length: 8,
        ..Default::default()
    };
    let read_only = pages.put(0, args);
    pages.protect(0, ProtFlags::PROT_READ);
    pages.protect(1, ProtFlags::PROT_NONE);
    for (address, length, errno) in [
        (start, 0, EINVAL),
        (start, GIB + 1, EINVAL),
        (start, usize::MAX, EINVAL),
        (u64::MAX - 7, 16, EOVERFLOW),
        (0, 8, EFAULT),
        (start, PAGE + 1, EFAULT),
        (0xFFFF_FFFF_8100_0000, 8, EFAULT),
        (u64::MAX - 8, 8, EFAULT),
    ] {
        assert_eq!(register(&device, address, length), Err(errno));
    }
    for address in [0, read_only] {
        let refused = ioctl_at(&device, ATOMIK_IOC_FP_REGISTER, address);
        assert_eq!(refused, Err(EFAULT));
    }
    assert_eq!(register(&device, start, PAGE), Ok(1));
}

#[test]
fn a_refused_check_is_not_counted() {
    let (device, mut pages, mut args) = (Device::open(), private(2), private(1));
    let id = register(&device, pages.address(), 2 * PAGE).unwrap();
    let (before, read_only) = (counters(), args.put(0, poisoned(id)));
    args.protect(0, ProtFlags::PROT_READ);
    for (number, address) in [
        (ATOMIK_IOC_FP_CHECK, read_only),
        (ATOMIK_IOC_FP_CHECK, 0),
        (ATOMIK_IOC_FP_UNREGISTER, 0),
    ] {
        assert_eq!(ioctl_at(&device, number, address), Err(EFAULT));
    }
    pages.protect(1, ProtFlags::PROT_NONE);
    assert_eq!(check(&device, id).err(), Some(EFAULT));
    assert_eq!(counters(), before);
    pages.protect(1, ProtFlags::PROT_READ);
    assert_eq!(outcome(&device, id), UNCHANGED);
    drop(pages);
    assert_eq!(check(&device, id).err(), Some(EFAULT));
}

/// A line of a file in `/proc`, as a number.
fn proc_number(path: &str, name: &str) -> u64 {
    let text = fs::read_to_string(path).unwrap();
    let line = text.lines().find_map(|line| line.strip_prefix(name));
    let number = line.and_then(|line| line.split_whitespace().next());
    number.unwrap().parse().unwrap()
}

#[test]
fn no_page_is_pinned_or_kept() {
    let (device, pages) = (Device::open(), private(16_384));
    (pages.words().iter().step_by(PAGE / 8)).for_each(|word| word.store(1, Relaxed));
    let pins = || proc_number("/proc/vmstat", "nr_foll_pin_acquired");
    let anonymous_kib = || {
        proc_number("/proc/meminfo", "Active(anon):")
            + proc_number("/proc/meminfo", "Inactive(anon):")
    };
    let (pins_before, held) = (pins(), anonymous_kib());
    let id = register(&device, pages.address(), 16_384 * PAGE).unwrap();
    assert_eq!(outcome(&device, id), UNCHANGED);
    assert_eq!(pins(), pins_before);
    drop(pages);
    eventually(|| anonymous_kib() < held - 48 * 1024);
}

/// The clock ticks that a process has spent in the kernel.
fn kernel_ticks(child: &Child) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", child.pid())).unwrap();
    let mut fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
    fields.nth(12).unwrap().parse().unwrap()
}

/// The two processes share a CPU and an open file. A check is counted when it ends, so the count
/// shows that all the other calls, and the kill, came in the middle of it.
#[test]
fn a_check_of_1_gib_holds_up_nobody_and_can_be_killed() {
    let (device, pages) = (Device::open(), private(GIB / PAGE));
    let id = register(&device, pages.address(), GIB).unwrap();
    Child::fork(|| {
        pin(0);
        let (checks, table) = (counter("checks_total"), device.create(1).unwrap());
        let child = Child::fork(|| {
            device.accum(table, 0, 1).unwrap();
            check(&device, id).unwrap();
        });
        eventually(|| device.read(table, 0) == Ok(1));
        let ticks = kernel_ticks(&child);
        eventually(|| kernel_ticks(&child) > ticks + 2);

        assert_eq!(device.swap(table, 0, 0), Ok(1));
        let small = register(&device, pages.address(), PAGE).unwrap();
        assert_eq!(outcome(&device, small), UNCHANGED);
        unregister(&device, id).unwrap();

        child.signal(SIGKILL);
        assert!(matches!(child.wait(), WaitStatus::Signaled(_, SIGKILL, _)));
        assert_eq!(counter("checks_total"), checks + 1, "it ran to its end");
    })
    .join();
}
