//! A whole table at one instant, and its file.

use crate::{
    file::stored::{self, Format},
    uapi::{atomik_context, ATOMIK_MAX_NAMED_CONTEXTS, ATOMIK_TABLE_REPLICATED},
    Epoch, Error, Result, Table,
};
use std::{fmt, path::Path};

const FORMAT: Format = Format {
    noun: "snapshot",
    magic: b"ATOMIKSN",
    version: 1,
    max_body: body_len(ATOMIK_MAX_NAMED_CONTEXTS),
};

const fn body_len(contexts: u32) -> usize {
    40 + size_of::<atomik_context>() * contexts as usize
}

/// The two halves of a context.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// table.load(0, 0xF0)?;
/// table.accum(0, 0x0F)?;
/// let context = table.snapshot()?.get(0).unwrap();
/// assert_eq!((context.reference, context.accumulator), (0xF0, 0x0F));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Context {
    /// The state at the last load or swap.
    pub reference: u64,
    /// The XOR of the deltas since.
    pub accumulator: u64,
}

impl Context {
    /// `reference ^ accumulator`
    ///
    /// ```
    /// assert_eq!(atomik::Context { reference: 1000, accumulator: 50 }.state(), 986);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn state(self) -> u64 {
        self.reference ^ self.accumulator
    }

    pub(crate) fn new(
        &atomik_context {
            reference,
            accumulator,
        }: &atomik_context,
    ) -> Self {
        Self {
            reference,
            accumulator,
        }
    }
}

/// Every context of a table at one instant, and which table that was.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// table.load(0, 1)?;
/// let snapshot = table.snapshot()?;
/// table.load(0, 2)?;
/// table.restore(&snapshot)?;
/// assert_eq!(table.read(0)?, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct Snapshot {
    contexts: Vec<atomik_context>,
    instance: u64,
    epoch: Epoch,
    replicated: bool,
    /// Mode, owner and group.
    permissions: (u32, u32, u32),
}

#[allow(clippy::len_without_is_empty, reason = "a snapshot is never empty")]
impl Snapshot {
    /// How many contexts it has.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.snapshot()?.len(), table.len());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn len(&self) -> u32 {
        self.contexts.len() as u32
    }

    /// The context at `addr`, if there is one.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.snapshot()?.get(256), None);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn get(&self, addr: u32) -> Option<Context> {
        self.contexts.get(addr as usize).map(Context::new)
    }

    /// Every context, from address 0.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert!(table.snapshot()?.iter().all(|context| context.state() == 0));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn iter(&self) -> impl ExactSizeIterator<Item = Context> {
        self.contexts.iter().map(Context::new)
    }

    /// Its instant, for [`Table::changes_since`].
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert!(table.changes_since(table.snapshot()?.epoch(), 1)?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }

    /// Its table's [`TableInfo::instance`](crate::TableInfo::instance).
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.snapshot()?.instance(), table.info()?.instance);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn instance(&self) -> u64 {
        self.instance
    }

    /// Whether its table was replicated.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert!(!table.snapshot()?.is_replicated());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_replicated(&self) -> bool {
        self.replicated
    }

    /// Its table's mode, owner and group; zeros for a table that had no name.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let table = atomik.create("t", &atomik::NewTable::new(1).mode(0o640).owner(7).group(8))?;
    /// assert_eq!(table.snapshot()?.permissions(), (0o640, 7, 8));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn permissions(&self) -> (u32, u32, u32) {
        self.permissions
    }

    /// Makes it the snapshot of a later instant. Returns false if an address is not in it.
    pub(crate) fn advance(&mut self, epoch: Epoch, changes: &[(u32, Context)]) -> bool {
        self.epoch = epoch;
        changes.iter().all(|&(addr, new)| {
            let old = self.contexts.get_mut(addr as usize);
            let set =
                old.map(|old| (old.reference, old.accumulator) = (new.reference, new.accumulator));
            set.is_some()
        })
    }

    pub(crate) fn raw(&self) -> &[atomik_context] {
        &self.contexts
    }

    /// The snapshot in its file format.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert!(table.snapshot()?.to_bytes().starts_with(b"ATOMIKSN"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn to_bytes(&self) -> Vec<u8> {
        let (mode, uid, gid) = self.permissions;
        let flags = u32::from(self.replicated) * ATOMIK_TABLE_REPLICATED;
        FORMAT.seal(|out| {
            out.extend(
                [self.len(), flags, mode, uid, gid, 0]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
            out.extend([self.instance, self.epoch.0].map(u64::to_le_bytes).concat());
            for context in &self.contexts {
                out.extend(context.reference.to_le_bytes());
                out.extend(context.accumulator.to_le_bytes());
            }
        })
    }

    /// Reads what [`Snapshot::to_bytes`] wrote. It refuses bytes that are damaged or cut.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let bytes = table.snapshot()?.to_bytes();
    /// assert_eq!(atomik::Snapshot::from_bytes(&bytes)?, table.snapshot()?);
    /// assert!(atomik::Snapshot::from_bytes(&bytes[..100]).is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut body = FORMAT.open(bytes)?;
        let (len, flags) = (body.u32()?, body.u32()?);
        let (permissions, padding) = ((body.u32()?, body.u32()?, body.u32()?), body.u32()?);
        let (instance, epoch) = (body.u64()?, Epoch(body.u64()?));
        if !(1..=ATOMIK_MAX_NAMED_CONTEXTS).contains(&len)
            || body.rest.len() != len as usize * size_of::<atomik_context>()
            || flags & !ATOMIK_TABLE_REPLICATED != 0
            || permissions.0 > 0o777
            || padding != 0
        {
            return Err(FORMAT.damaged("its header makes no sense"));
        }
        let context = |_| {
            Ok(atomik_context {
                reference: body.u64()?,
                accumulator: body.u64()?,
            })
        };
        let contexts = (0..len).map(context).collect::<Result<_>>()?;
        Ok(Self {
            contexts,
            instance,
            epoch,
            replicated: flags != 0,
            permissions,
        })
    }

    /// Writes a file, which is on the disk when this returns. A crash or a full disk leaves the
    /// old file whole.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("jobs.snapshot");
    /// table.snapshot()?.save(&path)?;
    /// assert_eq!(atomik::Snapshot::load(&path)?.len(), 256);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        stored::save(path.as_ref(), &self.to_bytes())
    }

    /// Reads what [`Snapshot::save`] wrote.
    ///
    /// ```
    /// let error = atomik::Snapshot::load("/dev/zero").unwrap_err();
    /// assert!(error.to_string().contains("not an atomik snapshot"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        FORMAT.load(path.as_ref(), Self::from_bytes)
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Snapshot");
        fields
            .field("contexts", &self.len())
            .field("epoch", &self.epoch)
            .finish_non_exhaustive()
    }
}

impl Table {
    /// Reads the whole table at one instant, while writers run.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(3, 9)?;
    /// assert_eq!(table.snapshot()?.get(3).unwrap().state(), 9);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn snapshot(&self) -> Result<Snapshot> {
        self.take_snapshot(false)
    }

    /// Takes a snapshot and, at the same instant, swaps every context. So each delta is in the
    /// accumulators of exactly one checkpoint.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(0, 1)?;
    /// assert_eq!(table.checkpoint()?.get(0).unwrap().accumulator, 1);
    /// table.accum(0, 2)?;
    /// assert_eq!(table.checkpoint()?.get(0).unwrap().accumulator, 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn checkpoint(&self) -> Result<Snapshot> {
        self.take_snapshot(true)
    }

    /// Saves a [`Table::checkpoint`], which it takes only once the file is open and the disk has
    /// room for it.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(0, 1)?;
    /// assert!(table.checkpoint_to("/no/such/folder/file").is_err());
    /// assert_eq!(table.accumulator(0)?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn checkpoint_to(&self, path: impl AsRef<Path>) -> Result<()> {
        let contents = || Ok(self.checkpoint()?.to_bytes());
        stored::save_reserved(path.as_ref(), body_len(self.len()), contents)
    }

    fn take_snapshot(&self, swap: bool) -> Result<Snapshot> {
        let info = self.info()?;
        let mut contexts = vec![atomik_context::ZERO; self.len() as usize];
        let epoch = self.handle.calls().snapshot(&mut contexts, swap);
        Ok(Snapshot {
            epoch: Epoch(epoch.map_err(Error::from_errno)?),
            contexts,
            instance: info.instance,
            replicated: info.replicated,
            permissions: (info.mode, info.uid, info.gid),
        })
    }

    /// Replaces every context, at one instant, with those of a snapshot of the same size.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let empty = table.snapshot()?;
    /// table.accum(0, 1)?;
    /// table.restore(&empty)?;
    /// assert_eq!(table.read(0)?, 0);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn restore(&self, snapshot: &Snapshot) -> Result<()> {
        self.check_size(snapshot.len())?;
        self.handle
            .calls()
            .restore(snapshot.raw())
            .map_err(Error::from_errno)
    }
}
