//! Digest files that are replaced: by `digest -o`, and by `compare --update`.

use anyhow::{ensure, Context, Result};
use atomik::Digest;
use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
};

/// Fails if writing a digest to `path` would lose anything but a digest.
pub fn check_replaceable(path: &Path) -> Result<()> {
    if !path.is_file() {
        return Ok(());
    }
    let mut start = Vec::new();
    let read = File::open(path).and_then(|file| file.take(8).read_to_end(&mut start));
    read.with_context(|| format!("cannot tell whether {path:?} is a digest"))?;
    ensure!(
        start.is_empty() || start == Digest::MAGIC,
        "{path:?} holds rows or other data, and a digest would overwrite them: give another file, \
         or remove this one first"
    );
    Ok(())
}

/// The digest of the last run.
pub struct Baseline<'a> {
    path: &'a Path,
    previous: PathBuf,
    /// `None` before the first run.
    pub digest: Option<Digest>,
}

impl<'a> Baseline<'a> {
    pub fn open(path: &'a Path) -> Result<Self> {
        let is_file = !path.exists() || path.is_file();
        let text = path.as_os_str().as_encoded_bytes();
        ensure!(
            is_file && text != b"-" && !text.starts_with(b"table:"),
            "with --update, OLD is the file that keeps the digest: give a file's name"
        );
        let mut previous = fs::canonicalize(path)
            .unwrap_or(path.into())
            .into_os_string();
        previous.push(".previous");
        check_replaceable(path)?;
        check_replaceable(previous.as_ref())?;
        let digest = path.exists().then(|| Digest::load(path)).transpose()?;
        Ok(Self {
            path,
            previous: previous.into(),
            digest,
        })
    }

    /// Keeps the old one beside it.
    pub fn replace(&self, digest: &Digest) -> Result<()> {
        if let Some(old) = &self.digest {
            // A digest reveals its keys, so the copy is no more open than the file was.
            let permissions = fs::metadata(self.path)?.permissions();
            let created = File::options()
                .append(true)
                .create(true)
                .open(&self.previous);
            (created.and_then(|file| file.set_permissions(permissions)))
                .with_context(|| format!("cannot write {:?}", self.previous))?;
            old.save(&self.previous)?;
        }
        Ok(digest.save(self.path)?)
    }
}
