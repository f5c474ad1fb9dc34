//! Memory fingerprints and live digests in the module, through the library and the command.

use atomik::{Atomik, Error};
use atomik_detect_tests::{backend::Named, backend_tests, row, Folder};
use atomik_testkit::{process::Child, unique_name};
use nix::{sys::signal, unistd::Pid};

backend_tests!(Atomik::open().unwrap());

#[test]
fn a_dropped_fingerprint_frees_its_id() {
    let atomik = Atomik::open().unwrap();
    let take = || atomik.fingerprint(b"constant");
    let mut held: Vec<_> = (0..1024).map(|_| take().unwrap()).collect();
    assert!(matches!(take(), Err(Error::TooManyFingerprints)));
    held.pop();
    take().unwrap();
}

#[test]
fn children_write_through_their_parents_handle() {
    let atomik = Atomik::open().unwrap();
    let named = Named::new(&atomik);
    let mut writer = named.writer();
    let mut insert = |part: u64| {
        (part * 500..(part + 1) * 500).for_each(|key| writer.insert(&row(key, 0)).unwrap());
    };
    let children: Vec<_> = (1..5).map(|part| Child::fork(|| insert(part))).collect();
    insert(0);
    children.into_iter().for_each(Child::join);
    assert_eq!(named.read(), Named::digest(2500));
}

#[test]
fn killed_writers_leave_the_digest_exact_and_fast() {
    let atomik = Atomik::open().unwrap();
    let named = Named::new(&atomik);
    for key in 0..30 {
        let child = Child::fork(|| {
            let mut writer = named.writer();
            writer.insert(&row(key, 0)).unwrap();
            signal::kill(Pid::this(), signal::SIGKILL).unwrap();
        });
        child.wait();
    }
    let mut writer = named.writer();
    assert!(named.is_accum_only(|| writer.insert(&row(30, 0)).unwrap()));
    assert_eq!(named.read(), Named::digest(31));
}

#[test]
fn the_command_and_the_library_share_a_table() {
    let (atomik, folder) = (Atomik::open().unwrap(), Folder::default());
    let named = Named::new(&atomik);
    let name = &named.name;
    folder.write("rows", "id,value\n1,0\n2,0\n3,0\n");
    let digest = format!("atomik digest --key id rows --table {name}");
    let compare = format!("atomik compare file table:{name}");
    let twice = format!("atomik digest --key id rows -o file && {digest} && {digest} && {compare}");
    folder.says(&twice, 0, "the digests are equal");
    let mut writer = named.writer();
    writer.remove(&row(1, 0)).unwrap();
    writer.replace(&row(2, 0), &row(2, 5)).unwrap();
    writer.insert(&row(4, 0)).unwrap();
    let expected = "removed 1\nchanged 2\nadded 4\n";
    assert_eq!(folder.output(&compare, 1), expected);
    assert_eq!(
        folder.output(&format!("atomik compare rows table:{name}"), 1),
        expected
    );
    folder.write("rows", "id,value\n1,0\n1,0\n");
    folder.says(&digest, 2, "same key");
    folder.says(&format!("{digest} --capacity 500"), 2, "takes 16384");
    assert_eq!(folder.output(&compare, 1), expected);
}

#[test]
fn the_command_creates_a_table_and_leaves_others_alone() {
    let (name, folder) = (unique_name(), Folder::default());
    folder.write("rows", "id\n1\n");
    let digest = format!("atomik digest --key id rows --table {name}");
    let compare = format!("atomik compare table:{name} table:{name}");
    folder.says(&compare, 2, "there is no table");
    folder.says(&format!("{digest} --capacity 32001"), 2, "write a file");
    let create = format!("{digest} && {compare} && atomik remove {name} && atomik create {name}");
    folder.output(&create, 0);
    folder.says(&digest, 2, "it has 256 contexts");
    folder.output(&format!("atomik load {name} 0 1"), 0);
    folder.says(&digest, 2, "does not hold a digest");
    folder.says(&compare, 2, "does not hold a digest");
    let state = folder.output(&format!("atomik read {name} 0 && atomik remove {name}"), 0);
    assert_eq!(state, "0x0000000000000001\n");
}
