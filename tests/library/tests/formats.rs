//! Snapshot and patch files.

use atomik::{Context, Error, Patch, Snapshot};
use std::{
    fs,
    os::unix::fs::{symlink, PermissionsExt},
};
use xxhash_rust::xxh3::xxh3_64;

const SNAPSHOT: &[u8] = include_bytes!("../../samples/snapshot-v1.bin");
const PATCH: &[u8] = include_bytes!("../../samples/patch-v1.bin");

fn refusal<T: std::fmt::Debug>(result: atomik::Result<T>) -> String {
    match result {
        Err(Error::BadData(reason)) => reason,
        other => panic!("{other:?}"),
    }
}

/// `sample` with one byte replaced, and a checksum that fits.
fn forged(sample: &[u8], offset: usize, byte: u8) -> Vec<u8> {
    let mut bytes = sample[..sample.len() - 8].to_vec();
    bytes[offset] = byte;
    bytes.extend(xxh3_64(&bytes).to_le_bytes());
    bytes
}

#[test]
fn the_samples_open_whole() {
    let snapshot = Snapshot::from_bytes(SNAPSHOT).unwrap();
    let contexts = [(0xDEAD_BEEF, 0xFF), (0, 0), (1000, 50), (u64::MAX, 0)];
    assert!(snapshot
        .iter()
        .eq(contexts.map(|(reference, accumulator)| Context {
            reference,
            accumulator
        })));
    assert_eq!(
        (snapshot.permissions(), snapshot.is_replicated()),
        ((0o640, 1000, 100), false)
    );
    assert_eq!(
        (snapshot.instance(), snapshot.epoch().0),
        (0x1122_3344_5566_7788, 5)
    );
    assert_eq!(snapshot.to_bytes(), SNAPSHOT);

    let patch = Patch::from_bytes(PATCH).unwrap();
    assert_eq!(patch.to_bytes(), PATCH);
    let table = atomik::Atomik::in_process().table(4).unwrap();
    table.restore(&snapshot).unwrap();
    table.apply_patch(&patch).unwrap();
    assert!(table
        .snapshot()
        .unwrap()
        .iter()
        .map(Context::state)
        .eq([0xDEAD_BE10, 7, 986, 0]));
}

#[test]
fn every_cut_and_every_flipped_bit_is_refused() {
    let check = |sample: &[u8], parse: fn(&[u8]) -> String| {
        (1..sample.len()).for_each(|len| assert!(parse(&sample[..len]).contains("cut short")));
        assert!(parse(&[sample, &[0]].concat()).contains("after its end"));
        for bit in 0..sample.len() * 8 {
            let mut bytes = sample.to_vec();
            bytes[bit / 8] ^= 1 << (bit % 8);
            assert!(parse(&bytes).contains("damaged"));
        }
    };
    check(SNAPSHOT, |bytes| refusal(Snapshot::from_bytes(bytes)));
    check(PATCH, |bytes| refusal(Patch::from_bytes(bytes)));
}

#[test]
fn other_kinds_later_versions_and_nonsense_are_told_apart() {
    assert!(refusal(Snapshot::from_bytes(PATCH)).contains("not an atomik snapshot"));
    assert!(refusal(Patch::from_bytes(b"")).contains("not an atomik patch"));
    assert!(refusal(Snapshot::from_bytes(&forged(SNAPSHOT, 8, 2))).contains("of version 2"));
    // The count of contexts, the flags, the mode and the padding.
    for offset in [16, 19, 20, 26, 36] {
        assert!(refusal(Snapshot::from_bytes(&forged(SNAPSHOT, offset, 2))).contains("no sense"));
    }
    // The counts, and the first address: equal to the second, and out of range.
    for (offset, byte) in [(16, 3), (20, 1), (56, 3), (76, 4)] {
        assert!(refusal(Patch::from_bytes(&forged(PATCH, offset, byte))).contains("no sense"));
    }
}

#[test]
fn saving_over_a_file_keeps_its_mode_and_its_links_and_leaves_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let (file, link) = (folder.path().join("file"), folder.path().join("link"));
    fs::write(&file, "old").unwrap();
    fs::set_permissions(&file, PermissionsExt::from_mode(0o640)).unwrap();
    symlink("file", &link).unwrap();
    Snapshot::from_bytes(SNAPSHOT).unwrap().save(&link).unwrap();
    assert_eq!(fs::read(&file).unwrap(), SNAPSHOT);
    assert_eq!(
        fs::metadata(&file).unwrap().permissions().mode() & 0o777,
        0o640
    );
    assert!(link.is_symlink() && fs::read_dir(&folder).unwrap().count() == 2);
}
