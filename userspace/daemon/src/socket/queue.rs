//! What has come since MULTI.

use super::reply::Replies;
use crate::{
    budget::{Account, Charge, Resource},
    ids::Claim,
};
use anyhow::{bail, ensure, Result};
use atomik::{Action, Batch, Error};

/// The bytes of an operation with an id, in lists that have just doubled.
const ENTRY: usize = 2 * (size_of::<(u32, Action)>() + size_of::<Claim>() + size_of::<bool>());

pub struct Queue {
    pub table: String,
    pub steps: Vec<(u32, Action)>,
    pub ids: Vec<Claim>,
    /// For each request, whether it is an operation, and not an ID alone.
    pub requests: Vec<bool>,
    pub spoiled: bool,
    /// It stands for one operation that came without MULTI.
    pub alone: bool,
    charge: Charge,
}

impl Queue {
    pub fn new(account: &Account) -> Self {
        Self {
            table: String::new(),
            steps: Vec::new(),
            ids: Vec::new(),
            requests: Vec::new(),
            spoiled: false,
            alone: false,
            charge: account.nothing(),
        }
    }

    /// Adds an operation on a table, an id, or both.
    pub fn push(
        &mut self,
        operation: Option<(&str, (u32, Action))>,
        id: Option<Claim>,
    ) -> Result<()> {
        // The first few are part of what a connection costs.
        let bytes = self.requests.len() / 64 * 64 * ENTRY;
        self.charge
            .set(Resource::Work, bytes)
            .map_err(Error::from)?;
        if let Some((name, step)) = operation {
            if self.steps.is_empty() {
                self.table = name.into();
            }
            ensure!(
                self.table == name,
                "a batch is on one table, here {:?}: use a batch for each",
                self.table
            );
            if self.steps.len() == Batch::MAX_OPS {
                bail!(Error::TooManyOps(Batch::MAX_OPS + 1));
            }
            self.steps.push(step);
        }
        if let Some(id) = id {
            ensure!(
                self.ids.len() < Batch::MAX_OPS,
                "a batch has too many ids: one is enough"
            );
            self.ids.push(id);
        }
        self.requests.push(operation.is_some());
        Ok(())
    }

    pub fn writes(&self) -> bool {
        self.steps.iter().any(|step| step.1.writes())
    }

    pub fn repeats_an_id(&self) -> bool {
        let mut ids = self.ids.clone();
        ids.sort_unstable();
        ids.windows(2).any(|pair| pair[0] == pair[1])
    }

    /// Replies with the results of the operations that have one. An error names the one at fault.
    pub fn reply(&self, results: Result<Vec<u64>>, replies: &mut Replies) -> Result<()> {
        if self.alone {
            return results.map(|mut results| replies.outcome(results.pop()));
        }
        let results =
            results.map_err(
                |error| match error.downcast_ref().and_then(|e| self.culprit(e)) {
                    Some(index) => error.context(format!("operation {}", index + 1)),
                    None => error,
                },
            );
        let (mut results, mut steps) = (results?.into_iter(), self.steps.iter());
        replies.array(self.requests.len());
        for &is_step in &self.requests {
            let step = is_step.then(|| steps.next()).flatten();
            replies.outcome(
                step.filter(|step| step.1.has_result())
                    .and_then(|_| results.next()),
            );
        }
        Ok(())
    }

    /// Which operation `error` is about, from 0.
    fn culprit(&self, error: &Error) -> Option<usize> {
        match *error {
            Error::Unexpected { index, .. } => Some(index),
            Error::OutOfRange { addr, .. } => {
                self.steps.iter().position(|step| u64::from(step.0) == addr)
            }
            _ => None,
        }
    }
}
