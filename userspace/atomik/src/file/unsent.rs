//! Bringing a saved table back, and what a replicated one still owes the other machines.
//!
//! The others know a replicated table's accumulators by its instance. A restored table is a new
//! instance, so it must not hold the old one's: they would count twice. It starts with the saved
//! states as its references, and the saved accumulators wait in a table of their own, named
//!
//! ```text
//! unsent-v1-<XXH3-64 of the table's name>-<saved instance>-<saved epoch>
//! ```
//!
//! until a replicator has published them under the old instance. Each context there has an address
//! plus 1 as its reference, and that address's accumulator. A first reference of 0 means sent.

use crate::{
    uapi::ATOMIK_NAMED_EXCLUSIVE, Access, Atomik, Context, Epoch, Error, NewTable, Result,
    Snapshot, Table, TableInfo,
};
use twox_hash::XxHash3_64;

const PREFIX: &str = "unsent-v1-";

fn prefix_for(name: &str) -> String {
    format!("{PREFIX}{:016x}-", XxHash3_64::oneshot(name.as_bytes()))
}

fn is_sent(holder: &Snapshot) -> bool {
    holder.get(0).is_some_and(|first| first.reference == 0)
}

fn snapshot_of(contexts: &[Context]) -> Result<Snapshot> {
    let table = Atomik::in_process().create("t", &NewTable::new(contexts.len() as u32))?;
    for (addr, context) in (0..).zip(contexts) {
        table.load(addr, context.reference)?;
        table.accum(addr, context.accumulator)?;
    }
    table.snapshot()
}

/// The accumulators that a replicated table had when it was saved. The other machines may not
/// have them yet. This is for a replicator such as `atomikd`.
///
/// ```
/// # let atomik = atomik::Atomik::in_process();
/// let old = atomik.create("old", &atomik::NewTable::new(8).replicated(true))?;
/// old.accum(3, 0xFF)?;
/// atomik.restore("new", &old.snapshot()?, false)?;
/// let new = atomik.open_table("new", atomik::Access::ReadOnly)?;
/// assert_eq!((new.read(3)?, new.accumulator(3)?), (0xFF, 0));
/// assert_eq!(atomik.unsent(&new.info()?)?[0].accumulators, [(3, 0xFF)]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct Unsent {
    /// The [`TableInfo::instance`] of the table that was saved.
    pub instance: u64,
    /// When that was.
    pub epoch: Epoch,
    /// Addresses, rising, and their accumulators. All others were 0.
    pub accumulators: Vec<(u32, u64)>,
    atomik: Atomik,
    holder: Table,
}

impl Unsent {
    /// Records that the other machines have them.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// # let old = atomik.create("old", &atomik::NewTable::new(8).replicated(true))?;
    /// # atomik.restore("new", &old.snapshot()?, false)?;
    /// # let new = atomik.open_table("new", atomik::Access::ReadOnly)?;
    /// atomik.unsent(&new.info()?)?.remove(0).mark_sent()?;
    /// assert!(atomik.unsent(&new.info()?)?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn mark_sent(self) -> Result<()> {
        self.holder.load(0, 0)?;
        let info = self.holder.info()?;
        match self.atomik.remove_instance(&info.name, info.instance) {
            Err(Error::NotOwner(_) | Error::NotFound(_)) => Ok(()),
            result => result,
        }
    }
}

impl TableInfo {
    /// Whether this is a table in which [`Atomik::restore`] keeps the [`Unsent`] of `table`.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let table = atomik.create("t", &atomik::NewTable::new(8).replicated(true))?.info()?;
    /// assert!(!atomik.list()?.iter().any(|other| other.holds_unsent_of(&table)));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn holds_unsent_of(&self, table: &TableInfo) -> bool {
        // Anyone can make a table of that name, so it counts only if it has the same owner.
        table.replicated
            && self.uid == table.uid
            && self.name.starts_with(PREFIX)
            && self.name.starts_with(&prefix_for(&table.name))
    }
}

impl Atomik {
    /// Restores the table `name` from a snapshot, and creates it if there is none: as the caller's
    /// with mode 0o600, or if `same_owner` with the saved owner, group and mode.
    ///
    /// This is the way to bring back a replicated table; see [`Unsent`].
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// # let source = atomik.table(4)?;
    /// source.load(1, 7)?;
    /// atomik.restore("copy", &source.snapshot()?, false)?;
    /// assert_eq!(atomik.open_table("copy", atomik::Access::ReadOnly)?.read(1)?, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn restore(&self, name: &str, snapshot: &Snapshot, same_owner: bool) -> Result<()> {
        match self.open_table(name, Access::ReadWrite) {
            Err(Error::NotFound(_)) => {}
            table => return table?.restore(snapshot),
        }
        let create = |name: &str, contents: &Snapshot, replicated| {
            let mut new = NewTable::holding(contents).replicated(replicated);
            if same_owner {
                let (mode, uid, gid) = snapshot.permissions();
                new = new.mode(mode).owner(uid).group(gid);
            }
            self.create_with(name, &new, ATOMIK_NAMED_EXCLUSIVE)
                .map(drop)
        };
        if name.starts_with(PREFIX) && is_sent(snapshot) {
            return Ok(());
        }
        if !snapshot.is_replicated() {
            return create(name, snapshot, false);
        }

        let (mut states, mut owed) = (Vec::new(), Vec::new());
        for (place, context) in (1..).zip(snapshot.iter()) {
            states.push(Context {
                reference: context.state(),
                accumulator: 0,
            });
            if context.accumulator != 0 {
                owed.push(Context {
                    reference: place,
                    ..context
                });
            }
        }
        if owed.is_empty() {
            // That they are all 0 may be news too.
            owed.push(Context {
                reference: 1,
                accumulator: 0,
            });
        }
        let (instance, epoch) = (snapshot.instance(), snapshot.epoch().0);
        let holder = format!("{}{instance:016x}-{epoch:016x}", prefix_for(name));
        // The holder comes first, so that whoever sees the table sees it too.
        let replaced = self.remove(&holder).is_ok();
        create(&holder, &snapshot_of(&owed)?, false)?;
        create(name, &snapshot_of(&states)?, true).inspect_err(|_| {
            if !replaced {
                let _ = self.remove(&holder);
            }
        })
    }

    /// What [`Atomik::restore`] has left to be sent for a replicated table.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let table = atomik.create("t", &atomik::NewTable::new(8).replicated(true))?;
    /// assert!(atomik.unsent(&table.info()?)?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn unsent(&self, table: &TableInfo) -> Result<Vec<Unsent>> {
        let holders = self.list()?.into_iter();
        holders
            .filter(|holder| holder.holds_unsent_of(table))
            .filter_map(|holder| self.read_unsent(&holder.name, table).transpose())
            .collect()
    }

    /// `None` if it was sent, or does not fit the table that now has the name.
    fn read_unsent(&self, name: &str, table: &TableInfo) -> Result<Option<Unsent>> {
        let holder = self.open_table(name, Access::ReadWrite)?;
        let mut numbers = name.rsplit('-').map(|hex| u64::from_str_radix(hex, 16));
        let (Some(Ok(epoch)), Some(Ok(instance))) = (numbers.next(), numbers.next()) else {
            return Ok(None);
        };
        let entry = |context: Context| {
            let addr = u32::try_from(context.reference.checked_sub(1)?).ok()?;
            (addr < table.contexts).then_some((addr, context.accumulator))
        };
        let accumulators: Option<_> = holder.snapshot()?.iter().map(entry).collect();
        let genuine = holder.info()?.holds_unsent_of(table);
        Ok(accumulators.filter(|_| genuine).map(|accumulators| Unsent {
            instance,
            epoch: Epoch(epoch),
            accumulators,
            atomik: self.clone(),
            holder,
        }))
    }
}
