//! atomikd on the module, as an unprivileged user.

use atomik::{Access, Atomik, NewTable};
use atomik_daemon_tests::{
    client::hex,
    daemon::{sample, Daemon},
    nats::Nats,
    server::{http, Server},
};
use atomik_testkit::{
    command::{fails, shell},
    eventually,
    process::ATOMIK_GID,
    raw::{ioctl, Device},
    uapi::*,
    unique_name,
};
use std::process::Command;

const UID: u32 = 901;

fn start() -> Daemon {
    let user = format!("--reuid {UID} --regid {ATOMIK_GID} --clear-groups atomikd");
    Daemon::start(Command::new("setpriv").args(user.split(' ')))
}

fn shared(mode: u32) -> NewTable<'static> {
    NewTable::new(8).mode(mode).group(ATOMIK_GID)
}

#[test]
fn clients_have_the_daemons_permissions_even_root() {
    let (atomik, daemon, name) = (Atomik::open().unwrap(), start(), unique_name());
    let mut client = daemon.client();
    for (mode, read, write) in [
        (0o660, true, true),
        (0o640, true, false),
        (0o600, false, false),
    ] {
        let table = atomik.create(&name, &shared(mode)).unwrap();
        for (request, allowed) in [
            (format!("READ {name} 0"), read),
            (format!("ACCUM {name} 0 1"), write),
            (format!("MULTI\nACCUM {name} 0 2\nEXEC"), write),
            (format!("REMOVE {name}"), false),
        ] {
            let reply = client.call(&request);
            assert_eq!(reply.starts_with("-NOPERM"), !allowed, "{request}: {reply}");
        }
        assert_eq!(table.read(0).unwrap(), if write { 3 } else { 0 });
        atomik.remove(&name).unwrap();
    }
    client.ok(&format!("CREATE {name}"));
    let table = atomik.open_table(&name, Access::ReadOnly).unwrap();
    assert_eq!(table.info().unwrap().uid, UID);
    client.ok(&format!("REMOVE {name}"));

    let outsider = "setpriv --reuid 902 --regid 902 --clear-groups";
    let list = daemon.shell(&format!("{outsider} atomik list"));
    fails(&list, 2, "Permission denied");
    fails(&format!("{outsider} atomikd"), 2, "join the atomik group");
}

#[test]
fn it_lets_go_of_waits_and_tables_that_nobody_wants() {
    let (atomik, daemon, name) = (Atomik::open().unwrap(), start(), unique_name());
    let table = atomik.create(&name, &shared(0o660)).unwrap();
    let waiters = |count| eventually(|| table.info().unwrap().waiters == count);
    let mut client = daemon.client();
    let wait = format!("WAIT {name} 0 EQUALS 7");
    client.send(&wait).unwrap();
    waiters(1);
    (0..2).for_each(|_| table.accum(0, 7).unwrap());
    assert_eq!(client.reply(), Some(hex(7)));
    let mut leaving = daemon.client();
    leaving.send(&wait).unwrap();
    waiters(1);
    drop(leaving);
    waiters(0);
    atomik.remove(&name).unwrap();
    eventually(|| table.info().unwrap().handles == 1);
}

#[test]
fn it_serves_more_tables_than_a_descriptor_holds() {
    let (daemon, name) = (start(), unique_name());
    let mut client = daemon.client();
    for (verb, rest) in [("CREATE", " CONTEXTS 1"), ("ACCUM", " 0 1"), ("REMOVE", "")] {
        let requests = (0..300).map(|index| format!("{verb} {name}-{index}{rest}\n"));
        client.send(&requests.collect::<String>()).unwrap();
        (0..300).for_each(|_| assert_eq!(client.reply().unwrap(), "OK"));
    }
}

#[test]
fn the_cli_says_the_same_through_the_socket() {
    let daemon = Daemon::start(&mut Command::new("atomikd"));
    let script = r"exec 2>&1; a() { atomik $@; echo status $?; }; t=same-words
        a create $t --contexts 4 --mode 0640; a load $t 0 1000; a swap $t 0 0 --json; a read $t 4
        printf 'accum 1 5\n\nswap 1' | a batch $t --json; printf '\nexpect 1 0' | a batch $t
        a wait $t 1 --equals 4 --timeout 1ms; a list | grep $t; a remove $t";
    let direct = shell(script).stdout;
    assert!(direct.contains("0x00000000000003e8"), "{direct}");
    assert_eq!(shell(&daemon.shell(script)).stdout, direct);
}

#[test]
fn by_default_it_reports_the_modules_counters_on_loopback() {
    // The guest's ports are its own, and the daemon says when it has this one.
    let address = "http://127.0.0.1:9090/metrics";
    let _daemon = Server::start(&mut Command::new("atomikd"), address);
    let counters = || {
        let (_, page) = http(9090, "GET /metrics");
        [
            "deltas_total",
            "reads_total",
            "swaps_total",
            "change_detected_total",
            r#"fingerprint_checks_total{result="changed"}"#,
            r#"fingerprint_checks_total{result="unchanged"}"#,
        ]
        .map(|series| sample(&page, &format!("atomik_{series}")).unwrap())
    };
    let before = counters();
    let table = Atomik::open().unwrap().table(1).unwrap();
    (0..3).for_each(|_| table.accum(0, 1).unwrap());
    (0..2).for_each(|_| assert_eq!(table.read(0).unwrap(), 1));
    table.swap(0).unwrap();
    let (device, mut bytes) = (Device::open(), vec![0u8; 64]);
    let region = atomik_fp_register_args {
        user_addr: bytes.as_mut_ptr() as u64,
        length: 64,
        ..Default::default()
    };
    let check = atomik_fp_check_args {
        fp_id: ioctl(&device, ATOMIK_IOC_FP_REGISTER, region)
            .unwrap()
            .fp_id,
        ..Default::default()
    };
    for byte in [0, 0, 1] {
        bytes[0] = byte;
        std::hint::black_box(&bytes);
        ioctl(&device, ATOMIK_IOC_FP_CHECK, check).unwrap();
    }
    let after = counters();
    assert_eq!(
        [0, 1, 2, 3, 4, 5].map(|i| after[i] - before[i]),
        [3.0, 2.0, 1.0, 1.0, 1.0, 2.0]
    );
}

#[test]
fn strong_convergence_and_subscriptions_work_on_the_modules_tables() {
    let (nats, name) = (Nats::alone(""), unique_name());
    let table = format!("{name}=8");
    let options = [
        "--nats",
        &nats.urls(),
        "--convergence",
        "strong",
        "--table",
        &table,
    ];
    let nodes = [
        Daemon::start(Command::new("atomikd").args(options)),
        Daemon::in_process(&options),
    ];
    let [mut here, mut there] = nodes.each_ref().map(Daemon::client);
    let read = format!("READ {name} 0");
    for state in 1..=10_u64 {
        here.ok(&format!("ACCUM {name} 0 {}", state ^ (state - 1)));
        assert_eq!(
            [there.call(&read), here.call(&read)],
            [hex(state), hex(state)]
        );
    }
    // A write to the device waits for nothing, and arrives all the same.
    let atomik = Atomik::open().unwrap();
    atomik
        .open_table(&name, Access::ReadWrite)
        .unwrap()
        .accum(0, 10)
        .unwrap();
    assert_eq!(there.call(&format!("WAIT {name} 0 EQUALS 0")), hex(0));
    atomik.remove(&name).unwrap();

    let local = atomik.create(&name, &NewTable::new(8)).unwrap();
    here.call(&format!("SUBSCRIBE {name}"));
    assert_eq!(here.reply().unwrap(), format!("message {name} all"));
    local.accum(2, 1).unwrap();
    assert_eq!(
        here.reply().unwrap(),
        format!("message {name} changed 2={}", hex(1))
    );
    atomik.remove(&name).unwrap();
    assert!(here
        .reply()
        .unwrap()
        .contains("error the table was removed"));
}
