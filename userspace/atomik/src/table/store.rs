//! Choosing a backend, and making and finding tables in it.

use crate::{
    backend::{self, device::Device, local, socket},
    engine::{Context, Name},
    uapi::*,
    Error, Info, Result, Snapshot, Table, TableInfo,
};
use nix::errno::Errno;
use std::{env, fmt, path::Path, sync::Arc};

/// A place where tables live: the kernel module, an `atomikd`, or this process.
///
/// Clones share one place and one descriptor or connection, which can have 256 tables open.
///
/// ```
/// use atomik::{Access, Atomik, NewTable};
///
/// let atomik = Atomik::in_process();
/// atomik.create("jobs", &NewTable::new(16))?.accum(3, 0xFF)?;
/// assert_eq!(atomik.open_table("jobs", Access::ReadOnly)?.read(3)?, 0xFF);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone)]
pub struct Atomik {
    pub(crate) backend: Backend,
}

#[derive(Clone)]
pub(crate) enum Backend {
    Device(Arc<Device>),
    Local(Arc<local::Store>),
    Socket(Arc<socket::Client>),
}

/// What an opened table may be used for.
///
/// ```
/// # let atomik = atomik::Atomik::in_process();
/// # atomik.create("jobs", &atomik::NewTable::new(16))?;
/// let table = atomik.open_table("jobs", atomik::Access::ReadOnly)?;
/// assert!(matches!(table.accum(0, 1), Err(atomik::Error::ReadOnly)));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Reading, waiting and snapshots.
    ReadOnly,
    /// Everything.
    ReadWrite,
}

/// The description of a named table that is to be created.
///
/// ```
/// # let atomik = atomik::Atomik::in_process();
/// let table = atomik.create("jobs", &atomik::NewTable::new(1024).mode(0o660))?;
/// assert_eq!(table.len(), 1024);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct NewTable<'a> {
    contexts: u32,
    mode: u32,
    uid: u32,
    gid: u32,
    replicated: bool,
    contents: Option<&'a Snapshot>,
}

impl<'a> NewTable<'a> {
    /// A table of 1 to 2^20 contexts, all 0, that belongs to the caller and has mode 0o600.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// assert_eq!(atomik.create("t", &atomik::NewTable::new(8))?.info()?.mode, 0o600);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(contexts: u32) -> Self {
        Self {
            contexts,
            mode: 0o600,
            uid: ATOMIK_ID_CALLER,
            gid: ATOMIK_ID_CALLER,
            replicated: false,
            contents: None,
        }
    }

    /// As [`NewTable::new`], with the snapshot's contexts from its first instant. It cannot be
    /// replicated: [`Atomik::restore`] brings back a replicated table.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// # let source = atomik.table(4)?;
    /// source.load(1, 7)?;
    /// let copy = atomik.create("copy", &atomik::NewTable::holding(&source.snapshot()?))?;
    /// assert_eq!(copy.read(1)?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn holding(snapshot: &'a Snapshot) -> Self {
        Self {
            contents: Some(snapshot),
            ..Self::new(snapshot.len())
        }
    }

    /// Sets who may read and write it, as a file's mode does. No umask applies.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// assert_eq!(atomik.create("t", &atomik::NewTable::new(8).mode(0o644))?.info()?.mode, 0o644);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn mode(self, mode: u32) -> Self {
        Self { mode, ..self }
    }

    /// Gives it to another user, which takes `CAP_CHOWN`.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// assert_eq!(atomik.create("t", &atomik::NewTable::new(8).owner(1000))?.info()?.uid, 1000);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn owner(self, uid: u32) -> Self {
        Self { uid, ..self }
    }

    /// Gives it to one of the caller's groups, or with `CAP_CHOWN` to any.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// assert_eq!(atomik.create("t", &atomik::NewTable::new(8).group(100))?.info()?.gid, 100);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn group(self, gid: u32) -> Self {
        Self { gid, ..self }
    }

    /// Sets whether `atomikd` keeps it in step with other machines. Its accumulators are then this
    /// machine's contribution and its references the others', so it refuses LOAD and SWAP.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let table = atomik.create("t", &atomik::NewTable::new(8).replicated(true))?;
    /// assert!(matches!(table.load(0, 1), Err(atomik::Error::Replication)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn replicated(self, replicated: bool) -> Self {
        Self { replicated, ..self }
    }

    /// In a replicated table, a snapshot's accumulators would reach the other machines a second
    /// time, and its references would be overwritten.
    fn checked(&self) -> Result<&Self> {
        match self.contents {
            Some(_) if self.replicated => Err(Error::FilledReplica),
            _ => Ok(self),
        }
    }
}

pub(crate) fn parse(name: &str) -> Result<Name> {
    let mut padded = [0; ATOMIK_NAME_SIZE as usize];
    let text = padded
        .get_mut(..name.len())
        .filter(|_| !name.contains('\0'));
    let fits = text.map(|text| text.copy_from_slice(name.as_bytes()));
    fits.and_then(|()| Name::new(padded))
        .ok_or_else(|| Error::BadName(name.into()))
}

fn check_size(contexts: u32, max: u32) -> Result<()> {
    (1..=max)
        .contains(&contexts)
        .then_some(())
        .ok_or(Error::BadSize { contexts, max })
}

impl Atomik {
    /// Opens `/dev/atomik`. It never falls back to another backend.
    ///
    /// ```no_run
    /// let atomik = atomik::Atomik::open()?;
    /// println!("{} named tables", atomik.list()?.len());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open() -> Result<Self> {
        let device = Device::open().map_err(|error| {
            match Errno::from_raw(error.raw_os_error().unwrap_or(0)) {
                Errno::ENOENT | Errno::ENODEV | Errno::ENXIO => Error::NoModule,
                Errno::EACCES | Errno::EPERM => Error::DeviceDenied,
                _ => Error::File {
                    path: "/dev/atomik".into(),
                    source: error,
                },
            }
        })?;
        Ok(Self {
            backend: Backend::Device(Arc::new(device)),
        })
    }

    /// Connects to the `atomikd` that listens on this Unix socket, and uses its tables.
    ///
    /// Once that daemon has gone, every call fails with [`Error::Disconnected`], also after it has
    /// been started again. Connect again then, and open the tables again.
    ///
    /// ```no_run
    /// let atomik = atomik::Atomik::connect("/run/atomikd/socket")?;
    /// println!("{} named tables", atomik.list()?.len());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn connect(path: impl AsRef<Path>) -> Result<Self> {
        let client = socket::Client::connect(path.as_ref()).map_err(|source| Error::Connect {
            path: path.as_ref().into(),
            source,
        })?;
        Ok(Self {
            backend: Backend::Socket(Arc::new(client)),
        })
    }

    /// [`Atomik::connect`] to the socket that `ATOMIK_SOCKET` names, or [`Atomik::open`] if that is
    /// not set or is empty. It never falls back from one to the other.
    ///
    /// ```no_run
    /// let jobs = atomik::Atomik::from_env()?.open_table("jobs", atomik::Access::ReadOnly)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_env() -> Result<Self> {
        let path = env::var_os("ATOMIK_SOCKET").filter(|path| !path.is_empty());
        path.map_or_else(Self::open, Self::connect)
    }

    /// Makes a new, empty place for tables inside this process, on the module's own engine. Modes
    /// and quotas bind nobody there, and a child of `fork` gets a copy.
    ///
    /// ```
    /// assert!(atomik::Atomik::in_process().list()?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn in_process() -> Self {
        Self {
            backend: Backend::Local(Arc::default()),
        }
    }

    pub(crate) fn store(&self) -> Arc<dyn backend::Store> {
        match &self.backend {
            Backend::Device(device) => device.clone(),
            Backend::Local(store) => store.clone(),
            Backend::Socket(client) => client.clone(),
        }
    }

    /// Makes a table of 1 to 65,536 contexts that has no name and ends when it is dropped.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// assert_eq!(atomik.table(256)?.read(255)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn table(&self, contexts: u32) -> Result<Table> {
        check_size(contexts, ATOMIK_MAX_CONTEXTS)?;
        let handle = self.store().create_private(contexts);
        Ok(Table::new(handle.map_err(Error::from_errno)?, contexts))
    }

    /// Creates a named table, which lasts until it is removed, and opens it for writing.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// use atomik::{Error, NewTable};
    ///
    /// atomik.create("jobs", &NewTable::new(16))?;
    /// assert!(matches!(atomik.create("jobs", &NewTable::new(16)), Err(Error::Exists(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn create(&self, name: &str, new: &NewTable<'_>) -> Result<Table> {
        self.create_with(name, new.checked()?, ATOMIK_NAMED_EXCLUSIVE)
    }

    /// As [`Atomik::create`], but opens the table if it is there and of the same size.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let new = atomik::NewTable::new(16);
    /// atomik.open_or_create("jobs", &new)?.load(0, 5)?;
    /// assert_eq!(atomik.open_or_create("jobs", &new)?.read(0)?, 5);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open_or_create(&self, name: &str, new: &NewTable<'_>) -> Result<Table> {
        let table = self.create_with(name, new.checked()?, 0)?;
        table.check_size(new.contexts)?;
        Ok(table)
    }

    pub(crate) fn create_with(&self, name: &str, new: &NewTable<'_>, flags: u32) -> Result<Table> {
        self.create_holding(name, new, flags, new.contents.map(Snapshot::raw))
    }

    /// `contents` has as many contexts as `new` says, and stands for those of `new`.
    pub(crate) fn create_holding(
        &self,
        name: &str,
        new: &NewTable<'_>,
        flags: u32,
        contents: Option<&[Context]>,
    ) -> Result<Table> {
        check_size(new.contexts, ATOMIK_MAX_NAMED_CONTEXTS)?;
        if new.mode > 0o777 {
            return Err(Error::BadMode(new.mode));
        }
        let replicated = u32::from(new.replicated) * ATOMIK_NAMED_REPLICATED;
        let args = atomik_open_named_args {
            flags: flags | replicated | ATOMIK_NAMED_CREATE | ATOMIK_NAMED_WRITE,
            num_contexts: new.contexts,
            mode: new.mode,
            uid: new.uid,
            gid: new.gid,
            ..Default::default()
        };
        self.open_named(name, args, contents)
    }

    /// Opens a named table.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let missing = atomik.open_table("jobs", atomik::Access::ReadWrite);
    /// assert!(matches!(missing, Err(atomik::Error::NotFound(_))));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn open_table(&self, name: &str, access: Access) -> Result<Table> {
        let flags = u32::from(access == Access::ReadWrite) * ATOMIK_NAMED_WRITE;
        self.open_named(
            name,
            atomik_open_named_args {
                flags,
                ..Default::default()
            },
            None,
        )
    }

    fn open_named(
        &self,
        name: &str,
        mut args: atomik_open_named_args,
        contents: Option<&[Context]>,
    ) -> Result<Table> {
        args.name = parse(name)?.padded();
        let handle = self.store().open_named(args, contents);
        let handle = handle.map_err(|errno| match errno {
            Errno::EEXIST => Error::Exists(name.into()),
            Errno::ENOENT => Error::NotFound(name.into()),
            Errno::EACCES => Error::Denied(name.into()),
            // All else has been checked, so EINVAL is an id that this user namespace lacks.
            Errno::EPERM | Errno::EINVAL => Error::CannotAssign,
            Errno::EDQUOT => Error::Quota,
            other => Error::from_errno(other),
        })?;
        let contexts = handle
            .calls()
            .stat()
            .map_err(Error::from_errno)?
            .num_contexts;
        Ok(Table::new(handle, contexts))
    }

    /// Removes a table's name and wakes its waiters with [`Error::Removed`]. Those who have it
    /// open can go on using it. Only its owner, or root, may.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let table = atomik.create("jobs", &atomik::NewTable::new(16))?;
    /// atomik.remove("jobs")?;
    /// assert!(atomik.list()?.is_empty());
    /// assert_eq!(table.read(0)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remove(&self, name: &str) -> Result<()> {
        self.remove_instance(name, 0)
    }

    /// As [`Atomik::remove`], unless the name now stands for another table than the one with this
    /// [`TableInfo::instance`].
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let old = atomik.create("jobs", &atomik::NewTable::new(16))?.info()?.instance;
    /// atomik.remove_instance("jobs", old)?;
    /// atomik.create("jobs", &atomik::NewTable::new(16))?;
    /// assert!(atomik.remove_instance("jobs", old).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn remove_instance(&self, name: &str, instance: u64) -> Result<()> {
        self.store()
            .remove(parse(name)?, instance)
            .map_err(|errno| match errno {
                Errno::ENOENT => Error::NotFound(name.into()),
                Errno::EPERM => Error::NotOwner(name.into()),
                other => Error::from_errno(other),
            })
    }

    /// Describes every named table, by name. A table that is there throughout is listed once.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// atomik.create("jobs", &atomik::NewTable::new(16))?;
    /// assert_eq!(atomik.list()?[0].name, "jobs");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn list(&self) -> Result<Vec<TableInfo>> {
        let tables = self.store().list().map_err(Error::from_errno)?;
        Ok(tables.iter().map(TableInfo::new).collect())
    }

    /// Describes the backend.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// atomik.table(1)?.accum(0, 1)?;
    /// assert_eq!(atomik.info()?.ops_total, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn info(&self) -> Result<Info> {
        let (info, features) = self.store().info().map_err(Error::from_errno)?;
        Ok(Info::new(&info, features))
    }
}

impl fmt::Debug for Atomik {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.backend {
            Backend::Device(_) => "Atomik(device)",
            Backend::Local(_) => "Atomik(in-process)",
            Backend::Socket(_) => "Atomik(socket)",
        })
    }
}
