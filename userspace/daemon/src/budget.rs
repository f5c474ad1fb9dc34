//! How much of the daemon its clients may take. Whatever a client can make more of is charged here
//! first, so that running out costs only the request that meets the limit.

use crate::lock;
use atomik::{server::Cost, Error};
use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

pub const MAX_CLIENTS: usize = 1000;
/// However many descriptors there are, each may stand for a thread.
const MAX_DESCRIPTORS: usize = 16 << 10;
/// A table takes 1,024 waiters from the daemon, and no one user is to have them all.
const MAX_WAITERS_OF_USER: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    /// Bytes of connections, threads, lanes and requests under way.
    Work,
    /// Bytes of tables, and of the ids of their writes.
    Tables,
    /// Bytes of replies that have not been read.
    Backlog,
    Descriptors,
    Clients,
    Waiters,
    /// Bytes of the shards after a table's first. These only make writes faster, so they have an
    /// allowance of their own and take nothing from the rest.
    Shards,
}

use Resource::*;

type Amounts = [usize; 7];

impl From<Resource> for Error {
    fn from(lacking: Resource) -> Self {
        match lacking {
            Work | Tables | Backlog | Shards => Self::NoMemory,
            Descriptors | Clients | Waiters => Self::Busy,
        }
    }
}

pub struct Budget {
    pub memory: usize,
    descriptors: usize,
    /// The descriptors that no client gets: they are for metrics, replication and the disk.
    pub spare_descriptors: usize,
    /// By user, and for `None` in all.
    used: Mutex<HashMap<Option<u32>, Amounts>>,
}

impl Budget {
    pub fn new(memory: u64, descriptors: usize) -> Arc<Self> {
        let spare_descriptors = (descriptors / 16).clamp(56, 1024);
        Arc::new(Self {
            memory: memory.try_into().unwrap_or(usize::MAX),
            descriptors: descriptors
                .saturating_sub(spare_descriptors)
                .min(MAX_DESCRIPTORS),
            spare_descriptors,
            used: Mutex::default(),
        })
    }

    /// If restored tables have taken more than new ones may, the memory that they need.
    pub fn needed(&self) -> Option<usize> {
        let used = self.used();
        let over = used
            .iter()
            .filter(|&(&user, &amounts)| !self.allows(user, Tables, amounts));
        let need = |(user, amounts): (&Option<u32>, &Amounts)| {
            amounts[Tables as usize].div_ceil(7) * if user.is_some() { 16 } else { 8 }
        };
        over.map(need).max()
    }

    /// A user gets half of everything, and `None` all of it.
    pub fn account(self: &Arc<Self>, user: Option<u32>) -> Account {
        let budget = self.clone();
        Account { budget, user }
    }

    fn used(&self) -> MutexGuard<'_, HashMap<Option<u32>, Amounts>> {
        lock(&self.used)
    }

    /// Tables and backlog leave an eighth of the memory, so that a client can come and remove one.
    fn allows(&self, user: Option<u32>, grown: Resource, used: Amounts) -> bool {
        let [work, tables, backlog, descriptors, clients, waiters, shards] = used;
        let share = if user.is_some() { 2 } else { 1 };
        let memory = self.memory / share;
        let fits = work.saturating_add(tables + backlog) <= memory;
        let leaves_room = fits && tables + backlog <= memory / 8 * 7;
        match grown {
            Work => fits,
            Tables => leaves_room,
            Backlog => leaves_room && backlog <= memory / 2,
            Descriptors => descriptors <= self.descriptors / share,
            Clients => clients <= MAX_CLIENTS / share,
            Shards => shards <= memory / 8,
            Waiters => user.is_none() || waiters <= MAX_WAITERS_OF_USER,
        }
    }
}

#[derive(Clone)]
pub struct Account {
    budget: Arc<Budget>,
    user: Option<u32>,
}

impl Account {
    pub fn nothing(&self) -> Charge {
        Charge {
            account: self.clone(),
            amounts: Amounts::default(),
        }
    }

    /// Fails with the resource that is short.
    pub fn charge(&self, amounts: &[(Resource, usize)]) -> Result<Charge, Resource> {
        let mut charge = self.nothing();
        for &(resource, amount) in amounts {
            charge.set(resource, amount)?;
        }
        Ok(charge)
    }

    pub fn pay(&self, cost: Cost) -> Result<Charge, Resource> {
        self.charge(&[
            (Work, cost.bytes),
            (Descriptors, cost.descriptors),
            (Waiters, cost.waiters),
        ])
    }

    /// Whether so little is left for replies that those who read none are in others' way.
    pub fn is_short_of_backlog(&self) -> bool {
        self.charge(&[(Backlog, self.budget.memory / 8)]).is_err()
    }
}

/// What one thing takes. It is given back when this is dropped.
pub struct Charge {
    account: Account,
    amounts: Amounts,
}

impl Charge {
    pub fn set(&mut self, resource: Resource, amount: usize) -> Result<(), Resource> {
        self.change(resource, amount, false)
    }

    /// For what is there already.
    pub fn force(&mut self, resource: Resource, amount: usize) {
        let _ = self.change(resource, amount, true);
    }

    fn change(&mut self, resource: Resource, amount: usize, force: bool) -> Result<(), Resource> {
        let (Account { budget, user }, index) = (&self.account, resource as usize);
        let old = self.amounts[index];
        if amount == old {
            return Ok(());
        }
        let mut used = budget.used();
        let payers = [Some(None), user.map(Some)].into_iter().flatten();
        let after = |used: &HashMap<_, Amounts>, payer| {
            let mut amounts = used.get(&payer).copied().unwrap_or_default();
            amounts[index] = (amounts[index] - old).saturating_add(amount);
            amounts
        };
        let allowed = |payer| budget.allows(payer, resource, after(&used, payer));
        if amount > old && !force && !payers.clone().all(allowed) {
            return Err(resource);
        }
        for payer in payers {
            match after(&used, payer) {
                [0, 0, 0, 0, 0, 0, 0] => used.remove(&payer),
                amounts => used.insert(payer, amounts),
            };
        }
        self.amounts[index] = amount;
        Ok(())
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        for resource in [Work, Tables, Backlog, Descriptors, Clients, Waiters, Shards] {
            self.force(resource, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_user_gets_half_and_tables_leave_room_for_work() {
        let budget = Budget::new(800, 1024);
        let [all, one, two] = [None, Some(1), Some(2)].map(|user| budget.account(user));
        assert_eq!(one.charge(&[(Tables, 351)]).err(), Some(Tables));
        let held = [&one, &two].map(|user| user.charge(&[(Tables, 350)]).unwrap());
        assert_eq!(all.charge(&[(Backlog, 1)]).err(), Some(Backlog));
        assert_eq!(all.charge(&[(Clients, 1), (Work, 101)]).err(), Some(Work));
        assert!(all.charge(&[(Clients, MAX_CLIENTS), (Work, 100)]).is_ok());
        drop(held);
        assert!(budget.used().is_empty());
    }
}
