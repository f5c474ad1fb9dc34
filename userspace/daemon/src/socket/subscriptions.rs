//! SUBSCRIBE: a message for each change of a table. Changes wait in the table and merge there, so a
//! client that is slow costs no more than one message.

use super::{reply::Replies, strong, tables::Open};
use crate::{
    budget::{Account, Charge, Resource},
    system::register,
};
use anyhow::{ensure, Result};
use atomik::{
    server::{Cost, Held},
    Changes, Epoch, Error, Watch,
};
use std::{collections::BTreeMap, fmt::Write, future, sync::Arc, task::Poll, time::Duration};
use tokio::{
    io::unix::AsyncFd,
    time::{self, Instant},
};

const MAX_SUBSCRIPTIONS: usize = 256;
/// The least time between two messages, in which the watch costs the writers nothing.
const REST: Duration = Duration::from_millis(2);
/// So many changes are looked for before memory is set aside for the whole table's.
const FEW: u32 = 256;
/// What a change takes in the answer of the table, and on its way out.
const CHANGE_BYTES: usize = 128;
const COST: Cost = Cost {
    bytes: 1024,
    descriptors: 1,
    waiters: 1,
};

pub struct Subscription {
    table: Arc<Held>,
    /// What is followed in its place, under strong convergence.
    mirror: Option<Arc<Held>>,
    watch: AsyncFd<Watch>,
    epoch: Epoch,
    _charge: Charge,
}

impl Subscription {
    pub async fn begin(open: Open, account: &Account) -> Result<Self> {
        let _charge = account.pay(COST).map_err(Error::from)?;
        let mirror = match &open.barrier {
            Some(barrier) => Some(strong::mirror(barrier).await.map_err(Error::from)?),
            None => None,
        };
        let watch = register(mirror.as_ref().unwrap_or(&open.table).watch(..)?)?;
        Ok(Self {
            table: open.table,
            mirror,
            watch,
            epoch: Epoch::CREATION,
            _charge,
        })
    }

    fn changes(&self, account: &Account) -> atomik::Result<Changes> {
        let table = self.mirror.as_ref().unwrap_or(&self.table);
        let mut limit = FEW;
        loop {
            match table.changes_since(self.epoch, limit) {
                Err(Error::Resync) if limit < table.len() => limit = table.len().min(8 * limit),
                changes => return changes,
            }
            account.charge(&[(Resource::Backlog, limit as usize * CHANGE_BYTES)])?;
        }
    }

    /// `None` if there is nothing to say.
    fn message(&mut self, account: &Account) -> atomik::Result<Option<String>> {
        match self.watch.get_ref().take() {
            Err(Error::Removed) if !self.table.info()?.removed => return Err(Error::Unreachable),
            taken => taken?,
        };
        let changes = match self.changes(account) {
            Err(Error::Resync) => {
                self.epoch = Epoch::CREATION;
                self.changes(account)
            }
            changes => changes,
        }?;
        let all = std::mem::replace(&mut self.epoch, changes.epoch()) == Epoch::CREATION;
        let mut text = String::from(if all { "all" } else { "changed" });
        for change in changes
            .iter()
            .filter(|change| !all || change.context.state() != 0)
        {
            let _ = write!(text, " {}={:#018x}", change.addr, change.context.state());
        }
        Ok((all || !changes.is_empty()).then_some(text))
    }
}

#[derive(Default)]
pub struct Subscriptions {
    /// One that has failed stays as `None`, since its client counts it until UNSUBSCRIBE.
    by_name: BTreeMap<String, Option<Subscription>>,
    /// The last that was served, and when.
    last: Option<(String, Instant)>,
}

impl Subscriptions {
    pub fn is_empty(&self) -> bool {
        self.by_name.is_empty()
    }

    pub fn check_room(&self, more: usize) -> Result<()> {
        ensure!(
            self.by_name.len() + more <= MAX_SUBSCRIPTIONS,
            "a connection has at most {MAX_SUBSCRIPTIONS} subscriptions: open another"
        );
        Ok(())
    }

    fn confirm(&self, what: &str, name: Option<&str>, replies: &mut Replies) {
        replies.push_message(3);
        replies.text(what);
        replies.text_or_null(name);
        replies.integer(self.by_name.len() as u32);
    }

    pub fn add(&mut self, name: String, new: Subscription, replies: &mut Replies) {
        self.by_name.insert(name.clone(), Some(new));
        self.confirm("subscribe", Some(&name), replies);
    }

    /// With no names, ends all.
    pub fn end(&mut self, mut names: Vec<String>, replies: &mut Replies) {
        if names.is_empty() {
            names.extend(self.by_name.keys().cloned());
        }
        if names.is_empty() {
            self.confirm("unsubscribe", None, replies);
        }
        for name in names {
            self.by_name.remove(&name);
            self.confirm("unsubscribe", Some(&name), replies);
        }
    }

    /// Returns the name of one that may have something to say. They take turns.
    pub async fn due(&self) -> String {
        let (last, served) = self
            .last
            .as_ref()
            .map_or(("", None), |(name, at)| (name, Some(*at)));
        if let Some(served) = served {
            time::sleep_until(served + REST).await;
        }
        let live = self
            .by_name
            .iter()
            .filter_map(|(name, live)| Some((name, live.as_ref()?)));
        let turns = |later| {
            live.clone()
                .filter(move |(name, _)| (name.as_str() > last) == later)
        };
        future::poll_fn(|context| {
            let due = turns(true).chain(turns(false)).find(|(_, subscription)| {
                let ready = subscription.watch.poll_read_ready(context);
                let ready = ready.map(|ready| ready.map(|mut ready| ready.clear_ready()));
                ready.is_ready() || subscription.epoch == Epoch::CREATION
            });
            due.map_or(Poll::Pending, |(name, _)| Poll::Ready(name.clone()))
        })
        .await
    }

    pub fn serve(&mut self, name: String, account: &Account, replies: &mut Replies) {
        let Some(slot) = self.by_name.get_mut(&name) else {
            return;
        };
        let text = match slot.as_mut().map(|live| live.message(account)) {
            None | Some(Ok(None)) => return,
            Some(Ok(Some(text))) => text,
            Some(Err(error)) => {
                *slot = None;
                format!("error {error}")
            }
        };
        replies.push_message(3);
        for word in ["message", &name, &text] {
            replies.text(word);
        }
        self.last = Some((name, Instant::now()));
    }
}
