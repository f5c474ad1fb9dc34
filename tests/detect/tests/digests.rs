//! Digests in the library: what they name, how much, and their file.

use atomik::{Atomik, Digest, Error, Key, LiveDigest, Row};
use atomik_detect_tests::{differences, digest_of, row, source, Folder};
use std::{collections::HashSet, fs};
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

    assert!(digest.to_bytes() == fs::read(&sample).unwrap());

    let (folder, rows) = (Folder::default(), source("tests/samples/digest-v1.csv"));
    let line = format!(
        "atomik digest --key id {rows:?} -o new && atomik compare {sample:?} new && \
         atomik compare --key id {sample:?} {rows:?}"
    );
    folder.says(&line, 0, "the rows are equal");
}

#[test]
fn the_second_version_of_the_file_is_still_read_and_written() {
    let (folder, sample) = (Folder::default(), source("tests/samples/digest-v2.digest"));
    let rows = source("tests/samples/digest-v1.csv");
    let digest = "atomik digest --key id --capacity 250 --key-bytes 60";
    folder.output(&format!("{digest} {rows:?} -o - | cmp - {sample:?}"), 0);
    let removed = folder.output(
        &format!("echo id,name,size | atomik compare {sample:?} -"),
        1,
    );
    assert!(removed.ends_with("removed a key that is longer than the forty bytes that are kept\n"));
    let first = Digest::load(source("tests/samples/digest-v1.digest")).unwrap();
    assert_eq!(Digest::load(sample).unwrap(), first);
}

#[test]
fn a_long_key_comes_back_whole_if_both_have_room_for_it() {
    let keys: Vec<_> = (0..200).map(|len| vec![len as u8; len]).collect();
    let digest = |capacity, room, fields| {
        let mut digest = Digest::with_key_bytes(capacity, room).unwrap();
        digest.insert_hashed(
            keys.iter()
                .map(|key| (&key[..], fields * (key.len() as u64 % 2))),
        );
        Digest::from_bytes(&digest.to_bytes()).unwrap()
    };
    for room in [40, 41, 99, 300] {
        let rows = digest(250, room, 1)
            .unmatched(&digest(1000, 150, 2))
            .unwrap();
        let mut lengths: Vec<_> = (rows.iter().filter(|row| row.in_newer))
            .filter_map(|row| {
                row.whole_key
                    .as_ref()
                    .filter(|key| **key == keys[key.len()])
            })
            .map(Vec::len)
            .collect();
        lengths.sort();
        assert_eq!(
            (rows.len(), lengths),
            (200, (1..=room.min(150)).step_by(2).collect())
        );
    }
}

#[test]
fn a_table_keeps_the_start_of_the_notes_and_knows_when_they_are_stale() {
    let mut digest = digest_of(250, 0..10, 0);
    let table = Atomik::in_process().table(digest.contexts()).unwrap();
    let notes: Vec<_> = (0..=255).collect();
    digest.set_notes(notes.clone()).unwrap();
    table.set_digest(&digest).unwrap();
    let mut live = LiveDigest::new(table).unwrap();
    let read = |live: &LiveDigest| {
        let digest = live.table().digest().unwrap();
        (digest.notes().to_vec(), digest.notes_are_current())
    };
    assert_eq!(read(&live), (notes[..216].to_vec(), true));
    live.insert(&row(10, 0)).unwrap();
    assert_eq!(read(&live), (notes[..216].to_vec(), false));
    live.table().set_digest(&digest_of(250, 0..10, 0)).unwrap();
    assert_eq!(read(&live), (Vec::new(), false));
}

/// Every key of up to five of the bytes that matter.
#[test]
fn no_two_keys_are_printed_alike() {
    let alphabet = b"\\n\nxf\xFF";
    let key = |len, number: usize| -> Vec<_> {
        (0..len)
            .map(|at| alphabet[number / 6usize.pow(at) % 6])
            .collect()
    };
    let keys = (0..=5).flat_map(|len| (0..6usize.pow(len)).map(move |number| key(len, number)));
    let printed: Vec<_> = keys.map(|key| Key::new(key).to_string()).collect();
    assert_eq!(HashSet::<_>::from_iter(&printed).len(), printed.len());
    assert_eq!(Key::new(r"DOMAIN\user").to_string(), r"DOMAIN\user");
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
