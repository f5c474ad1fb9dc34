//! What the tests of fingerprints and digests share.

pub mod backend;

use atomik::{Digest, Row};
use atomik_testkit::command::{fails, shell, Outcome};
use std::{
    fs,
    ops::Range,
    path::{Path, PathBuf},
};

pub fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(len as u64).fill(&mut bytes);
    bytes
}

pub fn row(key: u64, value: u64) -> Row {
    Row::new(key.to_string()).field("value", value.to_string())
}

/// The digest of a [`row`] for each of `keys`, all with one value.
pub fn digest_of(capacity: u32, keys: Range<u64>, value: u64) -> Digest {
    let mut digest = Digest::new(capacity).unwrap();
    keys.for_each(|key| digest.insert(&row(key, value)));
    digest
}

/// The differences as `atomik compare` prints them.
#[track_caller]
pub fn differences(old: &Digest, new: &Digest) -> Vec<String> {
    let differences = old.compare(new).unwrap();
    differences.iter().map(ToString::to_string).collect()
}

/// A file of the checkout.
pub fn source(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../..")
        .join(path)
}

/// A folder to run commands in.
pub struct Folder(tempfile::TempDir);

impl Default for Folder {
    fn default() -> Self {
        Self(tempfile::tempdir().unwrap())
    }
}

impl Folder {
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> &Self {
        fs::write(self.path(name), contents).unwrap();
        self
    }

    fn within(&self, line: &str) -> String {
        format!("cd {:?} || exit; {line}", self.0.path())
    }

    pub fn run(&self, line: &str) -> Outcome {
        shell(&self.within(line))
    }

    /// Runs a line that must end with `status`, and returns its output.
    #[track_caller]
    pub fn output(&self, line: &str, status: i32) -> String {
        let outcome = self.run(line);
        assert_eq!(outcome.status, status, "{line}: {outcome:?}");
        outcome.stdout
    }

    /// Runs a line that must end with `status`, print no result, and say `message`.
    #[track_caller]
    pub fn says(&self, line: &str, status: i32, message: &str) {
        fails(&self.within(line), status, message);
    }
}
