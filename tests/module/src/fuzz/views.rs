//! Views, and what adaptive lanes do with the board.

use super::{
    descriptors::MOST,
    world::{Errors, Handle, Target, World},
};
use crate::{
    board::{self, Board},
    calls,
};
use atomik_testkit::{
    memory::{Pages, PAGE, READ_WRITE},
    uapi::*,
};
use nix::{
    errno::Errno,
    sys::mman::{MapFlags, ProtFlags},
};
use std::{rc::Rc, sync::atomic::Ordering::Relaxed};

pub(super) struct View {
    view: board::View,
    handle: Rc<Handle>,
    /// The states, the table's `writes` and the bell, when it last asked about changes.
    asked: Option<(Vec<u64>, u64, u64)>,
}

impl World {
    pub(super) fn open_view(&mut self) {
        let Some((fd, Target { handle, .. }, args)) = self.open_range(ATOMIK_IOC_OPEN_VIEW) else {
            return;
        };
        self.views.push(View {
            view: board::View::map(fd, args).unwrap(),
            handle,
            asked: None,
        });
        if self.views.len() > MOST {
            self.views.swap_remove(self.rng.usize(..=MOST));
        }
    }

    pub(super) fn use_view(&mut self) {
        let index = self.rng.usize(..MOST);
        if index < self.views.len() {
            let mut view = self.views.swap_remove(index);
            match self.rng.u32(..100) {
                0 | 1 => self.remap_board(&mut view.view),
                2 | 3 => view.view.board.cells.forget(),
                4..=15 => Self::ask(&mut view),
                16 => {
                    let atomik_range_args { first, count, .. } = view.view.range;
                    let range = [format!("first={first}"), format!("count={count}")];
                    assert!(calls::fdinfo(&view.view.fd).ends_with(&range));
                }
                _ => self.read_view(&view),
            }
            self.views.push(view);
        }
    }

    fn read_view(&mut self, View { view, handle, .. }: &View) {
        let (table, range) = (handle.table.borrow(), view.range);
        let state = |addr: u32| table.states(addr..addr + 1)[0];
        for addr in (range.first..).take(range.count.min(64) as usize) {
            let shown = view.board.shown(addr);
            assert!(shown.is_none_or(|it| it == state(addr)), "a view is wrong");
        }
        let addr = (range.first + self.rng.u32(..range.count.min(4) + 2)).wrapping_sub(1);
        let (flags, state) = (self.stray(0), &state);
        let inside = addr.wrapping_sub(range.first) < range.count;
        let errors = Errors::default().invalid_unless(flags == 0 && inside);
        let args = atomik_read_view_args {
            addr,
            flags,
            state: self.value(),
        };
        let reply = self.call_on(&view.fd, (ATOMIK_IOC_READ_VIEW, args, true), errors, &[]);
        if reply.result.is_ok() {
            assert_eq!(reply.args.state, state(addr));
            // Two reads at once heat it.
            assert_eq!([view.read(addr), view.read(addr)], [Ok(state(addr)); 2]);
        }
    }

    fn ask(
        View {
            view,
            handle,
            asked,
        }: &mut View,
    ) {
        let (table, range) = (handle.table.borrow(), view.range);
        let states = table.states(range.first..range.first + range.count);
        let (bell, changed) = (view.bell(), view.changed().unwrap());
        match asked.replace((states.clone(), table.writes, bell)) {
            None => assert!(changed && bell != 0),
            Some((old_states, old_writes, old_bell)) => {
                assert!(changed || states == old_states, "a view missed a change");
                assert!(!changed || bell != old_bell, "a bell did not ring");
                let written = table.writes != old_writes || states != old_states;
                assert!(!changed || written, "a view cried wolf");
            }
        }
    }

    /// Only a shared mapping of a whole part is allowed, for reading.
    fn remap_board(&mut self, view: &mut board::View) {
        let (offset, size) = self.pick(&Board::parts(view.range));
        let (read, shared) = (ProtFlags::PROT_READ, MapFlags::MAP_SHARED);
        let (len, access, flags, offset, error) = self.pick(&[
            (size, READ_WRITE, shared, offset, Errno::EACCES),
            (size + PAGE, read, shared, offset, Errno::EINVAL),
            (size, read, MapFlags::MAP_PRIVATE, offset, Errno::EINVAL),
            (size, read, shared, offset + PAGE, Errno::EINVAL),
            (size, read, shared, 0, Errno::EINVAL),
        ]);
        let refused = Pages::with(&view.fd, len, access, flags, offset);
        assert_eq!(refused.err(), Some(error));
        view.board = Board::map(&view.fd, view.range, false).unwrap();
    }
}

/// Writes the common word of `addr` if that may be hot. Returns whether that was an ACCUM.
pub(super) fn write_common(lane: &calls::Lane, board: &Board, addr: u32, delta: u64) -> bool {
    lane.hot().contains(&addr) && {
        board.commons.words()[addr as usize].fetch_xor(delta, Relaxed);
        board.is(addr, ATOMIK_CELL_OPEN)
    }
}
