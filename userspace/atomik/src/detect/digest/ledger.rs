//! Counting with nothing but XOR.
//!
//! XOR does not say on which side of a comparison a row is, so each cell also has a count. To add
//! to a count with an ACCUM, a writer must know its value, and so be its only writer. A table
//! therefore has several ledgers, each with a count for every cell, and a cell's count is their
//! sum. The first ledger is shared and is written under a guard. A writer may claim any other.

use super::cell::{add_counts, Sign, COUNTS_PER_WORD};
use crate::{engine::Op, uapi::ATOMIK_OP_READ, Batch, Result, Table};
use nix::{errno::Errno, sys::signal::kill, unistd::Pid};
use std::{fs, io::ErrorKind::NotFound, ops::Range, os::unix::fs::MetadataExt, path::Path};
use twox_hash::XxHash3_64;

/// Who has claimed it, or 0. In the shared ledger, a number that each write raises.
pub(super) const OWNER: usize = 0;
/// The XOR of the [`check`] of each word of counts. A writer whose copy is out of date, as after a
/// restore, spoils it.
const CHECK: usize = 1;
pub(super) const COUNTS: usize = 2;

fn check(index: usize, counts: u64) -> u64 {
    let hash = || XxHash3_64::oneshot_with_seed(index as u64, &counts.to_le_bytes());
    if counts == 0 {
        0
    } else {
        hash()
    }
}

fn check_all(counts: &[u64]) -> u64 {
    let checks = counts.iter().enumerate().map(|(at, &word)| check(at, word));
    checks.fold(0, |all, check| all ^ check)
}

/// The packed counts in a ledger's words, unless it is spoilt.
pub(super) fn counts(ledger: &[u64]) -> Option<&[u64]> {
    Some(&ledger[COUNTS..]).filter(|counts| check_all(counts) == ledger[CHECK])
}

/// Adds packed counts to the first slice.
pub(super) fn add_all(sums: &mut [u64], counts: &[u64]) {
    for (sum, &counts) in sums.iter_mut().zip(counts) {
        *sum = add_counts(*sum, counts);
    }
}

/// Sets all but the owner in a ledger's words, from its counts.
pub(super) fn fill(ledger: &mut [u64], counts: &[u64]) {
    ledger[CHECK] = check_all(counts);
    ledger[COUNTS..].copy_from_slice(counts);
}

/// The initial PID namespace, as in `<linux/nsfs.h>`.
const PID_NS_INIT_INO: u64 = 0xEFFF_FFFC;

/// A process, as its PID namespace (0 if unknown) and its id there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Owner(u64);

impl Owner {
    fn this_process() -> Self {
        let namespace = match fs::metadata("/proc/self/ns/pid") {
            Ok(file) => file.ino(),
            // A kernel without CONFIG_PID_NS has only the first.
            Err(error) if error.kind() == NotFound && Path::new("/proc/self/ns").is_dir() => {
                PID_NS_INIT_INO
            }
            Err(_) => 0,
        };
        Self((namespace << 32) | u64::from(std::process::id()))
    }

    /// Whether `other` has surely ended.
    fn outlived(self, other: Self) -> bool {
        let visible = self.0 >> 32 != 0 && self.0 >> 32 == other.0 >> 32;
        visible && kill(Pid::from_raw(other.0 as i32), None) == Err(Errno::ESRCH)
    }
}

/// A writer's copy of a ledger.
#[derive(Debug)]
pub(super) struct Ledger {
    first: u32,
    words: Vec<u64>,
}

impl Ledger {
    pub(super) fn read(table: &Table, range: Range<usize>) -> Result<Self> {
        let first = range.start as u32;
        let read = |addr| Op::new(ATOMIK_OP_READ, addr as u32, 0);
        let mut ops: Vec<_> = range.map(read).collect();
        table.transact(&mut ops)?;
        let words = ops.iter().map(|op| op.value).collect();
        Ok(Self { first, words })
    }

    /// Takes the first of `ledgers` that is free, or whose owner has ended. Its counts stay.
    pub(super) fn claim(
        table: &Table,
        ledgers: impl Iterator<Item = Range<usize>>,
    ) -> Result<Option<Self>> {
        let me = Owner::this_process();
        for range in ledgers {
            let addr = (range.start + OWNER) as u32;
            let owner = table.read(addr)?;
            if (owner == 0 || me.outlived(Owner(owner)))
                && table.try_apply(Batch::new().expect(addr, owner).accum(addr, owner ^ me.0))?
            {
                return Self::read(table, range).map(Some);
            }
        }
        Ok(None)
    }

    /// Gives up a ledger from [`Ledger::claim`].
    pub(super) fn release(&self, table: &Table) -> Result<bool> {
        table.try_apply(&self.change_owner(0))
    }

    /// The start of a batch that writes to the shared ledger, unless another has since it was read.
    pub(super) fn take_turn(&self) -> Batch {
        self.change_owner(self.words[OWNER].wrapping_add(1))
    }

    fn change_owner(&self, new: u64) -> Batch {
        let (addr, old, mut batch) = (self.first + OWNER as u32, self.words[OWNER], Batch::new());
        batch.expect(addr, old).accum(addr, old ^ new);
        batch
    }

    /// Changes the counts of `cells` here, and adds the ACCUMs that do so in the table to `batch`.
    pub(super) fn post(&mut self, cells: &[usize], sign: Sign, batch: &mut Batch) {
        let mut check_delta = 0;
        for cell in cells {
            let (index, shift) = (cell / COUNTS_PER_WORD, cell % COUNTS_PER_WORD * 2);
            let old = self.words[COUNTS + index];
            let new = add_counts(old, (sign as u64) << shift);
            self.words[COUNTS + index] = new;
            batch.accum(self.first + (COUNTS + index) as u32, old ^ new);
            check_delta ^= check(index, old) ^ check(index, new);
        }
        batch.accum(self.first + CHECK as u32, check_delta);
    }
}
