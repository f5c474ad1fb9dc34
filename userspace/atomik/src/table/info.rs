//! Descriptions of backends and tables.

use crate::uapi::*;

/// What [`Atomik::info`](crate::Atomik::info) tells.
///
/// ```
/// let info = atomik::Atomik::in_process().info()?;
/// assert_eq!(info.interface_version, "0.4.0");
/// assert!(info.in_process);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// Whether the tables are inside this process, and not in the kernel or a daemon.
    pub in_process: bool,
    /// The version of the interface that is shared with the C module.
    pub interface_version: String,
    /// The version of what keeps the tables: the module, the daemon or this library.
    pub version: String,
    /// Operations on all tables so far, without ACCUMs in lanes.
    pub ops_total: u64,
    /// The checks of memory fingerprints.
    pub fp_checks: u64,
    /// The bytes that those found unchanged.
    pub fp_bytes_saved: u64,
    /// How many named tables one user may own, if there is a limit.
    pub quota_tables: Option<u32>,
    /// How many contexts those may have in all, if there is a limit.
    pub quota_contexts: Option<u64>,
}

fn version(packed: u32) -> String {
    format!(
        "{}.{}.{}",
        packed >> 16,
        (packed >> 8) & 0xFF,
        packed & 0xFF
    )
}

impl Info {
    pub(crate) fn new(info: &atomik_info, features: Option<atomik_features>) -> Self {
        let own = || env!("CARGO_PKG_VERSION").into();
        Self {
            in_process: features.is_none(),
            interface_version: version(info.version),
            version: features.map_or_else(own, |features| version(features.module_version)),
            ops_total: info.ops_total,
            fp_checks: info.fp_checks,
            fp_bytes_saved: info.fp_bytes_saved,
            quota_tables: features.map(|features| features.quota_tables),
            quota_contexts: features.map(|features| features.quota_contexts),
        }
    }
}

/// How many operations a table has taken. Each operation of a batch is one; ACCUMs in lanes,
/// waits and calls on the whole table are not counted.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// table.accum(0, 1)?;
/// assert_eq!(table.info()?.counts.accums, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// LOADs, and settings of a reference.
    pub loads: u64,
    /// ACCUMs.
    pub accums: u64,
    /// Reads of a state or an accumulator, and guards.
    pub reads: u64,
    /// SWAPs and exchanges.
    pub swaps: u64,
}

impl Counts {
    /// All of them.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.load(0, 1)?;
    /// table.read(0)?;
    /// assert_eq!(table.info()?.counts.total(), 2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn total(&self) -> u64 {
        [self.accums, self.reads, self.swaps]
            .into_iter()
            .fold(self.loads, u64::wrapping_add)
    }

    pub(crate) fn new(
        atomik_counts {
            loads,
            accums,
            reads,
            swaps,
        }: atomik_counts,
    ) -> Self {
        Self {
            loads,
            accums,
            reads,
            swaps,
        }
    }
}

/// A table's description. In a listing, the fields from `handles` on are 0 for a table that the
/// caller may not read.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let info = table.info()?;
/// assert_eq!((info.name.as_str(), info.contexts), ("", 256));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TableInfo {
    /// Its name; empty if it has none.
    pub name: String,
    /// Random and not 0. It tells apart tables that had the same name.
    pub instance: u64,
    /// Its size.
    pub contexts: u32,
    /// Whether it was created as replicated.
    pub replicated: bool,
    /// Whether its name has been removed.
    pub removed: bool,
    /// Its mode, as a file's.
    pub mode: u32,
    /// Its owner.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// How many times it is open.
    pub handles: u32,
    /// The CPUs that have a shard of it.
    pub shards: u32,
    /// Its lanes.
    pub lanes: u32,
    /// Its waiters and watches.
    pub waiters: u32,
    /// The memory of its contexts, shards and lanes.
    pub memory_bytes: u64,
    /// Its operations so far.
    pub counts: Counts,
}

impl TableInfo {
    pub(crate) fn new(raw: &atomik_table_info) -> Self {
        Self {
            name: raw
                .name
                .iter()
                .take_while(|&&byte| byte != 0)
                .map(|&byte| char::from(byte))
                .collect(),
            instance: raw.instance,
            contexts: raw.num_contexts,
            replicated: raw.flags & ATOMIK_TABLE_REPLICATED != 0,
            removed: raw.flags & ATOMIK_TABLE_REMOVED != 0,
            mode: raw.mode,
            uid: raw.uid,
            gid: raw.gid,
            handles: raw.handles,
            shards: raw.shards,
            lanes: raw.lanes,
            waiters: raw.waiters,
            memory_bytes: raw.memory_bytes,
            counts: Counts::new(raw.counts),
        }
    }
}
