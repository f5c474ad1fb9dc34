//! The difference between two snapshots, and its file.

use crate::{
    engine::Op,
    file::stored::{self, Format},
    uapi::{ATOMIK_MAX_NAMED_CONTEXTS, ATOMIK_OP_ACCUM, ATOMIK_OP_EXPECT},
    Error, Result, Snapshot, Table,
};
use std::{collections::BTreeMap, hash::Hasher, path::Path};
use twox_hash::XxHash3_64;

const EDIT_SIZE: usize = 20;

const FORMAT: Format = Format {
    noun: "patch",
    magic: b"ATOMIKPT",
    version: 1,
    max_body: 40 + EDIT_SIZE * ATOMIK_MAX_NAMED_CONTEXTS as usize,
};

/// What a patch does to one context's state.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let old = table.snapshot()?;
/// table.load(3, 9)?;
/// let edit = atomik::Patch::between(&old, &table.snapshot()?)?.edits()[0];
/// assert_eq!((edit.addr, edit.old, edit.new), (3, 0, 9));
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Edit {
    /// The context's address.
    pub addr: u32,
    /// Its state before.
    pub old: u64,
    /// Its state after.
    pub new: u64,
}

/// Names one of the two snapshots that a patch lies between.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct End {
    instance: u64,
    states_hash: u64,
}

impl End {
    fn of(snapshot: &Snapshot) -> Self {
        let mut hash = XxHash3_64::new();
        snapshot
            .iter()
            .for_each(|context| hash.write(&context.state().to_le_bytes()));
        Self {
            instance: snapshot.instance(),
            states_hash: hash.finish(),
        }
    }
}

/// The states that differ between two snapshots.
///
/// ```
/// # let table = atomik::Atomik::in_process().table(256)?;
/// let old = table.snapshot()?;
/// table.load(3, 9)?;
/// let patch = atomik::Patch::between(&old, &table.snapshot()?)?;
///
/// table.apply_patch(&patch.inverse())?;
/// assert_eq!(table.read(3)?, 0);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Patch {
    contexts: u32,
    old: End,
    new: End,
    /// Invariant: by strictly rising address below `contexts`, and each is a change.
    edits: Vec<Edit>,
}

impl Patch {
    /// The patch that leads from `old` to `new`, which are of one size.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// assert!(atomik::Patch::between(&table.snapshot()?, &table.snapshot()?)?.edits().is_empty());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn between(old: &Snapshot, new: &Snapshot) -> Result<Self> {
        if old.len() != new.len() {
            return Err(Error::SizeMismatch {
                expected: old.len(),
                found: new.len(),
            });
        }
        let edits = (0..)
            .zip(old.iter().zip(new.iter()))
            .map(|(addr, (old, new))| Edit {
                addr,
                old: old.state(),
                new: new.state(),
            })
            .filter(|edit| edit.old != edit.new);
        Ok(Self {
            contexts: old.len(),
            old: End::of(old),
            new: End::of(new),
            edits: edits.collect(),
        })
    }

    /// What it changes, by rising address.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let old = table.snapshot()?;
    /// table.load(3, 9)?;
    /// assert_eq!(atomik::Patch::between(&old, &table.snapshot()?)?.edits().len(), 1);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn edits(&self) -> &[Edit] {
        &self.edits
    }

    /// The patch that reverts this one.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// # use atomik::Patch;
    /// let old = table.snapshot()?;
    /// table.load(3, 9)?;
    /// let new = table.snapshot()?;
    /// assert_eq!(Patch::between(&old, &new)?.inverse(), Patch::between(&new, &old)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    #[must_use]
    pub fn inverse(&self) -> Self {
        let edits = self.edits.iter().map(|&Edit { addr, old, new }| Edit {
            addr,
            old: new,
            new: old,
        });
        Self {
            contexts: self.contexts,
            old: self.new,
            new: self.old,
            edits: edits.collect(),
        }
    }

    /// One patch that does this one and then `next`, which must start where this one ends.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// # use atomik::Patch;
    /// let a = table.snapshot()?;
    /// table.load(3, 9)?;
    /// let b = table.snapshot()?;
    /// table.load(4, 9)?;
    /// let c = table.snapshot()?;
    /// let both = Patch::between(&a, &b)?.squash(&Patch::between(&b, &c)?)?;
    /// assert_eq!(both, Patch::between(&a, &c)?);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn squash(&self, next: &Self) -> Result<Self> {
        if (self.contexts, self.new.states_hash) != (next.contexts, next.old.states_hash) {
            return Err(Error::WrongBase);
        }
        let mut edits = BTreeMap::new();
        for edit in self.edits.iter().chain(&next.edits) {
            edits.entry(edit.addr).or_insert(*edit).new = edit.new;
        }
        let edits = edits
            .into_values()
            .filter(|edit| edit.old != edit.new)
            .collect();
        Ok(Self {
            contexts: self.contexts,
            old: self.old,
            new: next.new,
            edits,
        })
    }

    /// The patch in its file format.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// # let patch = atomik::Patch::between(&table.snapshot()?, &table.snapshot()?)?;
    /// assert!(patch.to_bytes().starts_with(b"ATOMIKPT"));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn to_bytes(&self) -> Vec<u8> {
        FORMAT.seal(|out| {
            out.extend(
                [self.contexts, self.edits.len() as u32]
                    .map(u32::to_le_bytes)
                    .concat(),
            );
            for end in [self.old, self.new] {
                out.extend(
                    [end.instance, end.states_hash]
                        .map(u64::to_le_bytes)
                        .concat(),
                );
            }
            for edit in &self.edits {
                out.extend(edit.addr.to_le_bytes());
                out.extend(edit.old.to_le_bytes());
                out.extend(edit.new.to_le_bytes());
            }
        })
    }

    /// Reads what [`Patch::to_bytes`] wrote. It refuses bytes that are damaged or cut.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// # let patch = atomik::Patch::between(&table.snapshot()?, &table.snapshot()?)?;
    /// assert_eq!(atomik::Patch::from_bytes(&patch.to_bytes())?, patch);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let mut body = FORMAT.open(bytes)?;
        let (contexts, count) = (body.u32()?, body.u32()?);
        let mut end = || {
            Ok::<_, Error>(End {
                instance: body.u64()?,
                states_hash: body.u64()?,
            })
        };
        let (old, new) = (end()?, end()?);
        if !(1..=ATOMIK_MAX_NAMED_CONTEXTS).contains(&contexts)
            || count > contexts
            || body.rest.len() != count as usize * EDIT_SIZE
        {
            return Err(FORMAT.damaged("its header makes no sense"));
        }
        let edit = |_| {
            Ok(Edit {
                addr: body.u32()?,
                old: body.u64()?,
                new: body.u64()?,
            })
        };
        let edits: Vec<_> = (0..count).map(edit).collect::<Result<_>>()?;
        if !edits.is_sorted_by(|a, b| a.addr < b.addr)
            || edits
                .iter()
                .any(|edit| edit.addr >= contexts || edit.old == edit.new)
        {
            return Err(FORMAT.damaged("its edits make no sense"));
        }
        Ok(Self {
            contexts,
            old,
            new,
            edits,
        })
    }

    /// Writes a file, as [`Snapshot::save`] does.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// # let patch = atomik::Patch::between(&table.snapshot()?, &table.snapshot()?)?;
    /// # let folder = tempfile::tempdir()?;
    /// # let path = folder.path().join("jobs.patch");
    /// patch.save(&path)?;
    /// assert_eq!(atomik::Patch::load(&path)?, patch);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        stored::save(path.as_ref(), &self.to_bytes())
    }

    /// Reads what [`Patch::save`] wrote.
    ///
    /// ```
    /// assert!(atomik::Patch::load("/dev/null").is_err());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        FORMAT.load(path.as_ref(), Self::from_bytes)
    }
}

impl Table {
    /// Checks a patch's base and applies it, as ACCUMs, at one instant.
    ///
    /// Each context that the patch changes must be in its old state. If this is one of the tables
    /// that the patch was made from, the others may have moved on. If it is any other table, they
    /// must all be as in the old snapshot too, since nothing else shows it to be the right one.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let old = table.snapshot()?;
    /// table.load(3, 9)?;
    /// let patch = atomik::Patch::between(&old, &table.snapshot()?)?;
    /// // It is applied already.
    /// assert!(matches!(table.apply_patch(&patch), Err(atomik::Error::PatchConflict { .. })));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn apply_patch(&self, patch: &Patch) -> Result<()> {
        self.check_size(patch.contexts)?;
        if [patch.old.instance, patch.new.instance].contains(&self.info()?.instance) {
            return self.apply_edits(patch);
        }
        let base = self.snapshot()?;
        if End::of(&base).states_hash != patch.old.states_hash {
            return Err(Error::WrongBase);
        }
        self.edit((0..).zip(base.iter().map(|context| context.state())), patch)
    }

    /// As [`Table::apply_patch`], but on any table it checks only the contexts that the patch
    /// changes. This is for a copy that has writers of its own.
    ///
    /// ```
    /// # let table = atomik::Atomik::in_process().table(256)?;
    /// let old = table.snapshot()?;
    /// table.load(3, 9)?;
    /// let patch = atomik::Patch::between(&old, &table.snapshot()?)?;
    ///
    /// let other = atomik::Atomik::in_process().table(256)?;
    /// other.load(4, 1)?;
    /// assert!(matches!(other.apply_patch(&patch), Err(atomik::Error::WrongBase)));
    /// other.apply_edits(&patch)?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn apply_edits(&self, patch: &Patch) -> Result<()> {
        self.check_size(patch.contexts)?;
        self.edit(patch.edits.iter().map(|edit| (edit.addr, edit.old)), patch)
    }

    fn edit(&self, expected: impl Iterator<Item = (u32, u64)>, patch: &Patch) -> Result<()> {
        let guards = expected.map(|(addr, state)| Op::new(ATOMIK_OP_EXPECT, addr, state));
        let edits = patch
            .edits
            .iter()
            .map(|e| Op::new(ATOMIK_OP_ACCUM, e.addr, e.old ^ e.new));
        self.transact(&mut guards.chain(edits).collect::<Vec<_>>())
            .map_err(|error| match error {
                Error::Unexpected {
                    addr,
                    expected,
                    found,
                    ..
                } => Error::PatchConflict {
                    addr,
                    expected,
                    found,
                },
                other => other,
            })
    }
}
