//! SUBSCRIBE.

use atomik::{Access, Batch};
use atomik_daemon_tests::{
    client::{hex, Client},
    daemon::Daemon,
};
use atomik_testkit::{command::succeeds, eventually};
use std::collections::HashMap;

fn follow(follower: &mut Client, states: &mut HashMap<u32, u64>) {
    let reply = follower.reply().unwrap();
    let pairs = reply
        .strip_prefix("message t changed ")
        .expect(&reply)
        .split(' ');
    for (addr, state) in pairs.map(|pair| pair.split_once("=0x").unwrap()) {
        states.insert(
            addr.parse().unwrap(),
            u64::from_str_radix(state, 16).unwrap(),
        );
    }
}

#[test]
fn it_gives_all_then_each_change_then_the_end() {
    let daemon = Daemon::in_process(&["--banks", "2"]);
    let (mut client, mut follower) = (daemon.client(), daemon.client());
    client.ok("CREATE t\nCREATE u\nACCUM t 3 0xff\nACCUM t 4 1\nACCUM t 4 1");
    follower.refused("SUBSCRIBE t nothing", "ERR there is no table");
    assert_eq!(follower.call("SUBSCRIBE t"), "subscribe t 1");
    assert_eq!(
        follower.reply().unwrap(),
        format!("message t all 3={}", hex(0xFF))
    );
    assert_eq!(follower.call("SUBSCRIBE u"), "subscribe u 2");
    assert_eq!(follower.reply().unwrap(), "message u all");
    client.call("MULTI\nACCUM t 3 0xff\nLOAD t 9 7\nEXEC");
    assert_eq!(
        follower.reply().unwrap(),
        format!("message t changed 3={} 9={}", hex(0), hex(7))
    );
    assert_eq!(follower.call("PING"), "pong ");
    follower.refused("READ t 0", "ERR this connection has subscriptions");
    client.ok("REMOVE t");
    assert!(follower
        .reply()
        .unwrap()
        .starts_with("message t error the table was removed"));
    assert_eq!(follower.call("UNSUBSCRIBE"), "unsubscribe t 1");
    assert_eq!(follower.reply().unwrap(), "unsubscribe u 0");
    client.ok("ACCUM u 0 1");
    assert_eq!(follower.call("READ u 0"), hex(1));
}

#[test]
fn a_slow_follower_gets_whole_batches_and_the_last_states() {
    const LAST: u64 = 300;
    let daemon = Daemon::in_process(&[]);
    daemon.client().ok("CREATE t CONTEXTS 4096");
    let table = daemon.connect().open_table("t", Access::ReadWrite).unwrap();
    let (mut follower, mut states) = (daemon.client(), HashMap::new());
    follower.call("SUBSCRIBE t");
    follower.reply();
    for state in 1..=LAST {
        let mut batch = Batch::new();
        (0..4096).for_each(|addr| _ = batch.accum(addr, state ^ (state - 1)));
        table.apply(&batch).unwrap();
    }
    let mut messages = 0;
    while states.get(&0) != Some(&LAST) {
        follow(&mut follower, &mut states);
        assert!(states.len() == 4096 && states.values().all(|state| *state == states[&0]));
        messages += 1;
    }
    assert!(messages < 20, "{messages}");
    table.lane(..1).unwrap().accum(0, LAST).unwrap();
    follow(&mut follower, &mut states);
    assert_eq!(states[&0], 0);
    drop(follower);
    eventually(|| table.info().unwrap().waiters == 0);
}

#[test]
fn redis_py_follows_a_table_in_both_versions_of_the_protocol() {
    let daemon = Daemon::in_process(&[]);
    daemon.client().ok("CREATE t");
    let script = r#"
import os, redis
for protocol in 2, 3:
    client = redis.Redis(unix_socket_path=os.environ["ATOMIK_SOCKET"], protocol=protocol)
    follower = client.pubsub(ignore_subscribe_messages=True)
    follower.subscribe("t")
    messages = follower.listen()
    print(next(messages)["data"].decode())
    client.execute_command("ACCUM", "t", 1, protocol)
    print(next(messages)["data"].decode())
"#;
    let output = succeeds(&daemon.shell(&format!("timeout 100 python3 -c '{script}'")));
    assert_eq!(
        output.trim(),
        format!(
            "all\nchanged 1={0}\nall 1={0}\nchanged 1={1}",
            hex(2),
            hex(1)
        )
    );
}
