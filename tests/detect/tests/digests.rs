//! Digests in the library: what they name, how much, and their file.

use atomik::{Digest, Error, Key, Row};
use atomik_detect_tests::{differences, digest_of, row, source, Folder};
use std::fs;
use xxhash_rust::xxh3::xxh3_64;

fn lines(verb: &str, keys: impl Iterator<Item = u64>) -> Vec<String> {
    let mut lines: Vec<_> = keys.map(|key| format!("{verb} {key}")).collect();
    lines.sort();
    lines
}

#[test]
fn half_a_mebibyte_names_2000_changed_rows_among_many() {
    let old = digest_of(2000, 0..300_000, 0);
    assert!(old.to_bytes().len() <= 512 << 10 && old.contexts() * 8 == 512 << 10);
    for value in 1..=50 {
        let (mut new, keys) = (old.clone(), value * 3000..value * 3000 + 2000);
        (keys.clone()).for_each(|key| new.replace(&row(key, 0), &row(key, value)));
        assert_eq!(differences(&old, &new), lines("changed", keys));
    }
}

#[test]
fn added_is_told_from_removed() {
    let (few, many) = (digest_of(2000, 0..50_000, 0), digest_of(2000, 0..54_000, 0));
    assert_eq!(differences(&few, &many), lines("added", 50_000..54_000));
    assert_eq!(differences(&many, &few), lines("removed", 50_000..54_000));
}

#[test]
fn around_its_limit_a_list_is_whole_or_refused_with_a_size_that_does() {
    let (mut whole, mut refused) = (0, 0);
    for count in (300..900).step_by(3) {
        let pair = |capacity| [0, count].map(|value| digest_of(capacity, 0..count, value));
        let [old, new] = pair(250);
        let [old, new] = match old.compare(&new) {
            Err(Error::OverCapacity {
                capacity: 250,
                needed,
            }) => {
                refused += 1;
                pair(needed.unwrap_or(1000))
            }
            _ => {
                whole += 1;
                [old, new]
            }
        };
        assert_eq!(differences(&old, &new), lines("changed", 0..count));
    }
    assert!(whole > 20 && refused > 20, "{whole} and {refused}");
}

#[test]
fn digests_of_two_sizes_have_the_capacity_of_the_smaller() {
    let small = digest_of(250, 0..9000, 0);
    let (near, far) = (digest_of(4000, 1..9001, 0), digest_of(4000, 900..9000, 0));
    assert_eq!(differences(&small, &near), ["removed 0", "added 9000"]);
    assert_eq!(differences(&near, &small), ["added 0", "removed 9000"]);
    let over = far.compare(&small);
    assert!(matches!(
        over,
        Err(Error::OverCapacity { capacity: 250, .. })
    ));
}

#[test]
fn keys_come_back_whole_up_to_40_bytes() {
    for byte in [0, b'k', 0xFF] {
        let mut new = Digest::default();
        (0..100).for_each(|len| new.insert(&Row::new(vec![byte; len])));
        let found = Digest::default().compare(&new).unwrap();
        let found: Vec<&Key> = found.iter().map(|it| it.key()).collect();
        assert_eq!(found.len(), 100);
        for key in (0..100).map(|len| vec![byte; len]) {
            let expected = match key.len() {
                ..=40 => (&key[..], None),
                _ => (&key[..32], Some(xxh3_64(&key))),
            };
            assert!(found.iter().any(|it| (it.bytes(), it.hash()) == expected));
        }
    }
}

#[test]
fn a_row_inserted_twice_does_not_vanish() {
    let (empty, mut twice) = (Digest::default(), digest_of(2000, 0..1, 0));
    twice.insert(&row(0, 0));
    assert!(matches!(empty.compare(&twice), Err(Error::Miscounted)));
}

#[test]
fn the_first_version_of_the_file_is_still_read_and_written() {
    let sample = source("tests/samples/digest-v1.digest");
    let parts = [
        ("1", "bolt", Some("M8")),
        ("2", "nut", None),
        ("3", "washer", Some("")),
    ];
    let mut digest = Digest::new(250).unwrap().keyed_by(&["id"]);
    for (id, name, size) in parts {
        let row = Row::new(id).field("name", name);
        digest.insert(&size.map_or(row.null("size"), |size| row.field("size", size)));
    }
    let long = "a key that is longer than the forty bytes that are kept";
    digest.insert(&Row::new(long).field("name", "é, \"x\"").field("size", "1"));
    assert_eq!(Digest::load(&sample).unwrap(), digest);

    let (folder, rows) = (Folder::default(), source("tests/samples/digest-v1.csv"));
    folder.output(
        &format!("atomik digest --key id --capacity 250 {rows:?} -o new"),
        0,
    );
    assert!(fs::read(folder.path("new")).unwrap() == fs::read(sample).unwrap());
}

#[test]
fn a_damaged_file_is_refused() {
    let bytes = digest_of(250, 0..1000, 0).to_bytes();
    let message = |bytes: &[u8]| Digest::from_bytes(bytes).unwrap_err().to_string();
    for at in (0..40).chain((40..bytes.len()).step_by(499)) {
        let mut flipped = bytes.clone();
        flipped[at] ^= 1;
        assert!(message(&flipped).contains("damaged"), "{at}");
        assert!(message(&bytes[..at]).contains("damaged"), "{at}");
    }
    for (at, expected) in [
        (8, "version 0"),
        (16, "header"),
        (23, "header"),
        (99, "add up"),
    ] {
        let mut resealed = bytes[..bytes.len() - 8].to_vec();
        resealed[at] ^= 1;
        resealed.extend(xxh3_64(&resealed).to_le_bytes());
        assert!(message(&resealed).contains(expected), "{at}");
    }
}
