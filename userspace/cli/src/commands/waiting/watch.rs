//! The stream of a table's changes.

use crate::{
    commands::contexts::{context_json, context_line},
    output::Output,
};
use anyhow::Result;
use atomik::{Context, Epoch, Error, Table, Watch};
use nix::{
    errno::Errno,
    poll::{poll, PollFd, PollFlags, PollTimeout},
};
use std::{io, os::fd::AsFd};

/// Sleeps until the watch fires. Returns false if the reader of standard output has gone.
fn sleep(watch: &Watch) -> Result<bool> {
    let stdout = io::stdout();
    let mut fds = [
        PollFd::new(watch.as_fd(), PollFlags::POLLIN),
        PollFd::new(stdout.as_fd(), PollFlags::empty()),
    ];
    match poll(&mut fds, PollTimeout::NONE) {
        Ok(_) | Err(Errno::EINTR) => Ok(fds[1].any() != Some(true)),
        Err(errno) => Err(errno.into()),
    }
}

/// The contexts that may have changed after `epoch`, or all if there is none; and their epoch.
fn news(table: &Table, epoch: Option<Epoch>) -> Result<(Vec<(u32, Context)>, Epoch)> {
    match epoch.map(|epoch| table.changes_since(epoch, table.len())) {
        None | Some(Err(Error::Resync)) => {
            let snapshot = table.snapshot()?;
            Ok(((0..).zip(snapshot.iter()).collect(), snapshot.epoch()))
        }
        Some(changes) => {
            let changes = changes?;
            Ok((
                changes.iter().map(|c| (c.addr, c.context)).collect(),
                changes.epoch(),
            ))
        }
    }
}

pub fn run(table: &Table, out: &mut Output) -> Result<()> {
    let watch = table.watch(..)?;
    let (mut printed, mut epoch) = (vec![None; table.len() as usize], None);
    loop {
        // The event is taken before the table is read, so that a later change raises another.
        // If the table was removed, its last changes are printed before the error.
        let event = watch.take();
        let (contexts, now) = news(table, epoch)?;
        epoch = Some(now);
        for entry @ (addr, context) in contexts {
            if printed[addr as usize].replace(context.state()) != Some(context.state()) {
                out.one(context_line(entry), || context_json(entry))?;
            }
        }
        out.flush()?;
        event?;
        if out.is_closed() || !sleep(&watch)? {
            return Ok(());
        }
    }
}
