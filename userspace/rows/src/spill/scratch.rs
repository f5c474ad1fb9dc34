//! Files that have no name, so that nothing is left behind however the program ends.

use anyhow::{Context, Result};
use std::{env, fs::File, os::unix::fs::FileExt, path::PathBuf};

/// `/tmp` is often in memory, which is what spilling is meant to save.
const FOLDERS: [&str; 3] = ["/var/tmp", "/tmp", "/dev/shm"];

pub struct Scratch {
    pub file: File,
    folder: PathBuf,
    len: u64,
}

fn advice(folder: &PathBuf) -> String {
    format!("cannot keep rows in {folder:?}: set TMPDIR to a folder that has room for them")
}

impl Scratch {
    pub fn new() -> Result<Self> {
        let open = |folder: PathBuf| {
            let file = tempfile::tempfile_in(&folder).with_context(|| advice(&folder))?;
            Ok(Self {
                file,
                folder,
                len: 0,
            })
        };
        match env::var_os("TMPDIR").filter(|folder| !folder.is_empty()) {
            Some(folder) => open(folder.into()),
            None => (FOLDERS[1..].iter()).fold(open(FOLDERS[0].into()), |opened, folder| {
                opened.or_else(|error| open(folder.into()).map_err(|_| error))
            }),
        }
    }

    /// Returns where they start.
    pub fn append(&mut self, bytes: &[u8]) -> Result<u64> {
        let start = self.len;
        (self.file.write_all_at(bytes, start)).with_context(|| advice(&self.folder))?;
        self.len += bytes.len() as u64;
        Ok(start)
    }

    pub fn read(&self, start: u64, bytes: &mut [u8]) -> Result<()> {
        (self.file.read_exact_at(bytes, start)).with_context(|| advice(&self.folder))
    }
}
