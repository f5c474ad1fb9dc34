//! Finding the tables, and opening one.

use crate::{
    raw,
    status::{self, call, given, held, known_flags, Result, Status},
    table::Shared,
};
use atomik::{bindings::Unforked, Access, Atomik, NewTable, Table};
use std::{
    ffi::{c_char, CStr, OsStr},
    mem::MaybeUninit,
    os::unix::ffi::OsStrExt,
};

/// Open the table for reading, waiting, watches and views only.
pub const ATOMIK_SHARED_READ_ONLY: u32 = 1;
/// Create a table that atomikd keeps in step with other machines. It refuses LOAD and SWAP.
pub const ATOMIK_SHARED_REPLICATED: u32 = 2;

/// A place where tables live: a daemon, the module, or this process.
pub struct Store(Unforked<Atomik>);

fn atomik(store: Option<&Store>) -> Result<&Atomik> {
    held(store.map(|store| &store.0), "store")
}

fn table_name(name: Option<&CStr>) -> Result<String> {
    Ok(given(name, "name")?.to_string_lossy().into())
}

impl Store {
    fn new(atomik: atomik::Result<Atomik>) -> Result<Self> {
        Ok(Self(Unforked::new(atomik?)))
    }
}

/// Connects to the daemon that ATOMIK_SOCKET names, or opens the module if that is not set. It
/// never falls back from one to the other.
#[no_mangle]
pub extern "C" fn atomik_store_from_env(
    store: Option<&mut MaybeUninit<Option<Box<Store>>>>,
) -> Status {
    status::open(store, "store", || Store::new(Atomik::from_env()))
}

/// Connects to the atomikd that listens on this Unix socket.
#[no_mangle]
pub unsafe extern "C" fn atomik_store_connect(
    path: *const c_char,
    store: Option<&mut MaybeUninit<Option<Box<Store>>>>,
) -> Status {
    // SAFETY: The header asks for NULL or a string.
    let path = unsafe { raw::string(path) };
    status::open(store, "store", || {
        let path = OsStr::from_bytes(given(path, "path")?.to_bytes());
        Store::new(Atomik::connect(path))
    })
}

/// Opens the module, /dev/atomik.
#[no_mangle]
pub extern "C" fn atomik_store_open(store: Option<&mut MaybeUninit<Option<Box<Store>>>>) -> Status {
    status::open(store, "store", || Store::new(Atomik::open()))
}

/// Makes a new, empty store for the threads of this process.
#[no_mangle]
pub extern "C" fn atomik_store_in_process(
    store: Option<&mut MaybeUninit<Option<Box<Store>>>>,
) -> Status {
    status::open(store, "store", || Store::new(Ok(Atomik::in_process())))
}

/// Removes a table's name and wakes its waiters. Those who have it open can go on using it.
#[no_mangle]
pub unsafe extern "C" fn atomik_store_remove(store: Option<&Store>, name: *const c_char) -> Status {
    // SAFETY: The header asks for NULL or a string.
    let name = unsafe { raw::string(name) };
    call(|| Ok(atomik(store)?.remove(&table_name(name)?)?))
}

/// Returns once all earlier writes to the table, or with NULL to every table, are on the daemon's
/// disk and in NATS, whichever it uses. Other stores give ATOMIK_ERROR_UNSUPPORTED.
#[no_mangle]
pub unsafe extern "C" fn atomik_store_sync(store: Option<&Store>, name: *const c_char) -> Status {
    // SAFETY: The header asks for NULL or a string.
    let name = unsafe { raw::string(name) };
    call(|| Ok(atomik(store)?.sync(name.map(CStr::to_string_lossy).as_deref())?))
}

#[no_mangle]
pub extern "C" fn atomik_store_close(store: Option<Box<Store>>) {
    status::close(store);
}

/// Opens a named table. `flags` is 0 or ATOMIK_SHARED_READ_ONLY.
#[no_mangle]
pub unsafe extern "C" fn atomik_shared_open(
    store: Option<&Store>,
    name: *const c_char,
    flags: u32,
    table: Option<&mut MaybeUninit<Option<Box<Shared>>>>,
) -> Status {
    // SAFETY: The header asks for NULL or a string.
    let name = unsafe { raw::string(name) };
    status::open(table, "table", || {
        known_flags(flags, ATOMIK_SHARED_READ_ONLY)?;
        let access = match flags {
            0 => Access::ReadWrite,
            _ => Access::ReadOnly,
        };
        Ok(atomik(store)?
            .open_table(&table_name(name)?, access)?
            .into())
    })
}

fn create(
    how: fn(&Atomik, &str, &NewTable<'_>) -> atomik::Result<Table>,
    store: Option<&Store>,
    name: Option<&CStr>,
    [contexts, mode, flags]: [u32; 3],
) -> Result<Shared> {
    known_flags(flags, ATOMIK_SHARED_REPLICATED)?;
    let new = NewTable::new(contexts).mode(mode).replicated(flags != 0);
    Ok(how(atomik(store)?, &table_name(name)?, &new)?.into())
}

/// Creates a table of 1 to 2^20 contexts, all 0, which lasts until it is removed. `mode` is as a
/// file's, such as 0600. `flags` is 0 or ATOMIK_SHARED_REPLICATED.
#[no_mangle]
pub unsafe extern "C" fn atomik_shared_create(
    store: Option<&Store>,
    name: *const c_char,
    contexts: u32,
    mode: u32,
    flags: u32,
    table: Option<&mut MaybeUninit<Option<Box<Shared>>>>,
) -> Status {
    // SAFETY: The header asks for NULL or a string.
    let (name, new) = (unsafe { raw::string(name) }, [contexts, mode, flags]);
    status::open(table, "table", || create(Atomik::create, store, name, new))
}

/// As atomik_shared_create, but opens the table if it is there and of the same size.
#[no_mangle]
pub unsafe extern "C" fn atomik_shared_open_or_create(
    store: Option<&Store>,
    name: *const c_char,
    contexts: u32,
    mode: u32,
    flags: u32,
    table: Option<&mut MaybeUninit<Option<Box<Shared>>>>,
) -> Status {
    // SAFETY: The header asks for NULL or a string.
    let (name, new) = (unsafe { raw::string(name) }, [contexts, mode, flags]);
    status::open(table, "table", || {
        create(Atomik::open_or_create, store, name, new)
    })
}
