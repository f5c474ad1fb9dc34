//! What has come since MULTI.

use crate::{
    budget::{Account, Charge, Resource},
    ids::Id,
};
use anyhow::{bail, ensure, Result};
use atomik::{Action, Batch, Error};

/// The bytes of an operation with an id, in lists that have just doubled.
const ENTRY: usize = 2 * (size_of::<(u32, Action)>() + size_of::<Id>() + size_of::<bool>());

pub struct Queue {
    pub table: String,
    pub steps: Vec<(u32, Action)>,
    pub ids: Vec<Id>,
    /// For each request, whether it is an operation, and not an ID alone.
    pub requests: Vec<bool>,
    pub spoiled: bool,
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
            charge: account.nothing(),
        }
    }

    /// Adds an operation on a table, an id, or both.
    pub fn push(&mut self, operation: Option<(&str, (u32, Action))>, id: Option<Id>) -> Result<()> {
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

    pub fn repeats_an_id(&self) -> bool {
        let mut ids = self.ids.clone();
        ids.sort_unstable();
        ids.windows(2).any(|pair| pair[0] == pair[1])
    }

    /// Which operation `error` is about, from 0.
    pub fn culprit(&self, error: &Error) -> Option<usize> {
        match *error {
            Error::Unexpected { index, .. } => Some(index),
            Error::OutOfRange { addr, .. } => {
                self.steps.iter().position(|step| u64::from(step.0) == addr)
            }
            _ => None,
        }
    }
}
