//! The other end of the socket backend. It is for `atomikd` alone, and may change in any release.
//!
//! This part turns a client's bytes into calls, and trusts none of them. What a client may do, and
//! how much it may take, is for the daemon's [`Host`] to say.

mod calls;
mod channel;
mod host;
mod lent;
mod strong;
mod waiting;

pub use host::{Cost, Creation, Held, Host, Lease, QUOTA_CONTEXTS, QUOTA_TABLES};
pub use strong::{is_write, reflect, step, Strong, BLOCK};
pub use waiting::{Waiting, INTERRUPT};

use crate::{
    backend::{lock, native, socket::wire, Handle},
    table::store::Backend,
    Atomik, Context, Counts, Epoch, Snapshot, Table,
};
use nix::{errno::Errno, libc, setsockopt_impl, sys::socket::setsockopt};
use std::{
    collections::HashMap,
    io::{self, IoSlice},
    net::Shutdown,
    os::{
        fd::{AsFd, AsRawFd, RawFd},
        unix::net::UnixStream,
    },
    sync::{Arc, Condvar, Mutex},
    thread,
};

/// Of a channel's thread. Making a table takes a third of it in a build with no optimisation.
const STACK: usize = 256 << 10;

/// The channels of all sessions.
#[derive(Default)]
pub struct Channels {
    open: Mutex<HashMap<RawFd, Arc<UnixStream>>>,
    closed: Condvar,
}

impl Channels {
    /// Returns once no call is under way, and the tables have all that was written to their lanes.
    pub fn close_all(&self) {
        let open = lock(&self.open);
        for stream in open.values() {
            let _ = stream.shutdown(Shutdown::Both);
        }
        drop(self.closed.wait_while(open, |open| !open.is_empty()));
    }
}

/// A channel's place in [`Channels`].
struct Entry(Arc<Channels>, Arc<UnixStream>);

impl Drop for Entry {
    fn drop(&mut self) {
        lock(&self.0.open).remove(&self.1.as_raw_fd());
        self.0.closed.notify_all();
    }
}

/// One client's open tables.
pub struct Session {
    host: Box<dyn Host>,
    /// By id; and the last id given.
    tables: Mutex<(HashMap<u32, Arc<Held>>, u32)>,
}

impl Session {
    pub fn new(host: impl Host + 'static) -> Arc<Self> {
        let (host, tables) = (Box::new(host), Mutex::default());
        Arc::new(Self { host, tables })
    }

    /// Answers a byte on the client's first connection, which must not block: sends it a new
    /// channel, or the reason why not. After an error that connection is of no more use.
    pub fn offer(self: &Arc<Self>, client: impl AsFd, channels: &Arc<Channels>) -> io::Result<()> {
        let answer = |errno, fd| wire::send_parts(&client, &mut [IoSlice::new(&[errno])], fd);
        let theirs = self.start_channel(channels);
        let sent = theirs.as_ref().map_err(|&errno| errno);
        match sent.and_then(|theirs| answer(0, Some(theirs.as_fd()))) {
            Err(errno) if errno != wire::GONE => Ok(answer(host::shortage(errno) as u8, None)?),
            sent => Ok(sent?),
        }
    }

    fn start_channel(self: &Arc<Self>, channels: &Arc<Channels>) -> nix::Result<UnixStream> {
        let lease = self.reserve(Cost {
            bytes: STACK + (32 << 10),
            descriptors: 1,
            ..Cost::default()
        })?;
        let (ours, theirs) = UnixStream::pair().map_err(|_| Errno::EBUSY)?;
        refuse_descriptors(&ours);
        let (session, entry) = (self.clone(), Entry(channels.clone(), Arc::new(ours)));
        lock(&channels.open).insert(entry.1.as_raw_fd(), entry.1.clone());
        let serve = move || {
            use_shard(0);
            channel::serve(&session, &entry.1);
            drop((session, lease, entry));
        };
        let thread = thread::Builder::new().name("channel".into());
        let started = thread.stack_size(STACK).spawn(serve);
        started.map(|_| theirs).map_err(|_| Errno::EBUSY)
    }

    fn reserve(&self, cost: Cost) -> nix::Result<Lease> {
        self.host.reserve(cost).map_err(host::errno)
    }
}

/// Closing a descriptor that a client has sent can block, so Linux 6.16 and later are told to
/// refuse them. A socket that this one accepts inherits that.
pub fn refuse_descriptors(socket: &impl AsFd) {
    #[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
    mod option {
        use super::{libc, setsockopt_impl};
        const SO_PASSRIGHTS: libc::c_int = 83;
        #[derive(Clone)]
        pub struct PassRights;
        setsockopt_impl!(
            PassRights,
            libc::SOL_SOCKET,
            SO_PASSRIGHTS,
            bool,
            nix::sys::socket::sockopt::SetBool
        );
    }
    let _ = setsockopt(socket, option::PassRights, &false);
}

/// Makes this thread's ACCUMs on in-process tables go to that shard, of [`SHARDS`]. The channels'
/// threads share the first.
pub fn use_shard(shard: usize) {
    native::use_shard(shard);
}

pub const SHARDS: usize = native::SLOTS;

/// As the table's info says, which takes a look at every shard.
pub fn is_removed(table: &Table) -> crate::Result<bool> {
    match &table.handle {
        Handle::Local(table) => Ok(table.is_removed()),
        _ => Ok(table.info()?.removed),
    }
}

/// The operations on all tables, past ones included, if they are in this process.
pub fn counts(atomik: &Atomik) -> Option<Counts> {
    match &atomik.backend {
        Backend::Local(store) => Some(Counts::new(store.counts())),
        _ => None,
    }
}

/// Makes `snapshot` that of a later instant. Returns false if an address is not in it.
pub fn advance(snapshot: &mut Snapshot, epoch: Epoch, changes: &[(u32, Context)]) -> bool {
    snapshot.advance(epoch, changes)
}
