//! `--as-peer`, on the module and without it, in both protocols. It takes root to be other users.

use atomik::{Access, Atomik, Error, NewTable, Until};
use atomik_daemon_tests::{client::hex, daemon::Daemon, loss};
use atomik_testkit::{
    command::fails,
    process::{become_user, Child},
    unique_name,
};
use std::process::Command;

const OPTIONS: [&str; 3] = ["--as-peer", "--socket-mode", "0666"];

/// None of these users may open the device.
fn as_user(uid: u32, groups: &[u32], f: impl FnOnce()) {
    Child::fork(|| {
        become_user(uid, groups);
        assert!(matches!(Atomik::open(), Err(Error::DeviceDenied)));
        f();
    })
    .join();
}

fn each_user_has_its_own_rights(daemon: &Daemon) {
    let (name, other) = (&unique_name(), &unique_name());
    as_user(1001, &[77], || {
        let (atomik, new) = (daemon.connect(), NewTable::new(4).mode(0o640));
        for given in [new.clone().owner(1002), new.clone().group(78)] {
            assert!(matches!(
                atomik.create(name, &given),
                Err(Error::CannotAssign)
            ));
        }
        let table = atomik.create(name, &new.group(77)).unwrap();
        table.lane(..).unwrap().accum(0, 5).unwrap();
        daemon
            .client()
            .refused(&format!("CREATE {other} GROUP 78"), "NOPERM");
        daemon.client().ok(&format!(
            "CREATE {other} MODE 0666\nACCUM {other} 0 1 ID me 1"
        ));
    });
    for (uid, groups, may_read) in [(1002, &[77][..], true), (1003, &[], false)] {
        as_user(uid, groups, || {
            let (atomik, mut client) = (daemon.connect(), daemon.client());
            assert!(matches!(
                atomik.open_table(name, Access::ReadWrite),
                Err(Error::Denied(_))
            ));
            assert!(matches!(
                atomik.open_or_create(name, &NewTable::new(4)),
                Err(Error::Denied(_))
            ));
            assert!(matches!(atomik.remove(name), Err(Error::NotOwner(_))));
            let table = atomik.open_table(name, Access::ReadOnly);
            assert_eq!(table.is_ok(), may_read);
            if let Ok(table) = table {
                assert_eq!(table.wait(0, Until::equals(5), None).unwrap(), 5);
                assert!(matches!(table.lane(..), Err(Error::ReadOnly)));
            }
            let listed = atomik
                .list()
                .unwrap()
                .into_iter()
                .find(|t| t.name == *name)
                .unwrap();
            assert_eq!(
                (listed.uid, listed.gid, listed.memory_bytes > 0),
                (1001, 77, may_read)
            );
            for request in [format!("READ {name} 0"), format!("WAIT {name} 0 EQUALS 5")] {
                assert_eq!(client.call(&request) == hex(5), may_read);
            }
            for request in ["ACCUM % 0 1", "MULTI\nSWAP % 0\nEXEC", "REMOVE %"] {
                client.refused(&request.replace('%', name), "NOPERM");
            }
            // Another user's word is not this one's.
            client.ok(&format!("ACCUM {other} 0 {} ID me 1", 1 << (uid - 1001)));
        });
    }
    assert_eq!(daemon.client().call(&format!("READ {other} 0")), hex(7));
    as_user(1001, &[], || daemon.client().ok(&format!("REMOVE {name}")));
    daemon.connect().remove(other).unwrap();
}

fn each_user_has_a_quota(daemon: &Daemon) {
    let (name, most) = (
        unique_name(),
        daemon.connect().info().unwrap().quota_tables.unwrap(),
    );
    let all = |verb: &str| {
        (0..most)
            .map(|n| verb.replace('%', &format!("{name}-{n}")))
            .collect::<String>()
    };
    as_user(1001, &[], || {
        daemon.client().ok(&all("CREATE % CONTEXTS 1\n"));
        let more = daemon.connect().create(&name, &NewTable::new(1));
        assert!(matches!(more, Err(Error::Quota)));
    });
    as_user(1002, &[], || {
        daemon.client().ok(&format!("CREATE {name}\nREMOVE {name}"))
    });
    daemon.client().ok(&all("REMOVE %\n"));
}

#[test]
fn in_process() {
    let daemon = Daemon::in_process(&OPTIONS);
    each_user_has_its_own_rights(&daemon);
    each_user_has_a_quota(&daemon);
}

#[test]
fn on_the_module() {
    let daemon = Daemon::start(Command::new("atomikd").args(OPTIONS));
    each_user_has_its_own_rights(&daemon);
    each_user_has_a_quota(&daemon);
    let weak = "setpriv --reuid 901 --regid 900 --clear-groups atomikd --as-peer --socket /tmp/s";
    fails(weak, 2, "CAP_CHOWN");
}

#[test]
fn a_lane_is_the_modules_own_until_the_daemon_goes() {
    let (daemon, name) = (Daemon::start(&mut Command::new("atomikd")), unique_name());
    let private = daemon.connect().table(1).unwrap();
    let lane = private.lane(..).unwrap();
    assert!(std::fs::read_to_string("/proc/self/maps")
        .unwrap()
        .contains("[atomik-lane]"));
    drop((lane, private));
    loss::everything_fails(daemon, &name);
    let atomik = Atomik::open().unwrap();
    assert_eq!(
        atomik
            .open_table(&name, Access::ReadOnly)
            .unwrap()
            .read(1)
            .unwrap(),
        1
    );
    atomik.remove(&name).unwrap();
}
