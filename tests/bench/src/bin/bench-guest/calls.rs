//! What each kind of call costs.

use crate::baselines::{null_ioctl, BpfArray};
use atomik::{Atomik, Batch, NewTable};
use atomik_testkit::{
    bench::{at_least, at_most, time, Rounds},
    process::online_cpus,
    raw::{op, Device},
    uapi::*,
    unique_name,
};
use std::hint::black_box;

const CALLS: u32 = 500;

/// READ's time. The write keeps the shard in use.
pub fn read(device: &Device, id: u32) -> f64 {
    device.accum(id, 0, 1).unwrap();
    time(CALLS, || _ = black_box(device.read(id, 0).unwrap()))
}

fn single() {
    println!("Single calls:");
    let device = Device::open();
    let (id, watched) = (device.create(256).unwrap(), device.create(256).unwrap());
    // The first write fires this watch, and nobody arms it again.
    let range = atomik_range_args {
        table_id: watched,
        first: 0,
        count: 256,
        flags: 0,
    };
    let _watch = device.open_range(ATOMIK_IOC_OPEN_WATCH, range).unwrap();
    // A lane keeps this table's READs under its lock, as another CPU's shard would.
    let shared = device.create(256).unwrap();
    let range = atomik_range_args {
        table_id: shared,
        first: 1,
        count: 1,
        ..range
    };
    let _lane = device.open_range(ATOMIK_IOC_OPEN_LANE, range).unwrap();
    let accum = |id| time(CALLS, || device.accum(id, 0, black_box(0xFF)).unwrap());
    let table = Atomik::open().unwrap().table(256).unwrap();
    let (lane, addr) = (table.lane(..).unwrap(), black_box(0));
    let rounds = Rounds::run(
        400,
        [
            ("null ioctl", &mut null_ioctl(CALLS)),
            ("ACCUM", &mut || accum(id)),
            ("ACCUM on a table whose watch has fired", &mut || {
                accum(watched)
            }),
            ("READ, one shard in use", &mut || read(&device, id)),
            ("lane ACCUM", &mut || {
                time(CALLS * 100, || lane.accum(addr, 0xFF).unwrap())
            }),
            ("READ under the table's lock", &mut || read(&device, shared)),
            ("LOAD", &mut || {
                time(CALLS, || device.load(id, 1, 1).unwrap())
            }),
            ("SWAP", &mut || {
                time(CALLS, || _ = device.swap(id, 1, 0).unwrap())
            }),
        ],
    );
    at_most("ACCUM against a null ioctl", rounds.ratio(1, 0), 1.4);
    at_most(
        "READ with one shard against a null ioctl",
        rounds.ratio(3, 0),
        1.5,
    );
    at_most(
        "READ under the table's lock against a null ioctl",
        rounds.ratio(5, 0),
        2.0,
    );
    at_most(
        "ACCUM once nobody watches against never watched",
        rounds.ratio(2, 1),
        1.05,
    );
    at_least(
        "lane ACCUM against the ACCUM ioctl",
        rounds.ratio(1, 4),
        50.0,
    );
}

fn batches() {
    println!("Batches of 4096, per operation:");
    let device = Device::open();
    let (id, other) = (device.create(4096).unwrap(), device.create(4096).unwrap());
    let mut accums: Vec<_> = (0..4096)
        .map(|n| op(ATOMIK_OP_ACCUM, n, u64::from(n) + 1))
        .collect();
    let mut mixed: Vec<_> = (0..4096)
        .map(|n| op(ATOMIK_OP_ACCUM + n % 2, n, 1))
        .collect();
    let array = BpfArray::new(4096, online_cpus());
    let rounds = Rounds::run(
        300,
        [
            ("null ioctl", &mut null_ioctl(CALLS)),
            ("BPF per-CPU array update", &mut || {
                time(1, || array.update_all()) / 4096.0
            }),
            ("ACCUM", &mut || {
                time(16, || device.batch(id, &mut accums).unwrap()) / 4096.0
            }),
            ("ACCUM and READ in turn", &mut || {
                time(2, || device.batch(other, &mut mixed).unwrap()) / 4096.0
            }),
        ],
    );
    at_least(
        "one op of a 4096-ACCUM batch against a null ioctl",
        rounds.ratio(0, 2),
        40.0,
    );
    at_least(
        "one op of that batch against a BPF batch element",
        rounds.ratio(1, 2),
        60.0,
    );
}

/// Makes 10 changes spread over a table, and times the reading of them.
fn ten_changes(contexts: u32) -> impl FnMut() -> f64 {
    let (atomik, name) = (Atomik::open().unwrap(), unique_name());
    let table = atomik.create(&name, &NewTable::new(contexts)).unwrap();
    atomik.remove(&name).unwrap();
    let (mut epoch, mut batch) = (table.snapshot().unwrap().epoch(), Batch::new());
    for n in 0..10 {
        batch.accum(contexts / 10 * n, 1);
    }
    move || {
        let once = |_| {
            table.apply(&batch).unwrap();
            time(1, || {
                let changes = table.changes_since(epoch, 64).unwrap();
                assert_eq!(changes.len(), 10);
                epoch = changes.epoch();
            })
        };
        (0..20).map(once).sum::<f64>() / 20.0
    }
}

pub fn run() {
    single();
    batches();
    println!("Reading 10 changes:");
    let rounds = Rounds::run(
        200,
        [
            ("of 2^10 contexts", &mut ten_changes(1 << 10)),
            ("of 2^20 contexts", &mut ten_changes(1 << 20)),
        ],
    );
    at_most(
        "10 changes of 2^20 contexts against 10 of 2^10",
        rounds.ratio(1, 0),
        3.0,
    );
}
