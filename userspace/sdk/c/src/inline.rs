//! The library's half of lanes and views. The header's inline functions make a write that meets no
//! gate and a read of a hot context. They come here for all else.

use crate::{
    raw,
    status::{self, call, given, held, Failure, Result, Status},
    table::{opened, range, Shared},
};
use atomik::{
    bindings::{self, Unforked, FORKS},
    Table,
};
use nix::sys::pthread::pthread_self;
use std::{mem::MaybeUninit, sync::atomic::Ordering::Relaxed, sync::Arc};

pub struct LaneHandle(Unforked<OwnedLane>);

struct OwnedLane {
    lane: atomik::Lane,
    thread: usize,
    _table: Arc<Table>,
}

pub struct ViewHandle(Unforked<(atomik::View, Arc<Table>)>);

/// One thread's way to ACCUM with no call. Members whose names end in _ are private.
#[repr(C)]
pub struct Lane {
    pub first: u32,
    pub count: u32,
    gate_: *const u64,
    words_: *mut u64,
    forks_: *const usize,
    owner_: usize,
    handle_: Option<Box<LaneHandle>>,
}

/// A way to READ with no call, for any number of threads.
#[repr(C)]
pub struct View {
    pub first: u32,
    pub count: u32,
    cells_: *const u64,
    commons_: *const u64,
    forks_: *const usize,
    owner_: usize,
    handle_: Option<Box<ViewHandle>>,
}

fn this_thread() -> usize {
    pthread_self() as usize
}

#[inline]
fn own_lane(handle: Option<&LaneHandle>) -> Result<&atomik::Lane> {
    let owned = held(handle.map(|handle| &handle.0), "lane")?;
    if owned.thread != this_thread() {
        let message = "another thread opened the lane: open one in each thread that writes";
        return Err(Failure(Status::ErrorOwner, message.into()));
    }
    Ok(&owned.lane)
}

fn viewing(handle: Option<&ViewHandle>) -> Result<&atomik::View> {
    Ok(&held(handle.map(|handle| &handle.0), "view")?.0)
}

/// Functions whose names end in _ are for the inline ones below.
#[no_mangle]
pub extern "C" fn atomik_shared_lane_open_(
    table: Option<&Shared>,
    first: u32,
    count: u32,
    out: Option<&mut MaybeUninit<Lane>>,
) -> Status {
    call(|| {
        let (out, table) = (given(out, "lane")?, opened(table)?);
        let (lane, thread) = (table.lane(range(first, count))?, this_thread());
        let (gate_, words_) = bindings::lane_memory(&lane);
        let owned = Unforked::new(OwnedLane {
            lane,
            thread,
            _table: table.clone(),
        });
        out.write(Lane {
            first,
            count,
            gate_,
            words_,
            forks_: FORKS.as_ptr(),
            // One comparison tells both another thread and a child of `fork`.
            owner_: thread.wrapping_add(FORKS.load(Relaxed)),
            handle_: Some(Box::new(LaneHandle(owned))),
        });
        Ok(())
    })
}

#[no_mangle]
pub extern "C" fn atomik_shared_lane_accum_(
    handle: Option<&LaneHandle>,
    addr: u32,
    delta: u64,
) -> Status {
    call(|| Ok(own_lane(handle)?.accum(addr, delta)?))
}

#[no_mangle]
pub unsafe extern "C" fn atomik_shared_lane_accum_slice_(
    handle: Option<&LaneHandle>,
    first: u32,
    deltas: *const u64,
    count: usize,
) -> Status {
    call(|| {
        let lane = own_lane(handle)?;
        // SAFETY: The header asks for an array of `count` that nothing writes meanwhile.
        let deltas = unsafe { raw::array(deltas, count, lane.range().len(), "deltas")?.as_ref() };
        Ok(lane.accum_slice(first, deltas)?)
    })
}

#[no_mangle]
pub extern "C" fn atomik_shared_lane_close_(handle: Option<Box<LaneHandle>>) {
    status::close(handle);
}

#[no_mangle]
pub extern "C" fn atomik_shared_view_open_(
    table: Option<&Shared>,
    first: u32,
    count: u32,
    out: Option<&mut MaybeUninit<View>>,
) -> Status {
    call(|| {
        let (out, table) = (given(out, "view")?, opened(table)?);
        let view = table.view(range(first, count))?;
        let (cells_, commons_) = bindings::view_memory(&view);
        let owned = Unforked::new((view, table.clone()));
        out.write(View {
            first,
            count,
            cells_,
            commons_,
            forks_: FORKS.as_ptr(),
            owner_: FORKS.load(Relaxed),
            handle_: Some(Box::new(ViewHandle(owned))),
        });
        Ok(())
    })
}

#[no_mangle]
pub extern "C" fn atomik_shared_view_read_(
    handle: Option<&ViewHandle>,
    addr: u32,
    state: Option<&mut MaybeUninit<u64>>,
) -> Status {
    call(|| {
        given(state, "state")?.write(viewing(handle)?.read(addr)?);
        Ok(())
    })
}

#[no_mangle]
pub extern "C" fn atomik_shared_view_changed_(
    handle: Option<&ViewHandle>,
    changed: Option<&mut MaybeUninit<bool>>,
) -> Status {
    call(|| {
        given(changed, "changed")?.write(viewing(handle)?.changed()?);
        Ok(())
    })
}

#[no_mangle]
pub extern "C" fn atomik_shared_view_close_(handle: Option<Box<ViewHandle>>) {
    status::close(handle);
}
