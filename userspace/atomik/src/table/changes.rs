//! What has changed since an earlier instant.

use crate::{Context, Error, Result, Table};
use std::ops::Deref;

/// An instant in the life of one table. A later instant with other contents has a greater epoch.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let before = table.snapshot()?.epoch();
/// table.accum(0, 1)?;
/// assert!(table.snapshot()?.epoch() > before);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Before any table's first contents, when every context was 0.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(3, 1)?;
    /// assert_eq!(table.changes_since(atomik::Epoch::CREATION, 256)?.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub const CREATION: Self = Self(0);
}

/// A context that has changed.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// table.load(3, 9)?;
/// let change = table.changes_since(atomik::Epoch::CREATION, 256)?[0];
/// assert_eq!((change.addr, change.context.state()), (3, 9));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Change {
    /// Its address.
    pub addr: u32,
    /// What it holds now.
    pub context: Context,
}

/// The changes up to one instant, by rising address. It dereferences to a slice.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// table.apply(atomik::Batch::new().accum(9, 1).accum(2, 1))?;
/// let changes = table.changes_since(atomik::Epoch::CREATION, 256)?;
/// assert!(changes.iter().map(|change| change.addr).eq([2, 9]));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Changes {
    list: Vec<Change>,
    epoch: Epoch,
}

impl Changes {
    /// That instant: where the next call goes on from.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(3, 9)?;
    /// let epoch = table.changes_since(atomik::Epoch::CREATION, 256)?.epoch();
    /// assert!(table.changes_since(epoch, 256)?.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn epoch(&self) -> Epoch {
        self.epoch
    }
}

impl Deref for Changes {
    type Target = [Change];

    fn deref(&self) -> &[Change] {
        &self.list
    }
}

impl Table {
    /// Returns, from one instant, every context whose state is not what it was at `epoch`. One
    /// that changed and changed back may be there or not; one that never changed is not. The time
    /// follows the number of changes, and the size of the table's lanes.
    ///
    /// The answer is never partial. If it would hold more than `limit` contexts, or the epoch is
    /// another table's or 2^32 epochs old, the call fails with [`Error::Resync`].
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let epoch = table.snapshot()?.epoch();
    /// table.apply(atomik::Batch::new().accum(1, 1).accum(2, 1))?;
    /// assert!(matches!(table.changes_since(epoch, 1), Err(atomik::Error::Resync)));
    /// assert_eq!(table.changes_since(epoch, 2)?.len(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn changes_since(&self, epoch: Epoch, limit: u32) -> Result<Changes> {
        self.changes(epoch, limit, false)
    }

    /// As [`Table::changes_since`], for keeping a copy of both halves of each context: it also
    /// returns those whose reference and accumulator changed while the state did not, as in a swap.
    /// Up to 15 neighbours that did not change may come with each of those.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.accum(0, 7)?;
    /// let epoch = table.snapshot()?.epoch();
    /// table.swap(0)?;
    /// assert!(table.changes_since(epoch, 256)?.is_empty());
    /// assert_eq!(table.halves_since(epoch, 256)?[0].context.reference, 7);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn halves_since(&self, epoch: Epoch, limit: u32) -> Result<Changes> {
        self.changes(epoch, limit, true)
    }

    fn changes(&self, epoch: Epoch, limit: u32, halves: bool) -> Result<Changes> {
        let limit = limit.min(self.len());
        let changes = self.handle.calls().changes(epoch.0, limit, halves);
        let (list, epoch) = changes.map_err(Error::from_errno)?;
        let list = list.iter().map(|raw| Change {
            addr: raw.addr,
            context: Context::new(&raw.context),
        });
        Ok(Changes {
            list: list.collect(),
            epoch: Epoch(epoch),
        })
    }
}

#[cfg(test)]
mod tests {
    use crate::{backend::Handle, Atomik, Epoch, Error};

    #[test]
    fn running_out_of_ticks_makes_old_epochs_stale_and_loses_no_change() {
        let table = Atomik::in_process().table(64).unwrap();
        let Handle::Local(local) = &table.handle else {
            unreachable!()
        };
        let addresses = |since| {
            let changes = table.changes_since(since, 64)?;
            Ok::<_, Error>((
                changes.iter().map(|c| c.addr).collect::<Vec<_>>(),
                changes.epoch(),
            ))
        };
        local.age();
        table.load(1, 1).unwrap();
        let (_, old) = addresses(Epoch::CREATION).unwrap();
        let watch = table.watch(2..3).unwrap();
        table.load(2, 2).unwrap();

        assert!(watch.take().unwrap());
        assert!(matches!(addresses(old), Err(Error::Resync)));
        let (all, new) = addresses(Epoch::CREATION).unwrap();
        assert_eq!(all, [1, 2]);
        assert!(new > old);
        table.load(3, 3).unwrap();
        assert_eq!(addresses(new).unwrap().0, [3]);
    }
}
