//! What a client may do with a table. These are the module's rules, which are those of files.

use crate::system;
use atomik::{server::Creation, Access, Error, Result, TableInfo};
use nix::unistd::{getegid, geteuid, getgroups};
use std::io;
use tokio::net::UnixStream;

#[derive(Clone)]
pub struct User {
    uid: u32,
    gid: u32,
    groups: Vec<u32>,
}

#[derive(Clone)]
pub enum Rights {
    /// Whatever the daemon can do.
    Daemon,
    User(User),
}

impl User {
    fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }
}

impl Rights {
    /// Those of the process that connected, as it was then.
    pub fn of_peer(stream: &UnixStream) -> io::Result<Self> {
        let (peer, groups) = (stream.peer_cred()?, system::peer_groups(stream)?);
        let (uid, gid) = (peer.uid(), peer.gid());
        Ok(Self::User(User { uid, gid, groups }))
    }

    /// Those of the daemon's user, without the daemon's capabilities.
    pub fn of_own_user() -> io::Result<Self> {
        Ok(Self::User(User {
            uid: geteuid().as_raw(),
            gid: getegid().as_raw(),
            groups: getgroups()?.iter().map(|gid| gid.as_raw()).collect(),
        }))
    }

    pub fn uid(&self) -> Option<u32> {
        match self {
            Self::Daemon => None,
            Self::User(user) => Some(user.uid),
        }
    }

    /// The user, unless nothing binds it.
    fn bound(&self) -> Option<&User> {
        match self {
            Self::User(user) if user.uid != 0 => Some(user),
            _ => None,
        }
    }

    pub fn may(&self, table: &TableInfo, access: Access) -> bool {
        let wanted = if access == Access::ReadWrite { 6 } else { 4 };
        let shift = match self.bound() {
            None => return true,
            Some(user) if user.uid == table.uid => 6,
            Some(user) if user.is_in(table.gid) => 3,
            Some(_) => 0,
        };
        (table.mode >> shift) & wanted == wanted
    }

    pub fn may_remove(&self, table: &TableInfo) -> bool {
        self.bound().is_none_or(|user| user.uid == table.uid)
    }

    /// Makes a new table the client's own, unless it asks for an owner or group that it may give.
    pub fn claim(&self, new: &mut Creation<'_>) -> Result<()> {
        let Self::User(user) = self else {
            return Ok(());
        };
        let (uid, gid) = (
            *new.uid.get_or_insert(user.uid),
            *new.gid.get_or_insert(user.gid),
        );
        match self.bound() {
            Some(user) if uid != user.uid || !user.is_in(gid) => Err(Error::CannotAssign),
            _ => Ok(()),
        }
    }
}
