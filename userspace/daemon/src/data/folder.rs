//! The folder of `--data`: its lock, and a file for each table.

use super::journal::{self, End, Update};
use crate::ids::Note;
use anyhow::{bail, Result};
use atomik::Snapshot;
use nix::{
    errno::Errno,
    fcntl::{Flock, FlockArg},
};
use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

/// It also makes file names of the table names `.` and `..`.
const SUFFIX: &str = ".table";

pub struct Folder {
    pub path: PathBuf,
    /// The folder itself, so that no file's removal lets a second daemon in.
    locked: Flock<File>,
}

fn remove_if_there(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

impl Folder {
    /// Creates it if need be. Only its owner can enter it then, as its tables have modes of their own.
    pub fn open(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        let new = path
            .ancestors()
            .take_while(|folder| !folder.exists())
            .count();
        if new == 0 && !path.is_dir() {
            bail!("it is not a folder: give one, or a new name");
        }
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(&path)?;
        for parent in path.ancestors().skip(1).take(new) {
            File::open(parent)?.sync_all()?;
        }
        match Flock::lock(File::open(&path)?, FlockArg::LockExclusiveNonblock) {
            Ok(locked) => Ok(Self { path, locked }),
            Err((_, Errno::EWOULDBLOCK)) => {
                bail!("another atomikd is using it: stop that one, or give another folder")
            }
            Err((_, errno)) => Err(errno.into()),
        }
    }

    pub fn file(&self, table: &str) -> PathBuf {
        self.path.join(format!("{table}{SUFFIX}"))
    }

    pub fn tables(&self) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let file = entry?.file_name();
            names.extend(
                file.to_str()
                    .and_then(|file| file.strip_suffix(SUFFIX))
                    .map(String::from),
            );
        }
        Ok(names)
    }

    pub fn flush(&self) -> io::Result<()> {
        self.locked.sync_all()
    }

    /// A failure or a crash leaves the old file whole.
    pub fn replace(&self, table: &str, snapshot: &Snapshot, notes: Vec<Note>) -> io::Result<End> {
        let temporary = self.path.join("new.tmp");
        remove_if_there(&temporary)?;
        let mut options = File::options();
        let file = options
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&temporary)?;
        let end = journal::write(&file, snapshot, notes)
            .inspect_err(|_| _ = fs::remove_file(&temporary))?;
        fs::rename(temporary, self.file(table))?;
        self.flush().map(|()| end)
    }

    pub fn append(&self, table: &str, end: End, update: &Update) -> io::Result<End> {
        end.append(&File::options().write(true).open(self.file(table))?, update)
    }

    pub fn remove(&self, table: &str) -> io::Result<()> {
        remove_if_there(&self.file(table)).and_then(|()| self.flush())
    }
}
