//! Every command, with ATOMIK_SOCKET and no module.

mod commands;

use commands::{hex, Session};

fn environment() -> String {
    let socket = atomik_testkit::daemon::in_process();
    format!("export ATOMIK_SOCKET={socket:?}")
}

#[test]
fn list_info_sync_and_digests() {
    let s = Session::new();
    s.run("atomik list | grep -E \"^$T +4 +0600\"; atomik sync; atomik sync $T");
    assert_eq!(s.json("atomik info --json")["quota_tables"], 1024);
    s.fails("atomik sync $T.2", 2, "there is no table");
    s.fails("ATOMIK_SOCKET= atomik sync", 2, "set ATOMIK_SOCKET");
    s.run(r"printf 'id,v\n1,a\n' >rows; atomik digest --key id rows --table $T.2");
    let compared = s.outcome(
        "echo 2,b >>rows; atomik digest --key id rows -o new; atomik compare table:$T.2 new",
    );
    assert_eq!(
        (compared.status, compared.stdout.as_str()),
        (1, "added 2\n")
    );
}

#[test]
fn save_all_and_restore_all_move_tables_between_daemons() {
    let s = Session::new();
    let own = "export ATOMIK_SOCKET=$PWD/socket; atomikd --in-process 2>log & trap 'kill $!' EXIT
        until atomik list 2>/dev/null; do sleep 0.02; done";
    let moved = "atomik create t; atomik load t 1 7; atomik save-all --remove saved; atomik list
        atomik restore-all saved; atomik read t 1";
    assert_eq!(s.run(&format!("{own}; {moved}")), hex(&[7]));
}
