//! An unprivileged user's memory stays within its cgroup, and the kernel's stays unseen.

use atomik_module_tests::{
    calls::{Id, Named},
    cell::{Cell, LIMIT},
    fuzz,
    model::clean,
    scene::{Scene, CASES},
};
use atomik_testkit::{
    memory::{Pages, PAGE},
    process::{online_cpus, pin, Child},
    raw::{creation, op, Device},
    uapi::*,
    unique_name,
};
use nix::{
    errno::Errno,
    libc,
    mount::{mount, umount, MsFlags},
    sys::{
        mman::{MapFlags, ProtFlags},
        sysinfo::sysinfo,
    },
    unistd::{gettid, getuid},
};
use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Seek, SeekFrom},
    mem::forget,
    os::unix::fs::OpenOptionsExt,
    sync::atomic::Ordering::Relaxed,
};

const MIB: u64 = 1 << 20;

/// The kernel's log from now on.
struct Log(File);

impl Log {
    fn new() -> Self {
        let mut options = File::options();
        let options = options.read(true).custom_flags(libc::O_NONBLOCK);
        let mut file = options.open("/dev/kmsg").unwrap();
        file.seek(SeekFrom::End(0)).unwrap();
        Self(file)
    }

    /// A loaded emulator makes the kernel remark on its clocks, so a few lines prove nothing.
    fn assert_quiet(self) {
        fs::write("/dev/kmsg", "<7>the end of a test\n").unwrap();
        // Each read must have room for a whole record.
        let lines = BufReader::new(self.0).lines().map_while(Result::ok);
        let text = lines.collect::<Vec<_>>().join("\n");
        assert!(text.contains("the end of a test"), "{text}");
        assert!(text.lines().count() <= 6, "{text}");
    }
}

/// Calls `take`, which holds at least `bytes` more each time, until it is refused.
fn hoard(what: &str, bytes: u64, take: impl Fn(&Device) -> nix::Result<()>) {
    let (log, cell) = (Log::new(), Cell::default());
    let inmate = cell.start_resident(|| {
        let (device, free) = (Device::open(), || sysinfo().unwrap().ram_unused());
        let (before, mut held) = (free(), 0);
        let refusal = loop {
            match take(&device) {
                Ok(()) if held <= LIMIT => held += bytes,
                other => break other,
            }
        };
        let taken = before.saturating_sub(free());
        println!(
            "{what}: {} MiB held, {} MiB less free",
            held / MIB,
            taken / MIB
        );
        assert_eq!(refusal, Err(Errno::ENOMEM));
        // The margin is for the debug kernel's own records, and for free pages that CPUs keep.
        assert!(held > LIMIT / 4 && taken < LIMIT + 32 * MIB);
    });
    inmate.join();
    log.assert_quiet();
}

#[test]
fn hoarding_ends_in_enomem_at_the_cgroups_limit() {
    let others = Named::new(ATOMIK_MAX_NAMED_CONTEXTS, 0o666);
    hoard("private tables", MIB, |device| {
        device.create(65536).map(drop)
    });
    hoard("named tables", 4 * MIB, |device| {
        let args = creation(&unique_name(), 1 << 18, 0o600);
        device.destroy(device.open_named(args)?)
    });
    // The kernel's own allocation of a descriptor would kill at the limit, so these stop short.
    let headroom = |device: &Device| device.destroy(device.create(65536)?);
    hoard("lanes on another's table", MIB / 2, |device| {
        headroom(device)?;
        let id = Id(device, device.open_existing(&others.name, true)?);
        let range = id.range(0, 32768);
        device.open_range(ATOMIK_IOC_OPEN_LANE, range).map(forget)
    });
    hoard("boards", 5 * MIB / 2, |device| {
        let id = Id(device, device.create(65536)?);
        headroom(device)?;
        let view = device.open_range(ATOMIK_IOC_OPEN_VIEW, id.range(0, 1))?;
        headroom(device).map(|()| forget(view))
    });
    hoard("open files", 40 * (10 << 10), |device| {
        headroom(device).map(|()| (0..40).for_each(|_| forget(Device::open())))
    });
}

#[test]
fn at_the_limit_each_call_works_or_fails_and_nobody_is_killed() {
    let (log, cell) = (Log::new(), Cell::default());
    let inmate = cell.start_resident(|| {
        pin(0);
        let devices: Vec<_> = (0..8).map(|_| Device::open()).collect();
        let (id, mut refusals) = (Id(&devices[0], devices[0].create(65536).unwrap()), 0);
        for (device, size) in devices.iter().zip([65536, 4096, 256, 16, 1, 1, 1]) {
            while device.create(size).is_ok() {}
        }
        // There is no room for a shard either, and an ACCUM does without.
        for _ in 0..21 {
            id.0.accum(id.1, 0, 5).unwrap();
            refusals += u32::from(devices[7].create(1) == Err(Errno::ENOMEM));
        }
        let outcome = (id.0.read(id.1, 0), id.0.stat(id.1).map(|info| info.shards));
        drop(devices);
        assert_eq!(outcome, (Ok(5), Ok(0)));
        assert!(refusals > 0);
    });
    inmate.join();
    log.assert_quiet();
}

#[test]
fn each_allocation_of_each_call_is_charged() {
    let root = "/sys/kernel/tracing";
    mount(
        Some("trace"),
        root,
        Some("tracefs"),
        MsFlags::empty(),
        None::<&str>,
    )
    .unwrap();
    let set = |file: &str, value: &str| fs::write(format!("{root}/{file}"), value).unwrap();
    set(
        "events/kmem/kmalloc/filter",
        &format!("common_pid == {}", gettid()),
    );
    set("tracing_on", "0");
    set("events/kmem/kmalloc/enable", "1");
    for case in CASES {
        let mut scene = Scene::default();
        set("tracing_on", "1");
        (case.call)(&mut scene).unwrap();
        set("tracing_on", "0");
    }
    let trace = fs::read_to_string(format!("{root}/trace")).unwrap();
    set("events/kmem/kmalloc/enable", "0");
    umount(root).unwrap();
    // Rust allocates only through these; the rest is the kernel's bookkeeping.
    let ours = |line: &&str| line.contains("realloc") || line.contains("[atomik]");
    let (charged, free): (Vec<_>, Vec<_>) =
        (trace.lines().filter(ours)).partition(|line| line.contains("ACCOUNT"));
    println!("{} allocations", charged.len());
    assert!(charged.len() > CASES.len(), "{trace}");
    assert_eq!(free, [""; 0]);
}

#[test]
fn thousands_of_bad_calls_log_nothing() {
    let (log, cell) = (Log::new(), Cell::default());
    let tally = fuzz::run(2, 4000, 1, || cell.enter_as(getuid().as_raw()));
    assert!(tally.refused > 1000, "{tally:?}");
    log.assert_quiet();
}

#[test]
fn memory_that_held_anothers_secret_reads_as_zeros() {
    const SECRET: u64 = 0x5EC2_E75E_C2E7_5EC2;
    const SIZES: [u32; 5] = [1, 33, 500, 4096, 65536];
    let cell = Cell::default();
    for (cpu, size) in (0..online_cpus()).cycle().zip(SIZES) {
        let use_all = |value| {
            pin(cpu);
            let device = Device::open();
            let id = Id(&device, device.create(size).unwrap());
            let (lane, zeros) = (id.lane(0, size).unwrap(), vec![clean(0); size as usize]);
            assert!(lane
                .pages
                .words()
                .iter()
                .all(|word| word.load(Relaxed) == 0));
            assert_eq!(
                (id.snapshot(size, 0), id.changes(size)),
                (Ok(zeros), Ok(vec![]))
            );

            // A batch that ends early in bad memory must bring back nothing of the one before.
            let mut pages = Pages::new(2, MapFlags::MAP_PRIVATE);
            let start = pages.put(PAGE - 16, op(ATOMIK_OP_READ, 0, 0));
            pages.protect(1, ProtFlags::PROT_NONE);
            assert_eq!(device.batch_at(1, 100, start), Err(Errno::EFAULT));
            assert_eq!(pages.words()[PAGE / 8 - 1].load(Relaxed), 0);

            let mut ops = [op(ATOMIK_OP_ACCUM, size - 1, value); 101];
            device.batch(1, &mut ops).unwrap();
            device.batch(1, &mut ops).unwrap();
            assert_eq!(device.read(1, size - 1), Ok(0));
            lane.pages
                .words()
                .iter()
                .for_each(|word| word.store(value, Relaxed));
            id.restore(&vec![clean(value); size as usize]).unwrap();
        };
        Child::fork(|| use_all(SECRET)).join();
        cell.start(|| use_all(1)).join();
    }
}
