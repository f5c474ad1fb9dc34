//! Watches and lanes, which outlive their ids and their device.

use super::{
    views::write_common,
    world::{Errors, Handle, Target, World},
};
use crate::{board::Board, calls, machine::adopt};
use atomik_testkit::{
    memory::{Pages, PAGE},
    uapi::*,
};
use nix::{errno::Errno, poll::PollFlags, sys::mman::MapFlags, unistd::read};
use std::{ops::Range, os::fd::OwnedFd, rc::Rc, sync::atomic::Ordering::Relaxed};

/// Of each kind. Another pushes one out.
pub(super) const MOST: usize = 6;

pub(super) struct Watch {
    fd: OwnedFd,
    pub handle: Rc<Handle>,
    span: Range<u32>,
    /// The states, and the table's `writes`, when it was last armed.
    armed: (Vec<u64>, u64),
}

pub(super) struct Lane {
    lane: calls::Lane,
    pub handle: Rc<Handle>,
    /// Whether its gate has been overwritten, and no longer says when to sync.
    defaced: bool,
    /// If it is adaptive.
    board: Option<Board>,
}

impl World {
    pub(super) fn open_range(
        &mut self,
        number: u32,
    ) -> Option<(OwnedFd, Target, atomik_range_args)> {
        let (target, lane) = (self.target(), number == ATOMIK_IOC_OPEN_LANE);
        let table = target.handle.table.borrow();
        let (first, count) = self.span(&table);
        let watch = number == ATOMIK_IOC_OPEN_WATCH;
        let own = match lane && !self.one_in(3) {
            true => ATOMIK_RANGE_ADAPTIVE,
            false => u32::from(watch) * ATOMIK_RANGE_NONBLOCK,
        };
        let stray = self.stray(u32::from(watch)) & !(u32::from(lane) * ATOMIK_RANGE_ADAPTIVE);
        let args = atomik_range_args {
            table_id: target.id,
            first,
            count,
            flags: stray | own,
        };
        let errors = target
            .errors(lane)
            .invalid_unless(stray == 0 && table.holds(first, count))
            .or(watch && table.is(ATOMIK_TABLE_REMOVED), Errno::EIDRM);
        drop(table);
        let fd = self.call(number, args, false, errors).result.ok()?;
        Some((adopt(fd), target, args))
    }

    pub(super) fn open_watch(&mut self) {
        let Some((fd, Target { handle, .. }, args)) = self.open_range(ATOMIK_IOC_OPEN_WATCH) else {
            return;
        };
        let (span, table) = (args.first..args.first + args.count, handle.table.borrow());
        let armed = (table.states(span.clone()), table.writes);
        drop(table);
        self.watches.push(Watch {
            fd,
            handle,
            span,
            armed,
        });
        if self.watches.len() > MOST {
            self.watches.swap_remove(self.rng.usize(..=MOST));
        }
    }

    pub(super) fn use_watch(&mut self) {
        let size = self.pick(&[8, 8, 8, 16, 7]);
        let Some(watch) = self.watches.get_mut(self.rng.usize(..MOST)) else {
            return;
        };
        let table = watch.handle.table.borrow();
        let now = (table.states(watch.span.clone()), table.writes);
        let (events, removed) = (calls::events(&watch.fd), table.is(ATOMIK_TABLE_REMOVED));
        let ready = events.contains(PollFlags::POLLIN);
        assert_eq!(events.contains(PollFlags::POLLHUP), removed);
        assert!(ready || now.0 == watch.armed.0, "a watch missed a change");
        assert!(
            !ready || removed || now != watch.armed,
            "a watch cried wolf"
        );
        let expected = match () {
            () if size < 8 => Err(Errno::EINVAL),
            () if removed => Err(Errno::EIDRM),
            () if ready => Ok(8),
            () => Err(Errno::EAGAIN),
        };
        assert_eq!(read(&watch.fd, &mut [0; 16][..size]), expected);
        if expected.is_ok() {
            watch.armed = now;
        }
    }

    pub(super) fn open_lane(&mut self) {
        let Some((fd, Target { handle, .. }, args)) = self.open_range(ATOMIK_IOC_OPEN_LANE) else {
            return;
        };
        let lane = calls::Lane::map(fd, args).unwrap();
        let board = (args.flags != 0).then(|| Board::map(&lane.fd, args, true).unwrap());
        assert!(lane.pages.words()[if board.is_some() { 12 } else { 1 }..]
            .iter()
            .all(|word| word.load(Relaxed) == 0));
        self.lanes.push(Lane {
            lane,
            handle,
            defaced: false,
            board,
        });
        if self.lanes.len() > MOST {
            self.lanes.swap_remove(self.rng.usize(..=MOST));
        }
    }

    pub(super) fn use_lane(&mut self) {
        let index = self.rng.usize(..MOST);
        if index < self.lanes.len() {
            let mut lane = self.lanes.swap_remove(index);
            match self.rng.u32(..100) {
                0 | 1 => self.remap(&mut lane.lane),
                2 => self.deface(&mut lane),
                3 | 4 => lane.lane.pages.forget(),
                5..=12 => self.sync(&lane),
                _ => self.write(&lane),
            }
            self.lanes.push(lane);
        }
    }

    fn write(
        &mut self,
        Lane {
            lane,
            handle,
            defaced,
            board,
        }: &Lane,
    ) {
        let addr = lane.range.first + self.rng.u32(..lane.range.count);
        let delta = self.value();
        // Nobody else may close the context while this looks at it.
        let board = board
            .as_ref()
            .filter(|_| !defaced && !handle.table.borrow().is_shared());
        if board.is_some_and(|board| write_common(lane, board, addr, delta)) {
            // That was the ACCUM.
        } else if *defaced {
            lane.word(addr).fetch_xor(delta, Relaxed);
            lane.sync(addr, 1).unwrap();
        } else {
            lane.accum(addr, delta);
        }
        let table = &mut *handle.table.borrow_mut();
        table.contexts[addr as usize].accumulator ^= delta;
        table.writes += 1;
    }

    fn sync(&mut self, lane: &Lane) {
        let table = lane.handle.table.borrow();
        let (first, count) = self.span(&table);
        let number = self.pick(&[ATOMIK_IOC_SYNC_LANE, ATOMIK_IOC_COOL_LANE]);
        let errors = Errors::default()
            .invalid_unless(table.holds(first, count))
            .or(
                number == ATOMIK_IOC_COOL_LANE && lane.board.is_none(),
                Errno::ENOTTY,
            );
        let call = (number, atomik_sync_lane_args { first, count }, false);
        self.call_on(&lane.lane.fd, call, errors, &[]);
    }

    /// Overwrites the header, and whatever follows the last context's word.
    fn deface(&mut self, lane: &mut Lane) {
        let words = lane.lane.pages.words();
        let (header, rest) = words.split_at(size_of::<atomik_lane_header>() / 8);
        for word in header.iter().chain(&rest[lane.lane.range.count as usize..]) {
            word.store(self.value(), Relaxed);
        }
        lane.defaced = true;
    }

    /// Only a shared mapping of the whole lane is allowed.
    fn remap(&mut self, lane: &mut calls::Lane) {
        let (size, shared) = (calls::Lane::size(lane.range.count), MapFlags::MAP_SHARED);
        let (len, flags, offset) = self.pick(&[
            (size + PAGE, shared, 0),
            (size, MapFlags::MAP_PRIVATE, 0),
            (size, shared, PAGE),
            (size, shared, 1 << 44),
        ]);
        let refused = Pages::of(&lane.fd, len, flags, offset);
        assert_eq!(refused.err(), Some(Errno::EINVAL));
        let refused = Pages::of(&*self.device, PAGE, shared, 0);
        assert_eq!(refused.err(), Some(Errno::ENODEV));
        lane.pages = Pages::of(&lane.fd, size, shared, 0).unwrap();
    }
}
