//! What the stored formats share: the envelope, and reading and replacing a file.
//!
//! The envelope is 8 bytes of magic, a version (u32), the body's length (u32), the body, and the
//! XXH3-64 of all before it. Numbers are little-endian. See `docs/formats.md`.

use crate::{Error, Result};
use nix::fcntl::posix_fallocate;
use std::{
    fs::{self, File},
    hash::{BuildHasher, RandomState},
    io::{self, Read, Write},
    os::unix::fs::{fchown, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};
use twox_hash::XxHash3_64;

const HEADER: usize = 16;
const CHECKSUM: usize = 8;

/// One kind of stored file.
pub(crate) struct Format {
    /// What messages call it.
    pub(crate) noun: &'static str,
    pub(crate) magic: &'static [u8; 8],
    pub(crate) version: u32,
    pub(crate) max_body: usize,
}

impl Format {
    /// Wraps what `body` appends.
    pub(crate) fn seal(&self, body: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
        let mut bytes = [&self.magic[..], &self.version.to_le_bytes(), &[0; 4]].concat();
        body(&mut bytes);
        let len = (bytes.len() - HEADER) as u32;
        bytes[HEADER - 4..HEADER].copy_from_slice(&len.to_le_bytes());
        bytes.extend(XxHash3_64::oneshot(&bytes).to_le_bytes());
        bytes
    }

    pub(crate) fn damaged(&self, how: &str) -> Error {
        Error::BadData(format!(
            "the {} is damaged ({how}): use another copy",
            self.noun
        ))
    }

    pub(crate) fn check_version(&self, version: u64) -> Result<()> {
        if version == self.version.into() {
            return Ok(());
        }
        Err(Error::BadData(format!(
            "the {} is of version {version}, and this atomik reads version {}: upgrade atomik, or \
             if the file is damaged use another copy",
            self.noun, self.version
        )))
    }

    /// Checks the envelope, and returns a reader of the body.
    pub(crate) fn open<'a>(&'a self, bytes: &'a [u8]) -> Result<Body<'a>> {
        let noun = self.noun;
        if bytes.is_empty() || !self.magic.starts_with(&bytes[..bytes.len().min(8)]) {
            return Err(Error::BadData(format!(
                "this is not an atomik {noun}, or its start is damaged: check the file's name"
            )));
        }
        let mut header = Body {
            format: self,
            rest: bytes,
        };
        let (_magic, version, len) = (header.u64()?, header.u32()?, header.u32()? as usize);
        self.check_version(version.into())?;
        let (rest, checksum) = header.rest.split_at_checked(len).unwrap_or_default();
        match checksum.try_into().map(u64::from_le_bytes) {
            Ok(sum) if sum == XxHash3_64::oneshot(&bytes[..HEADER + len]) => {
                Ok(Body { format: self, rest })
            }
            Ok(_) => Err(self.damaged("its checksum does not match")),
            Err(_) if checksum.len() < CHECKSUM => Err(self.damaged("it is cut short")),
            Err(_) => Err(self.damaged("there are bytes after its end")),
        }
    }

    /// Reads a file and gives it to `parse`. It reads no more than a valid file can hold.
    pub(crate) fn load<T>(&self, path: &Path, parse: fn(&[u8]) -> Result<T>) -> Result<T> {
        let mut bytes = Vec::new();
        let limit = (HEADER + self.max_body + CHECKSUM + 1) as u64;
        File::open(path)
            .and_then(|file| file.take(limit).read_to_end(&mut bytes))
            .and_then(|_| parse(&bytes).map_err(|e| io::Error::new(io::ErrorKind::InvalidData, e)))
            .map_err(|source| Error::File {
                path: path.into(),
                source,
            })
    }
}

/// The part of a body that has not been read yet.
pub(crate) struct Body<'a> {
    format: &'a Format,
    pub(crate) rest: &'a [u8],
}

impl Body<'_> {
    fn bytes<const N: usize>(&mut self) -> Result<[u8; N]> {
        let next = self.rest.split_first_chunk();
        let (bytes, rest) = next.ok_or_else(|| self.format.damaged("it is cut short"))?;
        self.rest = rest;
        Ok(*bytes)
    }

    pub(crate) fn u32(&mut self) -> Result<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64> {
        self.bytes().map(u64::from_le_bytes)
    }
}

/// A new file beside the one that it will replace.
struct Replacement {
    file: File,
    /// The new file's name for now, and the one it will take. `None` for a pipe or a device.
    rename: Option<(PathBuf, PathBuf)>,
}

impl Replacement {
    fn begin(path: &Path) -> io::Result<Self> {
        let old = fs::metadata(path).ok();
        if old.as_ref().is_some_and(|old| !old.is_file()) {
            return Ok(Self {
                file: File::options().write(true).open(path)?,
                rename: None,
            });
        }
        // A symbolic link stays, and its target is replaced.
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let temporary =
            target.with_file_name(format!(".atomik-{:x}.tmp", RandomState::new().hash_one(0)));
        let mode = if old.is_some() { 0o600 } else { 0o666 };
        let file = File::options()
            .write(true)
            .create_new(true)
            .mode(mode)
            .open(&temporary)?;
        let this = Self {
            file,
            rename: Some((temporary, target)),
        };
        if let Some(old) = old {
            // Only root can keep another user's ownership; anyone else becomes the owner.
            let _ = fchown(&this.file, None, Some(old.gid()));
            let _ = fchown(&this.file, Some(old.uid()), None);
            this.file.set_permissions(old.permissions())?;
        }
        Ok(this)
    }

    /// When this returns, `bytes` are on the disk.
    fn finish(mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(bytes)?;
        let Some((temporary, target)) = &self.rename else {
            return Ok(());
        };
        self.file.sync_all()?;
        fs::rename(temporary, target)?;
        target
            .parent()
            .map_or(Ok(()), |folder| File::open(folder)?.sync_all())
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if let Some((temporary, _)) = &self.rename {
            // After `finish` there is no such file.
            let _ = fs::remove_file(temporary);
        }
    }
}

/// Replaces the file at `path`; a crash or a full disk leaves the old one whole.
pub(crate) fn save(path: &Path, bytes: &[u8]) -> Result<()> {
    save_reserved(path, 0, || Ok(bytes))
}

/// As [`save`], but calls `contents` only once the file is open and has room for a body of
/// `body_len` bytes. This is for contents that can be had only once.
pub(crate) fn save_reserved<B: AsRef<[u8]>>(
    path: &Path,
    body_len: usize,
    contents: impl FnOnce() -> Result<B>,
) -> Result<()> {
    let failed = |source| Error::File {
        path: path.into(),
        source,
    };
    let replacement = Replacement::begin(path).map_err(failed)?;
    if body_len > 0 && replacement.rename.is_some() {
        let size = (HEADER + body_len + CHECKSUM) as _;
        posix_fallocate(&replacement.file, 0, size).map_err(|errno| failed(errno.into()))?;
    }
    replacement.finish(contents()?.as_ref()).map_err(failed)
}
