//! `atomikd` as a backend.
//!
//! A client's first connection stands for its session, as an open `/dev/atomik` would. Over it the
//! client asks for channels, which carry the calls. So threads never wait for each other's calls,
//! and a child of `fork` gets channels of its own into the same session.

mod channel;
mod lane;
mod link;
#[allow(unsafe_code)]
pub(crate) mod plain;
mod table;
mod view;
mod watch;
#[allow(unsafe_code)]
pub(crate) mod wire;

pub(crate) use table::Table;

use super::{local, lock, Handle};
use crate::{
    engine::{Context, Name},
    uapi::*,
};
use channel::Channel;
use nix::{errno::Errno, Result};
use std::{
    io::{self, IoSlice, IoSliceMut, Read},
    os::unix::net::UnixStream,
    path::Path,
    process,
    sync::{atomic::Ordering::Relaxed, Arc, Mutex},
    time::Duration,
};

/// For whatever listens at the path to show that it is an `atomikd`.
const PATIENCE: Duration = Duration::from_secs(30);
/// Each channel has a thread in the daemon, so no more than this many are kept unused.
const MAX_IDLE: usize = 16;

pub(crate) struct Client {
    session: UnixStream,
    /// The channels that no call is using, and the process that they are for.
    idle: Mutex<(u32, Vec<Channel>)>,
    /// Memory fingerprints are made in this process, and counted here.
    pub(crate) here: Arc<local::Store>,
}

fn upgrade(mut session: &UnixStream) -> io::Result<()> {
    session.set_read_timeout(Some(PATIENCE))?;
    // If the daemon has hung up, it may first have said why.
    let _ = wire::send_parts(session, &mut [IoSlice::new(wire::UPGRADE)], None);
    let (mut line, mut byte) = (String::new(), [0]);
    while line.len() < 512 && session.read_exact(&mut byte).is_ok() && byte[0] != b'\r' {
        line.push(char::from(byte[0]));
    }
    let reason = match line.strip_prefix("-ERR ") {
        None if line == "+OK" => {
            session.read_exact(&mut byte)?;
            return session.set_read_timeout(None);
        }
        Some(refusal) if !refusal.starts_with("unknown command") => {
            refusal.replace(char::is_control, " ")
        }
        Some(_) => "it is an older atomikd, or another server: upgrade and restart it".into(),
        None => "what listens there does not answer as atomikd does".into(),
    };
    Err(io::Error::other(reason))
}

impl Client {
    pub(crate) fn connect(path: &Path) -> io::Result<Self> {
        let session = UnixStream::connect(path)?;
        upgrade(&session)?;
        Ok(Self {
            session,
            idle: Mutex::default(),
            here: Arc::default(),
        })
    }

    /// Asks for a channel. Any answer suits any asker, so threads and processes need no lock.
    fn new_channel(&self) -> Result<Channel> {
        let (mut errno, mut fd) = ([0], None);
        wire::send_parts(&self.session, &mut [IoSlice::new(&[0])], None)?;
        let answer = &mut [IoSliceMut::new(&mut errno)];
        wire::receive(&self.session, answer, 1, Some(&mut fd))?;
        match (errno, fd) {
            ([0], Some(fd)) => Ok(Channel(fd.into())),
            ([0], None) => Err(Errno::EMFILE),
            ([errno], _) => Err(Errno::from_raw(errno.into())),
        }
    }

    /// Runs `call` on a channel that nobody else uses meanwhile.
    fn with<R>(&self, call: impl FnOnce(&Channel) -> Result<R>) -> Result<R> {
        let (this_process, mut idle) = (process::id(), lock(&self.idle));
        if idle.0 != this_process {
            *idle = (this_process, Vec::new());
        }
        let channel = idle.1.pop();
        drop(idle);
        let channel = channel.map_or_else(|| self.new_channel(), Ok)?;
        let result = call(&channel);
        let mut idle = lock(&self.idle);
        if idle.1.len() < MAX_IDLE && !matches!(result, Err(wire::GONE)) {
            idle.1.push(channel);
        }
        result
    }

    fn text<A: plain::Plain>(&self, number: u32, args: &mut A) -> Result<String> {
        let bytes: Vec<u8> = self.with(|channel| channel.fetch(number, args))?;
        Ok(String::from_utf8_lossy(&bytes).replace(|c: char| c.is_control() && c != '\n', " "))
    }

    /// Returns why it failed, or nothing.
    pub(crate) fn sync(&self, name: Option<Name>) -> Result<String> {
        let mut args = atomik_remove_named_args::default();
        args.name = name.map_or(args.name, Name::padded);
        self.text(wire::SYNC, &mut args)
    }

    /// An older daemon refuses this, and one that has gone needs no metrics.
    pub(crate) fn report_checks(&self, mut checks: wire::Checks) {
        let _ = self.with(|channel| channel.call(wire::CHECKS, &mut checks, &[]));
    }

    pub(crate) fn problems(&self) -> Result<String> {
        self.text(wire::PROBLEMS, &mut ())
    }
}

impl super::Store for Client {
    fn create_private(self: Arc<Self>, num_contexts: u32) -> Result<Handle> {
        let mut args = atomik_create_table_args {
            num_contexts,
            table_id: 0,
        };
        self.with(|channel| channel.call(ATOMIK_IOC_CREATE_TABLE, &mut args, &[]))?;
        Ok(Handle::Socket(Table::new(self, args.table_id)))
    }

    fn open_named(
        self: Arc<Self>,
        mut args: atomik_open_named_args,
        contents: Option<&[Context]>,
    ) -> Result<Handle> {
        let contents = plain::bytes(contents.unwrap_or_default());
        self.with(|channel| channel.call(ATOMIK_IOC_OPEN_NAMED, &mut args, contents))?;
        Ok(Handle::Socket(Table::new(self, args.table_id)))
    }

    fn remove(&self, name: Name, instance: u64) -> Result<()> {
        let name = name.padded();
        let mut args = atomik_remove_named_args { name, instance };
        self.with(|channel| channel.call(ATOMIK_IOC_REMOVE_NAMED, &mut args, &[]))
    }

    fn list(&self) -> Result<Vec<atomik_table_info>> {
        self.with(|channel| channel.fetch(wire::LIST, &mut ()))
    }

    fn info(&self) -> Result<(atomik_info, Option<atomik_features>)> {
        let (mut info, mut features) = (atomik_info::default(), atomik_features::default());
        self.with(|channel| {
            channel.call(ATOMIK_IOC_GET_INFO, &mut info, &[])?;
            channel.call(ATOMIK_IOC_GET_FEATURES, &mut features, &[])
        })?;
        info.fp_checks += self.here.fp_checks.load(Relaxed);
        info.fp_bytes_saved += self.here.fp_bytes_saved.load(Relaxed);
        Ok((info, Some(features)))
    }
}
