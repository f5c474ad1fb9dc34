//! Every command on the module, and what takes root to set up.

mod commands;

use commands::{hex, Session};
use serde_json::json;

fn environment() -> String {
    "unset ATOMIK_SOCKET".into()
}

#[test]
fn create_list_info_and_remove() {
    let s = Session::new();
    let listed = |name: &str| {
        let tables = s.json("atomik list --json");
        let table = tables
            .as_array()
            .unwrap()
            .iter()
            .find(|table| table["name"] == name)
            .unwrap();
        json!([
            table["contexts"],
            table["mode"],
            table["owner"],
            table["group"]
        ])
    };
    s.run("atomik create $T.2 --mode 660 --group atomik");
    assert_eq!(listed(&s.name), json!([4, "0600", "root", "root"]));
    assert_eq!(
        listed(&format!("{}.2", s.name)),
        json!([256, "0660", "root", "atomik"])
    );
    s.run("atomik list | grep -E \"^$T.2 +256 +0660 +root +atomik\"; atomik info | grep 0.4.0");
    assert_eq!(s.json("atomik info --json")["interface_version"], "0.4.0");
    s.fails("atomik create $T", 2, "already exists");
    s.fails("atomik remove $T; atomik read $T 0", 2, "there is no table");
}

#[test]
fn each_cause_has_its_own_message() {
    let s = Session::new();
    let user = "setpriv --reuid 1001 --regid 1001";
    s.fails(
        "unshare -m sh -c 'mount -t tmpfs none /dev; atomik list'",
        2,
        "sudo modprobe atomik",
    );
    s.fails(
        &format!("{user} --clear-groups atomik list"),
        2,
        "join the atomik group",
    );
    s.fails(
        &format!("{user} --groups 900 atomik read $T 0"),
        2,
        "permission denied on table",
    );
    s.fails(
        &format!("{user} --groups 900 atomik remove $T"),
        2,
        "only the owner",
    );
    s.fails("atomik load $T 0 12x", 2, "is not a number");
    s.fails("atomik load $T 0 -1", 2, "is negative");
    s.fails("atomik read $T 4", 2, "use 0 to 3");
    s.fails(
        "atomik create $T.2 --contexts 1048577",
        2,
        "use 1 to 1048576",
    );
    s.fails("atomik dump $T >/dev/full", 2, "No space left");
}

#[test]
fn a_full_disk_leaves_the_old_file_and_the_accumulators() {
    let s = Session::new();
    s.run("atomik create $T.2 --contexts 1000; mkdir disk; mount -t tmpfs -o size=24k none disk; atomik save $T.2 disk/file; cp disk/file old");
    s.fails(
        "atomik accum $T.2 0 5; atomik save $T.2 disk/file",
        2,
        "No space left",
    );
    s.fails("atomik save $T.2 disk/file --swap", 2, "No space left");
    assert_eq!(
        s.run("cmp old disk/file; ls -A disk; umount disk"),
        "file\n"
    );
    let accumulator = "atomik read $T.2 0 --accumulator";
    assert_eq!(
        s.run(&format!(
            "{accumulator}; atomik save $T.2 new --swap; {accumulator}"
        )),
        hex(&[5, 0])
    );
}
