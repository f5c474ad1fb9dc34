// SPDX-License-Identifier: GPL-2.0

//! The named tables, and each user's quota of them.

use super::{
    handle::{Label, Table},
    quota::{Account, Quota},
};
use crate::{
    engine::Name,
    sys::{errno, Caller, Capability, ModuleRef, Running, Uid, CHARGED},
};
use kernel::{
    new_mutex,
    prelude::*,
    rbtree::{RBTree, RBTreeNode},
    sync::{Arc, Mutex, MutexGuard},
};

pub(super) struct Entry {
    table: Arc<Table>,
    /// Taken once the entry is in the tree.
    module: Option<ModuleRef>,
}

type Key = [u8; crate::uapi::ATOMIK_NAME_SIZE as usize];
type Tree = RBTree<Key, Entry>;

/// While this lives, no name comes or goes.
pub(super) type Held<'a> = MutexGuard<'a, Tree>;

pub(super) struct Registry {
    pub(super) quota: Quota,
    tree: Pin<KBox<Mutex<Tree>>>,
    /// One for each user who has ever had a named table.
    accounts: Pin<KBox<Mutex<RBTree<u32, Account>>>>,
}

impl Registry {
    pub(super) fn new(quota: Quota) -> Result<Self> {
        let tree = KBox::pin_init(new_mutex!(RBTree::new(), "atomik_registry"), GFP_KERNEL)?;
        let accounts = KBox::pin_init(new_mutex!(RBTree::new(), "atomik_accounts"), GFP_KERNEL)?;
        Ok(Self {
            quota,
            tree,
            accounts,
        })
    }

    pub(super) fn account(&self, Uid(user): Uid) -> Result<Account> {
        let account = Account::new(self.quota.shard_contexts)?;
        let node = RBTreeNode::new(user, account.clone(), CHARGED)?;
        let mut accounts = self.accounts.lock();
        if let Some(existing) = accounts.get(&user) {
            return Ok(existing.clone());
        }
        accounts.insert(node);
        Ok(account)
    }

    pub(super) fn get(&self, name: Name) -> Option<Arc<Table>> {
        Some(self.tree.lock().get(&name.padded())?.table.clone())
    }

    /// Fails unless `table` still has `name`.
    pub(super) fn hold(&self, name: Name, table: &Arc<Table>) -> Result<Held<'_>> {
        let tree = self.tree.lock();
        let entry = tree.get(&name.padded());
        let same = entry.is_some_and(|entry| Arc::ptr_eq(&entry.table, table));
        same.then_some(tree).ok_or(ENOENT)
    }

    /// The first table whose name sorts after `name`.
    pub(super) fn after(&self, mut name: Key) -> Option<Arc<Table>> {
        // Every name ends with a NUL, so this sorts between `name` and the next.
        *name.last_mut()? = 1;
        let tree = self.tree.lock();
        Some(tree.cursor_lower_bound(&name)?.current().1.table.clone())
    }

    /// Whether such a table could be added now; to ask before allocating it.
    pub(super) fn admits(&self, label: &Label, contexts: u32) -> Result {
        self.check(&self.tree.lock(), label, contexts)
    }

    fn check(&self, tree: &Tree, label: &Label, contexts: u32) -> Result {
        if tree.get(&label.name.padded()).is_some() {
            return Err(EEXIST);
        }
        let (mut tables, mut contexts) = (1, u64::from(contexts));
        for Entry { table, .. } in tree.values() {
            if table.label.is_some_and(|other| other.payer == label.payer) {
                tables += 1;
                contexts += u64::from(table.engine.outline().num_contexts);
            }
        }
        if tables > u64::from(self.quota.tables) || contexts > self.quota.contexts {
            return Err(errno::edquot());
        }
        Ok(())
    }

    /// Allocates what it takes to add `table`, and returns the step that adds it.
    pub(super) fn prepare<'a>(
        &'a self,
        table: Arc<Table>,
        running: &'a Running,
    ) -> Result<impl FnOnce() -> Result<Held<'a>>> {
        let (label, contexts) = (
            table.label.ok_or(EINVAL)?,
            table.engine.outline().num_contexts,
        );
        let entry = Entry {
            table,
            module: None,
        };
        let node = RBTreeNode::new(label.name.padded(), entry, CHARGED)?;
        Ok(move || {
            let mut tree = self.tree.lock();
            self.check(&tree, &label, contexts)?;
            tree.insert(node);
            if let Some(entry) = tree.get_mut(&label.name.padded()) {
                entry.module = Some(ModuleRef::get(running));
            }
            Ok(tree)
        })
    }

    /// As in a sticky directory, only the owner may. An `instance` of 0 matches any.
    pub(super) fn remove(&self, name: Name, instance: u64, running: &Running) -> Result {
        let mut tree = self.tree.lock();
        let table = &tree.get(&name.padded()).ok_or(ENOENT)?.table;
        if instance != 0 && instance != table.engine.instance() {
            return Err(ENOENT);
        }
        let owned = table.label.is_some_and(|label| label.uid == Caller::uid());
        if !owned && !Caller::has(Capability::Fowner) {
            return Err(EPERM);
        }
        let entry = tree.remove(&name.padded()).ok_or(ENOENT)?;
        drop(tree);
        entry.table.engine.remove();
        if let Some(module) = entry.module {
            module.put(running);
        }
        Ok(())
    }
}
