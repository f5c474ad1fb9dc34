//! Where the daemon's tables are: in the module, or in this process.

use crate::{
    budget::{Account, Budget, Charge, Resource},
    ids::Registry,
    lock,
    options::{Args, Convergence},
    rights::Rights,
};
use anyhow::{Context, Result};
use atomik::{
    server::{self, Creation, Held, Lease, QUOTA_CONTEXTS, QUOTA_TABLES},
    Access, Atomik, Error, TableInfo,
};
use std::{
    collections::{hash_map::Entry, HashMap},
    fs,
    sync::{Arc, Mutex, MutexGuard},
};
use tokio::sync::Notify;

/// Operations on all tables, past ones included.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub loads: u64,
    pub accums: u64,
    pub reads: u64,
    pub swaps: u64,
    /// The module's checks of a memory fingerprint that found a change, and those that found none.
    pub changes: u64,
    pub unchanged: u64,
}

impl Totals {
    fn of_module() -> Result<Self> {
        let read = |name| -> Result<u64> {
            let path = format!("/sys/class/atomik/atomik0/{name}");
            let text = fs::read_to_string(&path).with_context(|| format!("cannot read {path}"))?;
            Ok(text.trim().parse()?)
        };
        // In this order, a check between the two reads is never taken for a change.
        let (checks, unchanged) = (read("fp_checks_total")?, read("fp_checks_unchanged")?);
        Ok(Self {
            loads: read("ops_load")?,
            accums: read("ops_accum")?,
            reads: read("ops_read")?,
            swaps: read("ops_swap")?,
            changes: checks.saturating_sub(unchanged),
            unchanged,
        })
    }
}

/// Bytes for each context: of a table, with its stamps and one shard; of another shard; of what
/// replication keeps of this node's deltas and of the sum; and of a mirror.
const TABLE: usize = 29;
const SHARD: usize = 9;
const REPLICA: usize = 24;
const MIRROR: usize = 21;

/// What a named table takes of the budget, and of its owner's quota.
struct Stake {
    lease: Lease,
    uid: u32,
    contexts: u32,
    /// By bank, for the shards after the first.
    shards: HashMap<usize, Charge>,
}

impl Stake {
    fn new(lease: Lease, table: &TableInfo) -> Self {
        Self {
            lease,
            uid: table.uid,
            contexts: table.contexts,
            shards: HashMap::new(),
        }
    }
}

type Leases = HashMap<u64, Stake>;

pub struct Store {
    in_process: Option<Atomik>,
    /// Whether each client has its own user's rights and share.
    pub as_peer: bool,
    strong: bool,
    pub budget: Arc<Budget>,
    /// For each named table, by instance. Those who have it open share it, so a removed table is
    /// paid for until it is closed. The module's tables outlive the daemon, and have its quota.
    leases: Mutex<Leases>,
    pub ids: Registry,
    /// Rung when the daemon itself creates a table.
    pub created: Notify,
    /// The checks that clients have made of their own memory: with a change, and with none.
    checks: Mutex<[u64; 2]>,
}

impl Store {
    pub fn new(options: &Args, budget: Arc<Budget>) -> Result<Self> {
        let store = Self {
            in_process: options.in_process.then(Atomik::in_process),
            as_peer: options.as_peer,
            strong: options.convergence == Convergence::Strong,
            checks: Mutex::default(),
            budget,
            leases: Mutex::default(),
            ids: Registry::default(),
            created: Notify::new(),
        };
        match store.handle() {
            Err(Error::NoModule) => anyhow::bail!(
                "/dev/atomik is not there, so the module is not loaded: give --in-process to do \
                 without it, or run `sudo modprobe atomik`"
            ),
            handle => handle.map(|_| store).map_err(Into::into),
        }
    }

    pub fn is_in_process(&self) -> bool {
        self.in_process.is_some()
    }

    /// Opens the device anew each time. So the limit of 256 tables a descriptor never binds, and
    /// an idle daemon does not keep the module loaded.
    pub fn handle(&self) -> atomik::Result<Atomik> {
        self.in_process.clone().map_or_else(Atomik::open, Ok)
    }

    pub fn account(&self, user: Option<u32>) -> Account {
        self.budget.account(user.filter(|_| self.as_peer))
    }

    fn leases(&self) -> MutexGuard<'_, Leases> {
        lock(&self.leases)
    }

    /// Charges for the tables that were restored, and no more for those that replication removed.
    pub fn take_stock(&self) -> atomik::Result<()> {
        match &self.in_process {
            Some(atomik) => self.reconcile(atomik, &mut self.leases()),
            None => Ok(()),
        }
    }

    fn reconcile(&self, atomik: &Atomik, leases: &mut Leases) -> atomik::Result<()> {
        let (tables, mut old) = (atomik.list()?, std::mem::take(leases));
        for table in tables {
            let stake = old.remove(&table.instance).unwrap_or_else(|| {
                let mut charge = self.account(Some(table.uid)).nothing();
                for (resource, amount) in self.cost(table.contexts, table.replicated) {
                    charge.force(resource, amount);
                }
                Stake::new(Arc::new(charge), &table)
            });
            leases.insert(table.instance, stake);
        }
        Ok(())
    }

    fn cost(&self, contexts: u32, replicated: bool) -> [(Resource, usize); 2] {
        let each = TABLE + usize::from(replicated) * (REPLICA + usize::from(self.strong) * MIRROR);
        // A size that no table can have is the library's to refuse.
        let bytes = (16 << 10) + each * contexts.min(1 << 20) as usize;
        [
            (Resource::Tables, bytes),
            (Resource::Descriptors, replicated.into()),
        ]
    }

    /// The shard of the table that a bank is to write: its own if there is memory for that, and
    /// else the first.
    pub fn shard(&self, table: &TableInfo, bank: usize) -> usize {
        let mut leases = self.leases();
        let Some(stake) = leases.get_mut(&table.instance).filter(|_| bank > 0) else {
            return 0;
        };
        if let Entry::Vacant(entry) = stake.shards.entry(bank) {
            let cost = [(Resource::Shards, 1024 + SHARD * table.contexts as usize)];
            let Ok(charge) = self.account(Some(table.uid)).charge(&cost) else {
                return 0;
            };
            entry.insert(charge);
        }
        bank
    }

    pub fn private(&self, atomik: &Atomik, rights: &Rights, contexts: u32) -> atomik::Result<Held> {
        let charge = self
            .account(rights.uid())
            .charge(&self.cost(contexts, false))?;
        let (table, lease) = (atomik.table(contexts)?, Some(Arc::new(charge) as Lease));
        Ok(Held::new(table, lease))
    }

    pub fn create(
        &self,
        atomik: &Atomik,
        rights: &Rights,
        mut new: Creation<'_>,
    ) -> atomik::Result<Held> {
        rights.claim(&mut new)?;
        let held = if self.is_in_process() {
            let leases = &mut *self.leases();
            if atomik.open_table(new.name, Access::ReadOnly).is_ok() {
                return Err(Error::Exists(new.name.into()));
            }
            let lease = self.admit(leases, &new).or_else(|_| {
                self.reconcile(atomik, leases)?;
                self.admit(leases, &new)
            })?;
            let table = new.carry_out(atomik)?;
            let info = table.info()?;
            leases.insert(info.instance, Stake::new(lease.clone(), &info));
            Held::new(table, Some(lease))
        } else {
            Held::new(new.carry_out(atomik)?, None)
        };
        self.created.notify_one();
        Ok(held)
    }

    /// The in-process backend has no quota, but a socket's clients need one.
    fn admit(&self, leases: &Leases, new: &Creation<'_>) -> atomik::Result<Lease> {
        let theirs = leases
            .values()
            .filter(|table| !self.as_peer || Some(table.uid) == new.uid);
        let used: u64 = theirs.clone().map(|table| u64::from(table.contexts)).sum();
        if theirs.count() >= QUOTA_TABLES as usize
            || used + u64::from(new.contexts.min(1 << 20)) > QUOTA_CONTEXTS
        {
            return Err(Error::Quota);
        }
        Ok(Arc::new(
            self.account(new.uid)
                .charge(&self.cost(new.contexts, new.replicated))?,
        ))
    }

    pub fn open(
        &self,
        atomik: &Atomik,
        rights: &Rights,
        name: &str,
        access: Access,
    ) -> atomik::Result<Held> {
        let leases = self.is_in_process().then(|| self.leases());
        let table = atomik.open_table(name, access)?;
        let info = table.info()?;
        if !rights.may(&info, access) {
            return Err(Error::Denied(name.into()));
        }
        let lease = leases.and_then(|leases| Some(leases.get(&info.instance)?.lease.clone()));
        Ok(Held::new(table, lease))
    }

    /// An `instance` of 0 matches any.
    pub fn remove(
        &self,
        atomik: &Atomik,
        rights: &Rights,
        name: &str,
        mut instance: u64,
    ) -> atomik::Result<()> {
        let leases = self.is_in_process().then(|| self.leases());
        // Otherwise the module decides, and lets an owner remove a table that it may not read.
        if rights.uid().is_some() || leases.is_some() {
            let info = atomik.open_table(name, Access::ReadOnly)?.info()?;
            if instance != 0 && instance != info.instance {
                return Err(Error::NotFound(name.into()));
            }
            if !rights.may_remove(&info) {
                return Err(Error::NotOwner(name.into()));
            }
            instance = info.instance;
        }
        atomik.remove_instance(name, instance)?;
        drop(leases.and_then(|mut leases| leases.remove(&instance)));
        Ok(())
    }

    /// Also removes the tables that hold its unsent deltas, which LIST does not show.
    pub fn remove_with_unsent(&self, rights: &Rights, name: &str) -> atomik::Result<()> {
        let atomik = self.handle()?;
        let table = atomik
            .open_table(name, Access::ReadOnly)
            .and_then(|table| table.info());
        self.remove(&atomik, rights, name, 0)?;
        if let Some(table) = table.ok().filter(|table| table.replicated) {
            for holder in atomik
                .list()?
                .iter()
                .filter(|other| other.holds_unsent_of(&table))
            {
                // Replication may have been first.
                let _ = self.remove(&atomik, rights, &holder.name, holder.instance);
            }
        }
        Ok(())
    }

    pub fn count_checks(&self, changed: u32, unchanged: u32) {
        for (total, more) in lock(&self.checks).iter_mut().zip([changed, unchanged]) {
            *total = total.saturating_add(more.into());
        }
    }

    pub fn clients_checks(&self) -> [u64; 2] {
        *lock(&self.checks)
    }

    pub fn totals(&self) -> Result<Totals> {
        let Some(counts) = self.in_process.as_ref().and_then(server::counts) else {
            return Totals::of_module();
        };
        Ok(Totals {
            loads: counts.loads,
            accums: counts.accums,
            reads: counts.reads,
            swaps: counts.swaps,
            ..Totals::default()
        })
    }
}
