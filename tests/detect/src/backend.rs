//! What must hold on every backend. [`backend_tests!`](crate::backend_tests) makes tests of it.

use crate::{differences, digest_of, random_bytes, row};
use atomik::{Access, Atomik, Digest, Error, LiveDigest, NewTable, Table};
use atomik_testkit::{memory::PAGE, unique_name};
use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
};

#[macro_export]
macro_rules! backend_tests {
    ($atomik:expr) => {
        $crate::backend_tests!(
            $atomik;
            memory_changes_are_seen_and_counted,
            delta_is_of_aligned_words_at_every_offset,
            a_change_that_keeps_xxh64_for_most_seeds_is_seen,
            a_fingerprint_is_of_one_buffer,
            each_row_change_is_accum_only,
            any_number_of_writers_keep_an_exact_digest,
            a_reader_never_sees_half_a_replacement,
            setting_a_digest_replaces_it_under_its_writers,
            only_digests_and_blank_tables_are_used,
            a_spoilt_digest_is_refused_until_it_is_set_again
        );
    };
    ($atomik:expr; $($name:ident),*) => {$(
        #[test]
        fn $name() {
            $crate::backend::$name(&$atomik);
        }
    )*};
}

/// A named table with room for a small digest.
pub struct Named<'a> {
    atomik: &'a Atomik,
    pub name: String,
}

impl<'a> Named<'a> {
    pub const CAPACITY: u32 = 250;

    pub fn new(atomik: &'a Atomik) -> Self {
        let (name, contexts) = (unique_name(), Self::digest(0).contexts());
        atomik.create(&name, &NewTable::new(contexts)).unwrap();
        Self { atomik, name }
    }

    /// Of the rows from 0 up to `end`, with the value 0.
    pub fn digest(end: u64) -> Digest {
        digest_of(Self::CAPACITY, 0..end, 0)
    }

    pub fn open(&self) -> Table {
        let table = self.atomik.open_table(&self.name, Access::ReadWrite);
        table.unwrap()
    }

    pub fn writer(&self) -> LiveDigest {
        LiveDigest::new(self.open()).unwrap()
    }

    pub fn read(&self) -> Digest {
        let table = self.atomik.open_table(&self.name, Access::ReadOnly);
        table.unwrap().digest().unwrap()
    }

    /// Whether `f` used nothing but ACCUMs on the table.
    pub fn is_accum_only(&self, f: impl FnOnce()) -> bool {
        let counts = || self.open().info().unwrap().counts;
        let before = counts();
        f();
        let accums = counts().accums - before.accums;
        accums > 0 && accums == counts().total() - before.total()
    }
}

impl Drop for Named<'_> {
    fn drop(&mut self) {
        self.atomik.remove(&self.name).unwrap();
    }
}

/// The part of `bytes` from its first page boundary on.
fn aligned(bytes: &mut [u8]) -> &mut [u8] {
    let skip = bytes.as_ptr().align_offset(PAGE);
    &mut bytes[skip..]
}

pub fn memory_changes_are_seen_and_counted(atomik: &Atomik) {
    let mut bytes = random_bytes(5 * PAGE);
    let (memory, range) = (aligned(&mut bytes), 100..3 * PAGE + 100);
    let baseline = atomik.fingerprint(&memory[range.clone()]).unwrap();
    let check = |memory: &[u8]| {
        let check = baseline.check(&memory[range.clone()]).unwrap();
        assert_eq!(check.pages_checked, 4);
        (check.changed, check.pages_changed, check.delta)
    };
    let before = atomik.info().unwrap();
    memory[99] ^= 1;
    memory[range.end] ^= 1;
    assert_eq!(check(memory), (false, 0, 0));
    memory[PAGE + 8] ^= 4;
    assert_eq!(check(memory), (true, 1, 4));
    memory[2 * PAGE + 8] ^= 4;
    assert_eq!(check(memory), (true, 2, 0));
    memory[PAGE + 8] ^= 4;
    memory[2 * PAGE + 8] ^= 4;
    assert_eq!(check(memory), (false, 0, 0));
    memory[PAGE..PAGE + 16].rotate_left(8);
    assert_eq!(check(memory), (true, 1, 0));
    let after = atomik.info().unwrap();
    assert_eq!(after.fp_checks - before.fp_checks, 5);
    let saved = after.fp_bytes_saved - before.fp_bytes_saved;
    assert_eq!(saved, 2 * 4 * PAGE as u64);
}

pub fn delta_is_of_aligned_words_at_every_offset(atomik: &Atomik) {
    let mut bytes = random_bytes(4 * PAGE);
    let memory = aligned(&mut bytes);
    for start in PAGE - 9..PAGE + 9 {
        for len in [1, 2, 7, 8, 9, 31, 32, 33, 100, PAGE, PAGE + 3] {
            let range = start..start + len;
            let baseline = atomik.fingerprint(&memory[range.clone()]).unwrap();
            let mut delta = [0; 8];
            for (at, byte) in memory.iter_mut().enumerate() {
                let flip = fastrand::u8(1..);
                *byte ^= flip;
                delta[at % 8] ^= if range.contains(&at) { flip } else { 0 };
            }
            let check = baseline.check(&memory[range.clone()]).unwrap();
            let pages = (range.end.div_ceil(PAGE) - start / PAGE) as u64;
            assert_eq!(
                (check.delta, check.pages_checked, check.pages_changed),
                (u64::from_ne_bytes(delta), pages, pages),
                "{range:?}"
            );
        }
    }
}

/// The first edit moves one of XXH64's accumulators by 2^63 half of the time, whatever the seed, and
/// the second takes that back.
pub fn a_change_that_keeps_xxh64_for_most_seeds_is_seen(atomik: &Atomik) {
    const INVERSE_OF_PRIME_2: u64 = 0x0BA7_9078_168D_4BAF;
    assert_eq!(INVERSE_OF_PRIME_2.wrapping_mul(0xC2B2_AE3D_27D4_EB4F), 1);
    let mut bytes = random_bytes(65 * PAGE);
    let memory = &mut aligned(&mut bytes)[..64 * PAGE];
    let baseline = atomik.fingerprint(memory).unwrap();
    for page in memory.chunks_mut(PAGE) {
        let word = u64::from_le_bytes(page[..8].try_into().unwrap());
        page[..8].copy_from_slice(&word.wrapping_add(INVERSE_OF_PRIME_2 << 32).to_le_bytes());
        page[39] ^= 0x80;
    }
    assert_eq!(baseline.check(memory).unwrap().pages_changed, 64);
}

pub fn a_fingerprint_is_of_one_buffer(atomik: &Atomik) {
    let bytes = random_bytes(100);
    let baseline = atomik.fingerprint(&bytes[..50]).unwrap();
    for other in [&bytes[1..51], &bytes[..49], &bytes[..]] {
        assert!(matches!(baseline.check(other), Err(Error::OtherMemory)));
    }
    for len in [0, (1 << 30) + 1] {
        let refused = atomik.fingerprint(&vec![0; len]);
        assert!(matches!(refused, Err(Error::BadLength(found)) if found == len));
    }
}

pub fn each_row_change_is_accum_only(atomik: &Atomik) {
    let named = Named::new(atomik);
    // A writer that has been dropped leaves room for another.
    (0..40).for_each(|key| named.writer().insert(&row(key, 0)).unwrap());
    let mut writers: Vec<_> = (0..28).map(|_| named.writer()).collect();
    assert!(named.is_accum_only(|| {
        writers[0].insert(&row(40, 0)).unwrap();
        writers[13].remove(&row(1, 0)).unwrap();
        writers[27].replace(&row(2, 0), &row(2, 1)).unwrap();
    }));
    let found = differences(&Named::digest(40), &named.read());
    assert_eq!(found, ["removed 1", "changed 2", "added 40"]);
}

pub fn any_number_of_writers_keep_an_exact_digest(atomik: &Atomik) {
    const WRITERS: u64 = 32;
    const ROWS: u64 = 50;
    let named = Named::new(atomik);
    let writers: Vec<_> = thread::scope(|scope| {
        let opening = Vec::from_iter((0..WRITERS).map(|_| scope.spawn(|| named.writer())));
        opening.into_iter().map(|it| it.join().unwrap()).collect()
    });
    thread::scope(|scope| {
        for (index, mut writer) in (0..).zip(writers) {
            scope.spawn(move || {
                for key in index * ROWS..(index + 1) * ROWS {
                    writer.insert(&row(key, 1)).unwrap();
                    writer.remove(&row(key, 1)).unwrap();
                    writer.insert(&row(key, 2)).unwrap();
                    writer.replace(&row(key, 2), &row(key, 0)).unwrap();
                }
            });
        }
    });
    assert_eq!(named.read(), Named::digest(WRITERS * ROWS));
}

pub fn a_reader_never_sees_half_a_replacement(atomik: &Atomik) {
    let (named, stop) = (Named::new(atomik), AtomicBool::new(false));
    let (mut writer, empty) = (named.writer(), Named::digest(0));
    writer.insert(&row(7, 0)).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            for value in (0..).take_while(|_| !stop.load(Relaxed)) {
                writer.replace(&row(7, value), &row(7, value + 1)).unwrap();
            }
        });
        let (table, mut seen) = (named.open(), Vec::new());
        while seen.len() < 50 {
            let digest = table.digest().ok();
            if digest.is_none() || seen.last() != Some(&digest) {
                seen.push(digest);
            }
        }
        stop.store(true, Relaxed);
        for digest in seen {
            assert_eq!(differences(&empty, &digest.unwrap()), ["added 7"]);
        }
    });
}

pub fn setting_a_digest_replaces_it_under_its_writers(atomik: &Atomik) {
    let named = Named::new(atomik);
    let mut writer = named.writer();
    (0..3000).for_each(|key| writer.insert(&row(key, 1)).unwrap());
    for _ in 0..2 {
        named.open().set_digest(&Named::digest(5000)).unwrap();
        assert_eq!(named.read(), Named::digest(5000));
    }
    (4000..5000).for_each(|key| writer.remove(&row(key, 0)).unwrap());
    assert_eq!(named.read(), Named::digest(4000));

    let read_only = atomik.open_table(&named.name, Access::ReadOnly).unwrap();
    let refused = read_only.set_digest(&Named::digest(1));
    assert!(matches!(refused, Err(Error::ReadOnly)));
    assert!(matches!(LiveDigest::new(read_only), Err(Error::ReadOnly)));
    let refused = named.open().set_digest(&Digest::default());
    assert!(matches!(refused, Err(Error::SizeMismatch { .. })));
}

pub fn only_digests_and_blank_tables_are_used(atomik: &Atomik) {
    let (named, digest) = (Named::new(atomik), Named::digest(1));
    let table = named.open();
    assert!(matches!(table.digest(), Err(Error::NotADigest)));
    table.load(table.len() - 1, 5).unwrap();
    let before: Vec<_> = table.snapshot().unwrap().iter().collect();
    assert!(matches!(table.set_digest(&digest), Err(Error::NotADigest)));
    for other in [named.open(), atomik.table(256).unwrap()] {
        assert!(matches!(LiveDigest::new(other), Err(Error::NotADigest)));
    }
    assert!(table.snapshot().unwrap().iter().eq(before));

    let (name, new) = (unique_name(), NewTable::new(table.len()).replicated(true));
    let refused = atomik.create(&name, &new).unwrap().set_digest(&digest);
    atomik.remove(&name).unwrap();
    assert!(matches!(refused, Err(Error::ReplicatedDigest)));
}

pub fn a_spoilt_digest_is_refused_until_it_is_set_again(atomik: &Atomik) {
    let named = Named::new(atomik);
    let (table, mut writer) = (named.open(), named.writer());
    let repair = || {
        assert!(matches!(table.digest(), Err(Error::SpoiltDigest)));
        table.set_digest(&Named::digest(9)).unwrap();
        assert_eq!(named.read(), Named::digest(9));
    };
    table.accum(100, 1).unwrap();
    repair();
    // The writer's counts are now ahead of the table's.
    let snapshot = table.snapshot().unwrap();
    (100..200).for_each(|key| writer.insert(&row(key, 0)).unwrap());
    table.restore(&snapshot).unwrap();
    writer.insert(&row(200, 0)).unwrap();
    drop(writer);
    repair();
}
