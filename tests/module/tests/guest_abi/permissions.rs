//! Owners, groups and modes.

use atomik::{Atomik, Error};
use atomik_testkit::{
    process::{as_user, become_user, Child},
    raw::{creation, Device},
    uapi::*,
    unique_name,
};
use nix::errno::Errno::*;
use std::os::unix::fs::MetadataExt;

const OWNER: u32 = 1001;
const OTHER: u32 = 1002;
const TEAM: u32 = 2000;

#[test]
fn the_node_is_a_misc_device_for_its_group_alone() {
    let node = std::fs::metadata("/dev/atomik").unwrap();
    assert_eq!(
        (node.mode(), node.uid(), nix::sys::stat::major(node.rdev())),
        (0o020_660, 0, 10)
    );
    Child::fork(|| {
        become_user(OTHER, &[]);
        assert!(matches!(Atomik::open(), Err(Error::DeviceDenied)));
    })
    .join();
}

#[test]
fn modes_work_as_they_do_for_files() {
    // What the owner, a member of the group and anyone else may do: 0, 1 to read, 2 to write too.
    for (mode, rights) in [
        (0o600, [2, 0, 0]),
        (0o664, [2, 2, 1]),
        (0o046, [0, 1, 2]),
        (0o222, [0, 0, 0]),
    ] {
        let name = &unique_name();
        as_user(OWNER, &[TEAM], || {
            let device = Device::open();
            let id = device
                .open_named(atomik_open_named_args {
                    gid: TEAM,
                    ..creation(name, 1, mode)
                })
                .unwrap();
            device.accum(id, 0, 1).unwrap();
        });
        for ((uid, groups), rights) in [(OWNER, [TEAM]), (OTHER, [TEAM]), (OTHER, [OTHER])]
            .into_iter()
            .zip(rights)
        {
            as_user(uid, &groups, || {
                let (device, allowed) = (Device::open(), |needed| {
                    if rights >= needed {
                        Ok(())
                    } else {
                        Err(EACCES)
                    }
                });
                assert_eq!(device.open_existing(name, false).map(drop), allowed(1));
                assert_eq!(device.open_existing(name, true).map(drop), allowed(2));
                let flags = ATOMIK_NAMED_CREATE | ATOMIK_NAMED_WRITE;
                assert_eq!(
                    device
                        .open_named(atomik_open_named_args {
                            flags,
                            ..creation(name, 1, 0o666)
                        })
                        .map(drop),
                    allowed(2)
                );
                let listed = Atomik::open()
                    .unwrap()
                    .list()
                    .unwrap()
                    .into_iter()
                    .find(|t| &t.name == name)
                    .unwrap();
                assert_eq!((listed.uid, listed.gid, listed.mode), (OWNER, TEAM, mode));
                assert_eq!(listed.counts.accums, u64::from(rights > 0));
            });
        }
        assert!(Device::open().open_existing(name, true).is_ok());
        as_user(OTHER, &[TEAM], || {
            assert_eq!(Device::open().remove(name), Err(EPERM))
        });
        as_user(OWNER, &[], || {
            assert_eq!(Device::open().remove(name), Ok(()))
        });
    }
}

#[test]
fn only_root_gives_a_table_away() {
    let name = &unique_name();
    let create = |uid, gid| {
        Device::open().open_named(atomik_open_named_args {
            uid,
            gid,
            ..creation(name, 1, 0o600)
        })
    };
    as_user(OWNER, &[], || {
        assert_eq!([create(OTHER, OWNER), create(OWNER, TEAM)], [Err(EPERM); 2])
    });
    create(OTHER, TEAM).unwrap();
    as_user(OTHER, &[], || {
        assert!(Device::open().open_existing(name, true).is_ok())
    });
    Device::open().remove(name).unwrap();
}
