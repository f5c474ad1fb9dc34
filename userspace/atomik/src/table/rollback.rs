//! Taking back one writer's deltas.

use crate::{engine::Op, uapi::ATOMIK_OP_ACCUM, Error, Result, Table};
use std::collections::BTreeMap;

/// One writer's ACCUMs, remembered so that they can be taken back while all others' stay.
///
/// Dropping the chain keeps its deltas in the table. A LOAD or a restore wipes out the deltas
/// before it, and taking one of those back would XOR it in anew.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let mut mine = atomik::RollbackChain::new(&table);
/// mine.accum(0, 0x0F)?;
/// table.accum(0, 0xF0)?; // someone else
/// mine.rollback(1)?;
/// assert_eq!(table.read(0)?, 0xF0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct RollbackChain<'a> {
    table: &'a Table,
    steps: Vec<(u32, u64)>,
}

impl<'a> RollbackChain<'a> {
    /// An empty chain.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert!(atomik::RollbackChain::new(&table).is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new(table: &'a Table) -> Self {
        Self {
            table,
            steps: Vec::new(),
        }
    }

    /// Makes an ACCUM and remembers it as one step.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// atomik::RollbackChain::new(&table).accum(0, 5)?;
    /// assert_eq!(table.read(0)?, 5);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn accum(&mut self, addr: u32, delta: u64) -> Result<()> {
        self.table.accum(addr, delta)?;
        self.steps.push((addr, delta));
        Ok(())
    }

    /// Takes back the last `steps` steps, at one instant.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let mut chain = atomik::RollbackChain::new(&table);
    /// for delta in [1, 2, 4] {
    ///     chain.accum(0, delta)?;
    /// }
    /// chain.rollback(2)?;
    /// assert_eq!(table.read(0)?, 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn rollback(&mut self, steps: usize) -> Result<()> {
        let kept = self
            .len()
            .checked_sub(steps)
            .ok_or(Error::ChainTooShort(self.len()))?;
        // One operation a context always fits in one call.
        let mut net = BTreeMap::new();
        for &(addr, delta) in &self.steps[kept..] {
            *net.entry(addr).or_insert(0) ^= delta;
        }
        let ops = net
            .into_iter()
            .map(|(addr, delta)| Op::new(ATOMIK_OP_ACCUM, addr, delta));
        self.table.transact(&mut ops.collect::<Vec<_>>())?;
        self.steps.truncate(kept);
        Ok(())
    }

    /// How many steps can be taken back.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let mut chain = atomik::RollbackChain::new(&table);
    /// chain.accum(0, 5)?;
    /// assert_eq!(chain.len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether there is none.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let mut chain = atomik::RollbackChain::new(&table);
    /// chain.accum(0, 5)?;
    /// chain.rollback(chain.len())?;
    /// assert!(chain.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}
