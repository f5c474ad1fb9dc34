//! Carrying all named tables over a reboot or a change of module, through a folder.
//!
//! `NAME.snapshot` waits to be restored. Once it has been, it is `NAME.restored`, so that a boot
//! after a crash does not pass old state off as current.

use crate::{
    commands::{contexts::device, files},
    output,
};
use anyhow::{bail, ensure, Context, Result};
use atomik::{Access, Atomik, Error, Snapshot, Table};
use std::{
    fs::{self, DirBuilder, File},
    io::ErrorKind,
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    thread,
    time::{Duration, Instant},
};

const WAITING: &str = ".snapshot";
const RESTORED: &str = ".restored";
/// How long a process that opened a table just before its removal is given to close it.
const GRACE: Duration = Duration::from_secs(30);

/// The suffix also makes file names of the table names `.` and `..`.
fn file(folder: &Path, name: &str, suffix: &str) -> PathBuf {
    folder.join(format!("{name}{suffix}"))
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).with_context(|| format!("cannot rename {from:?} to {to:?}"))
}

fn open_if_there(atomik: &Atomik, name: &str) -> Result<Option<Table>> {
    match atomik.open_table(name, Access::ReadOnly) {
        Err(Error::NotFound(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

/// Takes `step` for every name, so that one table's trouble does not cost the others.
fn for_each(names: &[String], verb: &str, step: impl Fn(&str) -> Result<()>) -> Result<()> {
    let mut failed = 0;
    for name in names {
        if let Err(error) = step(name) {
            output::note(format_args!("cannot {verb} {name:?}: {error:#}"));
            failed += 1;
        }
    }
    ensure!(
        failed == 0,
        "could not {verb} {failed} of {} tables",
        names.len()
    );
    Ok(())
}

/// With `remove`, nothing is removed until every table is on the disk and none is open.
pub fn save_all(folder: &Path, remove: bool) -> Result<()> {
    let atomik = device()?;
    let names: Vec<_> = atomik.list()?.into_iter().map(|t| t.name).collect();
    if names.is_empty() {
        return Ok(());
    }
    create(folder).with_context(|| format!("cannot create {folder:?}"))?;
    for_each(&names, "save", |name| save(&atomik, folder, name))?;
    if remove {
        if let Some(busy) = atomik.list()?.iter().find(|table| table.handles > 0) {
            bail!(
                "{:?} is open, so no table was removed: stop the programs that use it",
                busy.name
            );
        }
        for_each(&names, "remove", |name| take_out(&atomik, folder, name))?;
    }
    Ok(())
}

/// Only its owner can enter it, as the tables in it have modes of their own.
fn create(folder: &Path) -> std::io::Result<()> {
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(folder)?;
    File::open(folder.join(".."))?.sync_all()
}

fn save(atomik: &Atomik, folder: &Path, name: &str) -> Result<()> {
    let Some(table) = open_if_there(atomik, name)? else {
        return Ok(());
    };
    let (snapshot, path) = (table.snapshot()?, file(folder, name, WAITING));
    let instance = snapshot.instance();
    if path.exists() && !Snapshot::load(&path).is_ok_and(|old| old.instance() == instance) {
        let aside = file(folder, name, &format!(".displaced-by-{instance:016x}"));
        rename(&path, &aside)?;
        output::note(format_args!(
            "an earlier table called {name:?} was never restored; its file is now {aside:?}"
        ));
    }
    Ok(snapshot.save(path)?)
}

/// Removes a saved table, and then saves whatever was written to it meanwhile.
fn take_out(atomik: &Atomik, folder: &Path, name: &str) -> Result<()> {
    let Some(table) = open_if_there(atomik, name)? else {
        return Ok(());
    };
    let path = file(folder, name, WAITING);
    let saved = Snapshot::load(&path)?;
    atomik.remove_instance(name, saved.instance())?;

    // Nobody can open it now, so its contents are final once this is the only handle.
    let deadline = Instant::now() + GRACE;
    let alone = loop {
        let alone = table.info()?.handles == 1;
        if alone || Instant::now() > deadline {
            break alone;
        }
        thread::sleep(Duration::from_millis(10));
    };
    let last = table.snapshot()?;
    if !last.iter().eq(saved.iter()) {
        if let Err(error) = last.save(&path) {
            files::restore(name, &last, true)?;
            return Err(error).context("its last writes could not be saved, so it was put back");
        }
    }
    ensure!(
        alone,
        "a process opened it as it was being removed, and what that writes from now on is not \
         saved: restart that process"
    );
    Ok(())
}

pub fn restore_all(folder: &Path) -> Result<()> {
    let atomik = device()?;
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        entries => entries.and_then(Iterator::collect::<Result<Vec<_>, _>>),
    };
    let mut names: Vec<String> = entries
        .with_context(|| format!("cannot read {folder:?}"))?
        .iter()
        .filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(WAITING)?.into()))
        .collect();
    names.sort();
    let restored = for_each(&names, "restore", |name| restore(&atomik, folder, name));
    File::open(folder)
        .and_then(|folder| folder.sync_all())
        .with_context(|| format!("cannot write {folder:?} to the disk"))?;
    restored
}

fn restore(atomik: &Atomik, folder: &Path, name: &str) -> Result<()> {
    let path = file(folder, name, WAITING);
    let snapshot = Snapshot::load(&path)?;
    match open_if_there(atomik, name)? {
        None => files::restore(name, &snapshot, true)?,
        // It was saved but not removed, so it is no older than its file.
        Some(table) if table.info()?.instance == snapshot.instance() => {}
        Some(_) => bail!("another table has that name: remove it, or move {path:?} away"),
    }
    rename(&path, &file(folder, name, RESTORED))
}
