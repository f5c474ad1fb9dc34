//! Many operations at one instant.

use crate::{engine::Op, uapi::*, Error, Result, Table};

/// Operations that [`Table::apply`] carries out in order, at one instant: all of them or none.
///
/// A batch of nothing but ACCUMs goes to the caller's shard, as a single ACCUM does.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let mut batch = atomik::Batch::new();
/// batch.load(0, 0xF0).accum(0, 0x0F).read(0).read(1);
/// assert_eq!(table.apply(&batch)?, [0xFF, 0]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Batch {
    ops: Vec<Op>,
    /// Whether any is not an ACCUM.
    mixed: bool,
}

/// What one operation does to a context, for a program that reads its operations as data.
///
/// ```
/// use atomik::Action;
///
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let mut batch = atomik::Batch::new();
/// batch.add(3, Action::Accum(7)).add(3, Action::Read);
/// assert_eq!(table.apply(&batch)?, [7]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Action {
    /// As [`Batch::load`].
    Load(u64),
    /// As [`Batch::accum`].
    Accum(u64),
    /// As [`Batch::read`].
    Read,
    /// As [`Batch::swap`].
    Swap,
    /// As [`Batch::exchange`].
    Exchange(u64),
    /// As [`Batch::accumulator`].
    Accumulator,
    /// As [`Batch::expect`].
    Expect(u64),
}

impl Action {
    /// Whether it needs a table that is open for writing.
    ///
    /// ```
    /// assert!(atomik::Action::Swap.writes() && !atomik::Action::Read.writes());
    /// ```
    pub fn writes(self) -> bool {
        !matches!(self, Self::Read | Self::Accumulator | Self::Expect(_))
    }

    /// Whether [`Table::apply`] returns a value for it.
    ///
    /// ```
    /// assert!(atomik::Action::Swap.has_result() && !atomik::Action::Accum(1).has_result());
    /// ```
    pub fn has_result(self) -> bool {
        !matches!(self, Self::Load(_) | Self::Accum(_) | Self::Expect(_))
    }
}

impl Batch {
    /// The most operations that a batch may have.
    ///
    /// ```
    /// assert_eq!(atomik::Batch::MAX_OPS, 4096);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub const MAX_OPS: usize = ATOMIK_MAX_BATCH_OPS as usize;

    /// An empty batch. Applying it does nothing.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(&atomik::Batch::new())?, []);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn new() -> Self {
        Self::default()
    }

    #[inline]
    fn push(&mut self, opcode: u32, addr: u32, value: u64) -> &mut Self {
        self.mixed |= opcode != ATOMIK_OP_ACCUM;
        self.ops.push(Op::new(opcode, addr, value));
        self
    }

    /// Adds any [`Action`].
    ///
    /// ```
    /// assert_eq!(atomik::Batch::new().add(0, atomik::Action::Read), atomik::Batch::new().read(0));
    /// ```
    pub fn add(&mut self, addr: u32, action: Action) -> &mut Self {
        match action {
            Action::Load(state) => self.load(addr, state),
            Action::Accum(delta) => self.accum(addr, delta),
            Action::Read => self.read(addr),
            Action::Swap => self.swap(addr),
            Action::Exchange(state) => self.exchange(addr, state),
            Action::Accumulator => self.accumulator(addr),
            Action::Expect(state) => self.expect(addr, state),
        }
    }

    /// Adds a [`Table::load`].
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(atomik::Batch::new().load(0, 5).read(0))?, [5]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load(&mut self, addr: u32, state: u64) -> &mut Self {
        self.push(ATOMIK_OP_LOAD, addr, state)
    }

    /// Adds a [`Table::accum`].
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// table.apply(atomik::Batch::new().accum(0, 5).accum(1, 5))?;
    /// assert_eq!(table.read(0)?, table.read(1)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[inline]
    pub fn accum(&mut self, addr: u32, delta: u64) -> &mut Self {
        self.push(ATOMIK_OP_ACCUM, addr, delta)
    }

    /// Adds a [`Table::read`], which has a result.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(atomik::Batch::new().read(0).read(1))?, [0, 0]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn read(&mut self, addr: u32) -> &mut Self {
        self.push(ATOMIK_OP_READ, addr, 0)
    }

    /// Adds a [`Table::swap`], which has a result.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(atomik::Batch::new().accum(0, 5).swap(0).accumulator(0))?, [5, 0]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn swap(&mut self, addr: u32) -> &mut Self {
        self.push(ATOMIK_OP_SWAP, addr, 0)
    }

    /// Adds a [`Table::exchange`], which has a result.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(atomik::Batch::new().exchange(0, 5).exchange(0, 0))?, [0, 5]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn exchange(&mut self, addr: u32, state: u64) -> &mut Self {
        self.push(ATOMIK_OP_EXCHANGE, addr, state)
    }

    /// Adds a [`Table::accumulator`], which has a result.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(atomik::Batch::new().load(0, 8).accum(0, 1).accumulator(0))?, [1]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn accumulator(&mut self, addr: u32) -> &mut Self {
        self.push(ATOMIK_OP_READ_ACCUM, addr, 0)
    }

    /// Adds a guard: unless the context is in `state` at this point of the batch, nothing is
    /// applied, and [`Error::Unexpected`] says which guard failed.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let mut batch = atomik::Batch::new();
    /// batch.expect(0, 0).expect(1, 0).load(0, 7).load(1, 7); // compare and swap, on two
    /// table.apply(&batch)?;
    /// let again = table.apply(&batch);
    /// assert!(matches!(again, Err(atomik::Error::Unexpected { index: 0, found: 7, .. })));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn expect(&mut self, addr: u32, state: u64) -> &mut Self {
        self.push(ATOMIK_OP_EXPECT, addr, state)
    }

    /// Sets a replicated table's reference, the other machines' part, and keeps its accumulator.
    /// This is for a replicator such as `atomikd`.
    ///
    /// ```
    /// # let atomik = atomik::Atomik::in_process();
    /// let table = atomik.create("t", &atomik::NewTable::new(1).replicated(true))?;
    /// assert_eq!(table.apply(atomik::Batch::new().accum(0, 1).set_reference(0, 2).read(0))?, [3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn set_reference(&mut self, addr: u32, reference: u64) -> &mut Self {
        self.push(ATOMIK_OP_SET_REFERENCE, addr, reference)
    }

    /// How many operations it has.
    ///
    /// ```
    /// assert_eq!(atomik::Batch::new().read(0).len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn len(&self) -> usize {
        self.ops.len()
    }

    /// Whether it has none.
    ///
    /// ```
    /// assert!(atomik::Batch::new().is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn is_empty(&self) -> bool {
        self.ops.is_empty()
    }

    /// Takes out all operations, and keeps their memory for the next ones.
    ///
    /// ```
    /// let mut batch = atomik::Batch::new();
    /// batch.read(0).clear();
    /// assert!(batch.is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn clear(&mut self) {
        self.ops.clear();
        self.mixed = false;
    }
}

impl Table {
    /// Applies a batch at one instant, and returns the results of the operations that have one.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert_eq!(table.apply(atomik::Batch::new().accum(9, 3).read(9))?, [3]);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn apply(&self, batch: &Batch) -> Result<Vec<u64>> {
        if batch.len() > Batch::MAX_OPS {
            return Err(Error::TooManyOps(batch.len()));
        }
        if !batch.mixed && !batch.is_empty() {
            let result = self.handle.calls().accum_all(&batch.ops);
            result.map_err(|errno| self.explain(errno, batch.ops.iter().map(|op| op.addr)))?;
            return Ok(Vec::new());
        }
        let mut ops = batch.ops.clone();
        self.transact(&mut ops)?;
        Ok(ops
            .iter()
            .filter(|op| op.has_result())
            .map(|op| op.value)
            .collect())
    }

    /// Applies up to `ATOMIK_MAX_TRANSACT_OPS` operations at one instant.
    pub(crate) fn transact(&self, ops: &mut [Op]) -> Result<()> {
        if ops.is_empty() {
            return Ok(());
        }
        match self.handle.calls().transact(ops) {
            Ok(None) => Ok(()),
            Ok(Some(guard)) => {
                let index = guard.index as usize;
                let Op {
                    addr,
                    value: expected,
                    ..
                } = ops[index];
                Err(Error::Unexpected {
                    index,
                    addr,
                    expected,
                    found: guard.found,
                })
            }
            Err(errno) => Err(self.explain(errno, ops.iter().map(|op| op.addr))),
        }
    }
}
