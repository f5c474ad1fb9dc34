//! What can go wrong, and what to do about it.

use crate::uapi::{
    ATOMIK_MAX_FINGERPRINTS, ATOMIK_MAX_LANES, ATOMIK_MAX_TABLES, ATOMIK_MAX_WAITERS,
};
use nix::errno::Errno;
use std::{fmt, io, path::PathBuf};

/// The result of this library's calls.
///
/// ```
/// fn first(table: &atomik::Table) -> atomik::Result<u64> {
///     table.read(0)
/// }
/// ```
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Its message names the cause and the cure.
///
/// ```
/// use atomik::{Atomik, Error};
///
/// let error = Atomik::in_process().table(4)?.read(9).unwrap_err();
/// assert!(matches!(error, Error::OutOfRange { addr: 9, contexts: 4 }));
/// assert_eq!(error.to_string(), "address 9 is out of range: use 0 to 3");
/// # Ok::<(), Error>(())
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// There is no `/dev/atomik`, or no module behind it.
    NoModule,
    /// The caller may not open `/dev/atomik`.
    DeviceDenied,
    /// No `atomikd` could be reached at this socket.
    Connect {
        /// The socket.
        path: PathBuf,
        /// Why not.
        source: io::Error,
    },
    /// The daemon has gone. A write that was under way just then may have been applied.
    Disconnected,
    /// The daemon has no thread or descriptor left for this request.
    Busy,
    /// The table was opened before a `fork`, and the parent has dropped it.
    Closed,
    /// Only a daemon can do this.
    NoDaemon,
    /// The daemon could not bring the disk or NATS up to date, for this reason.
    NotSynced(String),
    /// Under strong convergence, the daemon is not in step with NATS. Nothing was read or written.
    Unreachable,
    /// Under strong convergence, NATS has not confirmed this write. It may still take effect.
    Unconfirmed,
    /// Strong convergence cannot keep its promise for this call.
    Strong,
    /// The loaded module lacks this call; the C module of the same name does.
    OldModule,
    /// This is not a valid name for a table.
    BadName(String),
    /// A table cannot have that many contexts.
    BadSize {
        /// What was asked for.
        contexts: u32,
        /// The most there can be.
        max: u32,
    },
    /// The mode has bits beyond 0o777.
    BadMode(u32),
    /// The address is not in the table.
    OutOfRange {
        /// The first address that is not.
        addr: u64,
        /// The size of the table.
        contexts: u32,
    },
    /// The range holds no address.
    EmptyRange,
    /// This address is not in the lane's range.
    OutsideLane(u32),
    /// This address is not in the view's range.
    OutsideView(u32),
    /// The batch has this many operations, more than [`Batch::MAX_OPS`](crate::Batch::MAX_OPS).
    TooManyOps(usize),
    /// A table of this name exists.
    Exists(String),
    /// No table has this name.
    NotFound(String),
    /// The mode of this table does not allow the access.
    Denied(String),
    /// Only the owner may remove this table.
    NotOwner(String),
    /// The caller may not give a table that owner or group.
    CannotAssign,
    /// The table was opened read-only.
    ReadOnly,
    /// The operation is only for replicated tables, or only for the others.
    Replication,
    /// A new replicated table cannot hold a snapshot.
    FilledReplica,
    /// The user's named tables would pass the module's quota.
    Quota,
    /// All the table ids of this [`Atomik`](crate::Atomik) are in use.
    TooManyTables,
    /// The user has as many waiters or lanes on this table as one may have.
    TooManyUsers,
    /// The table's size is not that of the snapshot, patch or request.
    SizeMismatch {
        /// What the snapshot, patch or request has.
        expected: u32,
        /// What the table has.
        found: u32,
    },
    /// A batch's guard did not hold.
    Unexpected {
        /// The guard's place in the batch, from 0.
        index: usize,
        /// Its address.
        addr: u32,
        /// The state that it expected.
        expected: u64,
        /// The state that it met.
        found: u64,
    },
    /// A context is not in the state that the patch starts from.
    PatchConflict {
        /// Its address.
        addr: u32,
        /// The state that the patch starts from.
        expected: u64,
        /// The state that it has.
        found: u64,
    },
    /// The patch was made from other contents than this table's, or the previous patch's.
    WrongBase,
    /// The rollback chain has only this many steps.
    ChainTooShort(usize),
    /// The reader is too far behind, or its epoch is not of this table.
    Resync,
    /// A memory fingerprint cannot cover this many bytes.
    BadLength(usize),
    /// All the fingerprint ids of this [`Atomik`](crate::Atomik) are in use.
    TooManyFingerprints,
    /// The buffer's address or length is not that of its fingerprint.
    OtherMemory,
    /// A digest cannot have this capacity.
    BadCapacity(u32),
    /// The digests differ, in more rows than they can name.
    OverCapacity {
        /// That of the smaller digest.
        capacity: u32,
        /// An estimate of one that would do, unless the difference is too large for that too.
        needed: Option<u32>,
    },
    /// The digests are keyed by other columns.
    OtherKey,
    /// A row was inserted into a digest twice, or removed from one that lacked it.
    Miscounted,
    /// The table does not hold a digest.
    NotADigest,
    /// The table holds a digest to which something else has written.
    SpoiltDigest,
    /// A replicated table cannot hold a digest.
    ReplicatedDigest,
    /// The timeout passed.
    TimedOut,
    /// A signal handler ran.
    Interrupted,
    /// The table was removed.
    Removed,
    /// There is not enough memory.
    NoMemory,
    /// The bytes are damaged, or are not of the kind asked for.
    BadData(String),
    /// A file could not be used.
    File {
        /// Which file.
        path: PathBuf,
        /// Why not; [`io::ErrorKind::InvalidData`] if it is damaged or of another kind.
        source: io::Error,
    },
    /// Any other failure of the system.
    Os(io::Error),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        macro_rules! say {
            ($($message:tt)*) => { write!(f, $($message)*) };
        }
        match self {
            Self::NoModule => say!(
                "/dev/atomik is not there, so the module is not loaded: run `sudo modprobe atomik`, \
                 or `sudo ./install.sh` if it is not installed. To do without the module, start \
                 `atomikd --in-process --socket PATH` and set ATOMIK_SOCKET=PATH"
            ),
            Self::Connect { path, source } if source.raw_os_error().is_some() => say!(
                "cannot connect to {path:?}: {source}; check that atomikd runs and that you may \
                 write to its socket"
            ),
            Self::Connect { path, source } => say!("cannot connect to {path:?}: {source}"),
            Self::Disconnected => say!(
                "atomikd has gone: connect again, sync, and then read the table to see whether the \
                 last write took effect"
            ),
            Self::Busy => say!(
                "atomikd has no thread or descriptor left for this: close some connections, lanes, \
                 watches or waits, or raise its limits (`ulimit -n` and `-u`)"
            ),
            Self::Closed => say!(
                "the table was closed by the process that opened it: after a fork, open it again \
                 in the child"
            ),
            Self::NoDaemon => say!(
                "only atomikd keeps tables on disk or in NATS: set ATOMIK_SOCKET to its socket"
            ),
            Self::NotSynced(reason) => f.write_str(reason),
            Self::Unreachable => say!(
                "this node is not in step with NATS, so this attempt read and changed nothing: try \
                 again, and see `atomik list` for the reason"
            ),
            Self::Unconfirmed => say!(
                "NATS has not confirmed the write, which may still take effect: send it again only \
                 with its ID, or read the table once `atomik list` shows it in step"
            ),
            Self::Strong => say!(
                "under --convergence strong, a replicated table has no lanes or views, and a batch \
                 either reads, or writes within one block of 65536 contexts: use plain calls, or \
                 split the batch"
            ),
            Self::DeviceDenied => say!(
                "permission denied on /dev/atomik: join the atomik group with \
                 `sudo usermod -aG atomik $USER`, then log in again"
            ),
            Self::OldModule => say!(
                "the loaded atomik module is too old for this call: upgrade it with \
                 `sudo ./install.sh`"
            ),
            Self::BadName(name) => say!(
                "{name:?} is not a valid table name: use 1 to 63 letters, digits, '.', '_' or '-'"
            ),
            Self::BadSize { contexts, max } => {
                say!("a table cannot have {contexts} contexts: use 1 to {max}")
            }
            Self::BadMode(mode) => say!("mode {mode:04o} is not valid: use 0000 to 0777"),
            Self::OutOfRange { addr, contexts } => {
                let last = contexts.saturating_sub(1);
                say!("address {addr} is out of range: use 0 to {last}")
            }
            Self::EmptyRange => say!("the range is empty: give at least one address"),
            Self::OutsideLane(addr) => {
                say!("address {addr} is outside the lane: open a wider lane, or use the table")
            }
            Self::OutsideView(addr) => {
                say!("address {addr} is outside the view: open a wider view, or use the table")
            }
            Self::TooManyOps(count) => say!(
                "a batch holds at most {} operations, not {count}: split it where the parts need \
                 not be atomic together",
                crate::Batch::MAX_OPS
            ),
            Self::Exists(name) => {
                say!("table {name:?} already exists: pick another name, or remove it first")
            }
            Self::NotFound(name) => {
                say!("there is no table {name:?}: create it, or see `atomik list`")
            }
            Self::Denied(name) => say!(
                "permission denied on table {name:?}: `atomik list` shows its owner, group and mode"
            ),
            Self::NotOwner(name) => {
                say!("permission denied: only the owner of table {name:?}, or root, may remove it")
            }
            Self::CannotAssign => say!(
                "permission denied: only root may give a table to another user, or to a group \
                 that it is not in; use one of your own groups"
            ),
            Self::ReadOnly => say!("the table is open read-only: open it for writing"),
            Self::Replication => say!(
                "a replicated table refuses LOAD, SWAP and restoring, which would overwrite other \
                 nodes' work, and only a replicated table lets its reference be set: use ACCUM"
            ),
            Self::FilledReplica => say!(
                "a replicated table cannot be created holding a snapshot: use Atomik::restore for \
                 one that was saved, or create it empty and ACCUM its first values"
            ),
            Self::Quota => say!(
                "your quota of named tables is used up (`atomik info` shows it): remove one, or on \
                 the module have quota_tables or quota_contexts raised"
            ),
            Self::TooManyTables => say!(
                "{ATOMIK_MAX_TABLES} tables are open on this handle: drop one, or open the device \
                 or connect again"
            ),
            Self::TooManyUsers => say!(
                "a user may have {ATOMIK_MAX_WAITERS} waiters and {ATOMIK_MAX_LANES} lanes, of \
                 2^24 contexts in all, on one table: close some"
            ),
            Self::SizeMismatch { expected, found } => say!(
                "the sizes differ, {found} contexts against {expected}: use a table of {expected} \
                 contexts"
            ),
            Self::Unexpected { addr, expected, found, .. } => say!(
                "context {addr} is {found:#018x}, not the expected {expected:#018x}, so this \
                 attempt applied nothing: read it again and retry"
            ),
            Self::PatchConflict { addr, expected, found } => say!(
                "the patch does not fit, so nothing was changed: context {addr} is {found:#018x}, \
                 not {expected:#018x}. Check that this is the right table and that the patch was \
                 not used already"
            ),
            Self::WrongBase => say!(
                "the patch does not fit, so nothing was changed: its base is other contents. Check \
                 the table and the order of the patches"
            ),
            Self::ChainTooShort(len) => {
                say!("the rollback chain has only {len} steps: take back that many at most")
            }
            Self::Resync => say!(
                "too much has changed since that epoch, or it is not this table's: take a \
                 snapshot and go on from its epoch"
            ),
            Self::BadLength(len) => say!(
                "a memory fingerprint covers 1 byte to 1 GiB, not {len} bytes: take one for each \
                 part"
            ),
            Self::TooManyFingerprints => say!(
                "{ATOMIK_MAX_FINGERPRINTS} fingerprints are held on this handle: drop one, or open \
                 the device again"
            ),
            Self::OtherMemory => say!(
                "the buffer has moved or changed its length since its fingerprint was taken: take \
                 a new one"
            ),
            Self::BadCapacity(capacity) => say!(
                "a digest cannot have a capacity of {capacity} changed rows: use 1 to {}",
                crate::Digest::MAX_CAPACITY
            ),
            Self::OverCapacity { capacity, .. } => say!(
                "the digests differ in more rows than they can name ({capacity} changed, or twice \
                 as many added and removed): make both with a larger capacity"
            ),
            Self::OtherKey => say!(
                "the digests are keyed by different columns: make both with the same key columns, \
                 in the same order"
            ),
            Self::Miscounted => say!(
                "a row was inserted twice into one of the digests, or removed when it was not \
                 there: make that digest again from its rows"
            ),
            Self::NotADigest => say!(
                "the table does not hold a digest: check its name, or make one in a new table with \
                 `atomik digest --table`"
            ),
            Self::SpoiltDigest => say!(
                "the digest in the table is damaged, by a direct write or by a restore under its \
                 writers: stop them, and make it again with `atomik digest --table`"
            ),
            Self::ReplicatedDigest => say!(
                "a replicated table cannot hold a digest: keep one on each machine, and compare \
                 them"
            ),
            Self::TimedOut => say!("timed out"),
            Self::Interrupted => say!("interrupted by a signal: call again to go on"),
            Self::Removed => say!("the table was removed: create or open it again"),
            Self::NoMemory => say!(
                "out of memory: use smaller tables, or raise the cgroup's memory limit or \
                 atomikd's --memory, whose size is in its log"
            ),
            Self::BadData(reason) => f.write_str(reason),
            Self::File { path, source } => say!("{path:?}: {source}"),
            Self::Os(source) => source.fmt(f),
        }
    }
}

impl std::error::Error for Error {}

impl Error {
    /// For codes that mean the same whatever the call. A caller first picks out its own.
    #[cold]
    pub(crate) fn from_errno(errno: Errno) -> Self {
        match errno {
            Errno::ENOTTY => Self::OldModule,
            Errno::EACCES => Self::ReadOnly,
            Errno::EOPNOTSUPP => Self::Replication,
            Errno::ENOSPC => Self::TooManyTables,
            Errno::EDQUOT => Self::TooManyUsers,
            Errno::ESTALE => Self::Resync,
            Errno::ETIMEDOUT => Self::TimedOut,
            Errno::EINTR => Self::Interrupted,
            Errno::EIDRM => Self::Removed,
            Errno::ENOMEM => Self::NoMemory,
            Errno::ENOTCONN => Self::Disconnected,
            Errno::ENOENT => Self::Closed,
            Errno::EBUSY => Self::Busy,
            Errno::EHOSTUNREACH => Self::Unreachable,
            Errno::EINPROGRESS => Self::Unconfirmed,
            Errno::EPROTO => Self::Strong,
            other => Self::Os(other.into()),
        }
    }
}
