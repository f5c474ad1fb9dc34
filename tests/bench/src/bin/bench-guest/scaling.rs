//! What more CPUs cost. This prints `POINT` lines, which the suite compares between two guests.

use crate::{baselines::null_ioctl, calls};
use atomik_testkit::{
    bench::{at_most, time, Rounds},
    process::{online_cpus, pin},
    raw::{op, Device},
    uapi::ATOMIK_OP_ACCUM,
};
use std::fs;

/// What the kernel charges for a table of 65,536 contexts, each written from this CPU.
fn table_bytes() -> u64 {
    const TABLES: u64 = 64;
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    fs::create_dir("/sys/fs/cgroup/bench").unwrap();
    fs::write("/sys/fs/cgroup/bench/cgroup.procs", "0").unwrap();
    let charged = || -> u64 {
        fs::read_to_string("/sys/fs/cgroup/bench/memory.current")
            .unwrap()
            .trim()
            .parse()
            .unwrap()
    };
    let mut ops: Vec<_> = (0..65536)
        .map(|addr| op(ATOMIK_OP_ACCUM, addr, 1))
        .collect();
    let (device, before) = (Device::open(), charged());
    for _ in 0..TABLES {
        let id = device.create(65536).unwrap();
        ops.chunks_mut(4096)
            .for_each(|ops| device.batch(id, ops).unwrap());
        assert_eq!(device.stat(id).unwrap().shards, 1);
    }
    (charged() - before) / TABLES
}

/// Times READ on a table that `shards` CPUs write to.
fn read_with(device: &Device, contexts: u32, shards: usize) -> impl FnMut() -> f64 {
    let (id, mut round) = (device.create(contexts).unwrap(), 0);
    move || {
        // Often enough that no shard is freed as idle.
        if round % 16 == 0 {
            for cpu in (0..shards).rev() {
                pin(cpu);
                device.accum(id, 0, 1).unwrap();
            }
        }
        round += 1;
        let time = time(50, || _ = device.read(id, 0).unwrap());
        assert_eq!(device.stat(id).unwrap().shards as usize, shards);
        time
    }
}

fn by_shards(device: &Device, contexts: u32) {
    const SHARDS: [usize; 6] = [1, 2, 4, 8, 16, 32];
    println!("READ on {contexts} contexts, by shards in use:");
    let (names, mut reads) = (
        SHARDS.map(|n| n.to_string()),
        SHARDS.map(|n| read_with(device, contexts, n)),
    );
    let mut names = names.iter();
    let contenders = reads
        .each_mut()
        .map(|read| (names.next().unwrap().as_str(), read as _));
    let rounds = Rounds::run(150, contenders);
    for (index, shards) in SHARDS.iter().enumerate() {
        println!(
            "POINT\tread-{contexts}\t{shards}\t{:.3}",
            rounds.ratio(index, 0)
        );
    }
    // Linear at worst: n shards take at most n times as long as one.
    let worst = (1..SHARDS.len())
        .map(|n| rounds.ratio(n, 0) / SHARDS[n] as f64)
        .fold(0.0, f64::max);
    at_most(
        &format!("READ of n shards against n READs of one, {contexts} contexts"),
        worst,
        1.0,
    );
}

pub fn run() {
    let (cpus, device) = (online_cpus(), Device::open());
    println!("With {cpus} CPUs present:");
    let id = device.create(256).unwrap();
    let rounds = Rounds::run(
        300,
        [
            ("null ioctl", &mut null_ioctl(500)),
            ("READ, one shard in use", &mut || calls::read(&device, id)),
        ],
    );
    println!("POINT\tone-shard\t{cpus}\t{:.3}", rounds.ratio(1, 0));
    let bytes = table_bytes();
    println!("  a table of 65,536 contexts, written from one CPU: {bytes} bytes");
    println!("POINT\tbytes\t{cpus}\t{bytes}");
    if cpus >= 32 {
        by_shards(&device, 256);
        by_shards(&device, 65536);
    }
}
