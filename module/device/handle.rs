// SPDX-License-Identifier: GPL-2.0

//! Tables with their names and owners, and the handles that ids stand for.

use super::{board::Board, platform::Kernel};
use crate::{
    engine::{self, Name, Span},
    sys::{Caller, Capability, Gid, Uid, CHARGED},
    uapi::atomik_table_info,
};
use kernel::{
    prelude::*,
    seq_file::SeqFile,
    seq_print,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
};

pub(super) type Engine = engine::Table<Kernel>;

/// What a named table has and a private one lacks. It never changes.
#[derive(Clone, Copy)]
pub(super) struct Label {
    pub(super) name: Name,
    pub(super) uid: Uid,
    pub(super) gid: Gid,
    pub(super) mode: u32,
    /// Whose quota the table counts against.
    pub(super) payer: Uid,
}

impl Label {
    /// Whether the mode lets the caller read, and also write if `write`; by the rules of files.
    pub(super) fn admits_caller(&self, write: bool) -> bool {
        let wanted = if write { 0o6 } else { 0o4 };
        let shift = match () {
            () if self.uid == Caller::uid() => 6,
            () if Caller::is_in(self.gid) => 3,
            () => 0,
        };
        (self.mode >> shift) & wanted == wanted
    }
}

pub(super) struct Table {
    pub(super) engine: Engine,
    pub(super) label: Option<Label>,
    pub(super) board: Board,
    handles: Atomic<i64>,
}

impl Table {
    pub(super) fn new(engine: Engine, label: Option<Label>) -> Result<Arc<Self>> {
        let table = Self {
            engine,
            label,
            board: Board::new()?,
            handles: Atomic::new(0),
        };
        Ok(Arc::new(table, CHARGED)?)
    }

    /// `readable`: whether the caller may see how the table is being used.
    pub(super) fn info(&self, readable: bool) -> atomik_table_info {
        let mut info = match readable {
            true => atomik_table_info {
                handles: self.handles.load(Relaxed).try_into().unwrap_or(u32::MAX),
                ..self.engine.usage()
            },
            false => self.engine.outline(),
        };
        if let Some(label) = &self.label {
            info.name = label.name.padded();
            info.mode = label.mode;
            info.uid = label.uid.for_caller();
            info.gid = label.gid.for_caller();
        }
        info
    }
}

/// One opening of a table. Like a file's, its rights go wherever its descriptor goes.
pub(super) struct Handle {
    pub(super) table: Arc<Table>,
    pub(super) writable: bool,
}

impl Handle {
    /// For the table's creator, whom its mode does not bind.
    pub(super) fn new(table: Arc<Table>, writable: bool) -> Result<Arc<Self>> {
        table.handles.add(1, Relaxed);
        Ok(Arc::new(Self { table, writable }, CHARGED)?)
    }

    /// For anyone else.
    pub(super) fn checked(table: Arc<Table>, writable: bool) -> Result<Arc<Self>> {
        let admitted = table.label.is_some_and(|l| l.admits_caller(writable));
        if !admitted && !Caller::has(Capability::DacOverride) {
            return Err(EACCES);
        }
        Self::new(table, writable)
    }

    /// The table, for a call that `writes` to it or does not.
    #[inline(always)]
    pub(super) fn engine(&self, writes: bool) -> Result<&Engine> {
        if writes && !self.writable {
            return Err(EACCES);
        }
        Ok(&self.table.engine)
    }

    /// The lines of fdinfo for the table, and for the part of it that a descriptor is about.
    pub(super) fn describe(&self, out: &SeqFile, span: Option<Span>) {
        let info = self.table.engine.outline();
        let name = self.table.label.map(|label| label.name.padded());
        let name = name
            .as_ref()
            .and_then(|name| name.split(|&b| b == 0).next());
        let name = name.and_then(|name| core::str::from_utf8(name).ok());
        let access = if self.writable { "rw" } else { "r" };
        seq_print!(out, "atomik-name:\t{}\n", name.unwrap_or(""));
        seq_print!(out, "atomik-instance:\t{}\n", info.instance);
        seq_print!(out, "atomik-contexts:\t{}\n", info.num_contexts);
        seq_print!(out, "atomik-access:\t{}\n", access);
        if let Some(span) = span {
            seq_print!(out, "atomik-first:\t{}\n", span.first());
            seq_print!(out, "atomik-count:\t{}\n", span.count());
        }
    }

    /// The id has been given up. A private table ends with it, though a watch or a lane may keep
    /// its memory.
    pub(super) fn close(&self) {
        if self.table.label.is_none() {
            self.table.engine.remove();
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.table.handles.add(-1, Relaxed);
    }
}
