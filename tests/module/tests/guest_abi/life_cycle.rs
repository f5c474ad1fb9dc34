//! Loading and unloading, and what memory is charged to.

use atomik::{Atomik, Error, NewTable, Until};
use atomik_testkit::{
    command::{shell, succeeds},
    eventually,
    process::{as_user, pin, Child},
    raw::{creation, Device},
};
use nix::{errno::Errno::*, sys::signal::Signal};
use std::fs;

fn unload() -> bool {
    shell("rmmod atomik").status == 0
}

fn load(parameters: &str) {
    succeeds(&format!(
        "insmod \"$ATOMIK_MODULE\" {parameters} && chgrp atomik /dev/atomik"
    ));
}

fn remove_all_tables() {
    let atomik = Atomik::open().unwrap();
    atomik
        .list()
        .unwrap()
        .iter()
        .for_each(|table| atomik.remove(&table.name).unwrap());
}

#[test]
fn whatever_leads_into_the_module_keeps_it_loaded() {
    remove_all_tables();
    let table = || Atomik::open().unwrap().table(1).unwrap();
    let holders: [fn(atomik::Table) -> Box<dyn Send>; 4] = [
        |table| Box::new(table),
        |table| Box::new(table.watch(..).unwrap()),
        |table| Box::new(table.lane(..).unwrap()),
        |table| Box::new(table.view(..).unwrap()),
    ];
    for holder in holders {
        let _held = holder(table());
        assert!(!unload());
    }
    Atomik::open()
        .unwrap()
        .create("keeps-it", &NewTable::new(1))
        .unwrap();
    assert!(!unload());
    remove_all_tables();
    assert!(unload());
    assert!(matches!(Atomik::open(), Err(Error::NoModule)));
    assert!(!fs::exists("/sys/class/atomik").unwrap());
    load("");
}

#[test]
fn the_quota_is_for_each_user_and_comes_from_the_parameters() {
    remove_all_tables();
    assert!(unload());
    load("quota_tables=2 quota_contexts=100");
    for uid in [1001, 1002] {
        as_user(uid, &[], || {
            let device = Device::open();
            let create = |name, contexts| {
                device
                    .open_named(creation(&format!("{name}{uid}"), contexts, 0o600))
                    .map(drop)
            };
            assert_eq!(
                [create("a", 60), create("b", 41), create("b", 39)],
                [Ok(()), Err(EDQUOT), Ok(())]
            );
            assert_eq!(create("c", 1), Err(EDQUOT));
            device.remove(&format!("a{uid}")).unwrap();
            assert_eq!(create("c", 61), Ok(()));
        });
    }
    remove_all_tables();
    assert!(unload());
    load("");
}

#[test]
fn shards_have_a_quota_past_which_writes_do_without() {
    remove_all_tables();
    assert!(unload());
    load("quota_shard_contexts=100");
    for uid in [1001, 1002] {
        as_user(uid, &[], || {
            let device = Device::open();
            let shards_after_two_writes = |name: &str, contexts| {
                let name = format!("{name}{uid}");
                let id = device.open_named(creation(&name, contexts, 0o600)).unwrap();
                for cpu in [0, 1] {
                    pin(cpu);
                    device.accum(id, 0, 1 << cpu).unwrap();
                }
                assert_eq!(device.read(id, 0), Ok(3));
                device.stat(id).unwrap().shards
            };
            assert_eq!(shards_after_two_writes("a", 30), 2);
            assert_eq!(shards_after_two_writes("b", 30), 1);
            assert_eq!(shards_after_two_writes("c", 11), 0);
            device.remove(&format!("a{uid}")).unwrap();
            device.destroy(1).unwrap();
            assert_eq!(shards_after_two_writes("d", 35), 2);
        });
    }
    remove_all_tables();
    assert!(unload());
    load("");
}

#[test]
fn tables_shards_and_lanes_are_charged_to_the_callers_cgroup() {
    const GROUP: &str = "/sys/fs/cgroup/charged";
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
    fs::create_dir(GROUP).unwrap();
    Child::fork(|| {
        fs::write(format!("{GROUP}/cgroup.procs"), "0").unwrap();
        let mib = || {
            fs::read_to_string(format!("{GROUP}/memory.current"))
                .unwrap()
                .trim()
                .parse::<u64>()
                .unwrap()
                >> 20
        };
        let atomik = Atomik::open().unwrap();
        let table = atomik.create("charged", &NewTable::new(1 << 20)).unwrap();
        atomik.remove("charged").unwrap();
        assert!(mib() >= 16);
        table.accum(0, 1).unwrap();
        assert!(mib() >= 16 + 4 + 8);
        let lane = table.lane(..).unwrap();
        assert!(mib() >= 16 + 4 + 8 + 16);
        drop((lane, table));
        eventually(|| mib() < 4);
    })
    .join();
    fs::remove_dir(GROUP).unwrap();
}

#[test]
fn a_waiter_that_is_stopped_or_killed_holds_up_nobody() {
    let table = Atomik::open().unwrap().table(1).unwrap();
    let waiters = || table.info().unwrap().waiters;
    let [stopped, killed] = [0, 1]
        .map(|_| Child::fork(|| assert_eq!(table.wait(0, Until::equals(7), None).unwrap(), 7)));
    eventually(|| waiters() == 2);
    drop(killed);
    stopped.stop();
    table.accum(0, 7).unwrap();
    assert_eq!((table.read(0).unwrap(), waiters()), (7, 0));
    stopped.signal(Signal::SIGCONT);
    stopped.join();
}
