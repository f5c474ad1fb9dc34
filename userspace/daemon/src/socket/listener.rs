//! The socket's file.

use crate::log;
use anyhow::{bail, ensure, Context, Result};
use nix::sys::socket::{self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr};
use std::{
    fs::{self, Permissions},
    io::{self, ErrorKind},
    os::{
        fd::AsRawFd,
        unix::{
            fs::{FileTypeExt, MetadataExt, PermissionsExt},
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

/// A bound socket, whose file is removed with it.
pub struct Listener {
    pub socket: UnixListener,
    path: PathBuf,
    /// Another daemon's socket may have taken the name since.
    file: Option<(u64, u64)>,
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    fs::symlink_metadata(path)
        .ok()
        .map(|file| (file.dev(), file.ino()))
}

impl Drop for Listener {
    fn drop(&mut self) {
        if identity(&self.path) == self.file {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// Refuses what was surely meant as a network address.
pub fn check_path(path: PathBuf) -> Result<PathBuf> {
    let text = path.to_string_lossy();
    let port = text
        .rsplit(':')
        .next()
        .is_some_and(|port| port.parse::<u16>().is_ok());
    let address = port && text.contains(':') && !text.contains('/');
    ensure!(
        !address && !text.contains("://"),
        "--socket takes the path of a Unix socket, and {text:?} is a network address: give a path, \
         as in /tmp/atomik.sock"
    );
    Ok(path)
}

/// Removes the socket that a killed daemon has left, and nothing else.
fn clear(path: &Path) -> Result<()> {
    let Ok(found) = fs::symlink_metadata(path) else {
        return Ok(());
    };
    if !found.file_type().is_socket() {
        bail!("it exists and is not a socket: give another path");
    }
    match UnixStream::connect(path) {
        Ok(_) => bail!("another program listens there: stop it, or give another path"),
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => Ok(fs::remove_file(path)?),
        Err(error) => Err(error.into()),
    }
}

/// Nobody can connect before the file has its mode.
fn listen(path: &Path, mode: Option<u32>) -> io::Result<UnixListener> {
    let flags = SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK;
    let fd = socket::socket(AddressFamily::Unix, SockType::Stream, flags, None)?;
    let address =
        UnixAddr::new(path).map_err(|_| io::Error::other("give a path of at most 107 bytes"))?;
    atomik::server::refuse_descriptors(&fd);
    socket::bind(fd.as_raw_fd(), &address).map_err(|errno| match errno {
        nix::Error::ENOENT => io::Error::other("its folder is not there: create that first"),
        errno => errno.into(),
    })?;
    if let Some(mode) = mode {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    socket::listen(&fd, Backlog::MAXALLOWABLE)?;
    Ok(fd.into())
}

pub fn bind(path: PathBuf, mode: Option<u32>) -> Result<Listener> {
    let socket = clear(&path)
        .and_then(|()| Ok(listen(&path, mode)?))
        .with_context(|| format!("cannot listen on {path:?}"))?;
    log::say(format_args!("listening on {path:?}"));
    Ok(Listener {
        socket,
        file: identity(&path),
        path,
    })
}
