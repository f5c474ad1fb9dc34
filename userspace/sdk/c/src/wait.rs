//! Waits and watches.

use crate::{
    status::{self, call, given, held, known_flags, Result, Status},
    table::{opened, range, Shared},
};
use atomik::{bindings::Unforked, Table, Until};
use std::{ffi::c_int, mem::MaybeUninit, os::fd::AsRawFd, sync::Arc, time::Duration};

/// As in atomik.h.
const DIFFERS: u32 = 1;

fn timeout(nanoseconds: u64) -> Option<Duration> {
    (nanoseconds != u64::MAX).then(|| Duration::from_nanos(nanoseconds))
}

/// Sleeps until (state & mask) == (value & mask), or with the flag ATOMIK_WAIT_DIFFERS until they
/// differ, and gives that state. A state that lasts only until the next write is not missed.
/// `timeout_ns` may be ATOMIK_WAIT_FOREVER, and `state` may be NULL.
#[no_mangle]
pub extern "C" fn atomik_shared_wait(
    table: Option<&Shared>,
    addr: u32,
    value: u64,
    mask: u64,
    flags: u32,
    timeout_ns: u64,
    state: Option<&mut MaybeUninit<u64>>,
) -> Status {
    call(|| {
        known_flags(flags, DIFFERS)?;
        let until = match flags {
            0 => Until::equals(value),
            _ => Until::differs(value),
        };
        let met = opened(table)?.wait(addr, until.masked(mask), timeout(timeout_ns))?;
        if let Some(state) = state {
            state.write(met);
        }
        Ok(())
    })
}

/// Notices changes of state in a range. Take the event first and read the table second, and no
/// change is missed.
pub struct Watch(Unforked<(atomik::Watch, Arc<Table>)>);

fn watching(watch: Option<&Watch>) -> Result<&atomik::Watch> {
    Ok(&held(watch.map(|watch| &watch.0), "watch")?.0)
}

/// Watches `count` contexts from `first`.
#[no_mangle]
pub extern "C" fn atomik_shared_watch_open(
    table: Option<&Shared>,
    first: u32,
    count: u32,
    watch: Option<&mut MaybeUninit<Option<Box<Watch>>>>,
) -> Status {
    status::open(watch, "watch", || {
        let table = opened(table)?;
        let watch = table.watch(range(first, count))?;
        Ok(Watch(Unforked::new((watch, table.clone()))))
    })
}

/// A descriptor for poll or epoll, which is readable from a change until the event is taken. Do not
/// read or close it. It is -1 for a handle that cannot be used.
#[no_mangle]
pub extern "C" fn atomik_shared_watch_fd(watch: Option<&Watch>) -> c_int {
    watching(watch).map_or(-1, AsRawFd::as_raw_fd)
}

/// Takes the event without sleeping: says whether the range has changed since it was last taken.
#[no_mangle]
pub extern "C" fn atomik_shared_watch_take(
    watch: Option<&Watch>,
    changed: Option<&mut MaybeUninit<bool>>,
) -> Status {
    call(|| {
        given(changed, "changed")?.write(watching(watch)?.take()?);
        Ok(())
    })
}

/// Sleeps until the range has changed, and takes the event.
#[no_mangle]
pub extern "C" fn atomik_shared_watch_wait(watch: Option<&Watch>, timeout_ns: u64) -> Status {
    call(|| Ok(watching(watch)?.wait(timeout(timeout_ns))?))
}

#[no_mangle]
pub extern "C" fn atomik_shared_watch_close(watch: Option<Box<Watch>>) {
    status::close(watch);
}
