//! Views and adaptive lanes, written from the header alone.

use crate::calls::{Id, Lane};
use atomik_testkit::{
    memory::{Pages, READ_WRITE},
    raw::{ioctl, ioctl_at},
    uapi::*,
};
use nix::{
    sys::mman::{MapFlags, ProtFlags},
    Result,
};
use std::{
    os::fd::{AsFd, OwnedFd},
    sync::atomic::{AtomicU64, Ordering::*},
};

pub struct Board {
    pub cells: Pages,
    pub commons: Pages,
}

impl Board {
    /// Where each part is in the file, and its size for a descriptor over `range`.
    pub fn parts(range: atomik_range_args) -> [(usize, usize); 2] {
        let end = (range.first + range.count) as usize;
        let cells = 8 * ATOMIK_BELLS as usize + 16 * end;
        [
            (ATOMIK_MAP_CELLS as usize, cells),
            (ATOMIK_MAP_COMMONS as usize, 8 * end),
        ]
    }

    pub fn map(fd: impl AsFd, range: atomik_range_args, write: bool) -> Result<Self> {
        let map = |(offset, len), write| {
            let access = if write {
                READ_WRITE
            } else {
                ProtFlags::PROT_READ
            };
            Pages::with(&fd, len, access, MapFlags::MAP_SHARED, offset)
        };
        let [cells, commons] = Self::parts(range);
        Ok(Self {
            cells: map(cells, false)?,
            commons: map(commons, write)?,
        })
    }

    fn cell(&self, addr: u32) -> &[AtomicU64] {
        &self.cells.words()[(ATOMIK_BELLS + 2 * addr) as usize..]
    }

    pub fn is(&self, addr: u32, flag: u32) -> bool {
        self.cell(addr)[0].load(Relaxed) & u64::from(flag) != 0
    }

    /// The state, if it is shown.
    pub fn shown(&self, addr: u32) -> Option<u64> {
        let (cell, common) = (self.cell(addr), &self.commons.words()[addr as usize]);
        let [seq, rest, common, again] =
            [&cell[0], &cell[1], common, &cell[0]].map(|word| word.load(Acquire));
        let has = |flag| seq & u64::from(flag) != 0;
        (has(ATOMIK_CELL_SHOWN) && seq == again)
            .then(|| rest ^ (common * u64::from(has(ATOMIK_CELL_OPEN))))
    }
}

pub struct View {
    pub fd: OwnedFd,
    pub board: Board,
    pub range: atomik_range_args,
}

impl View {
    pub fn map(fd: OwnedFd, range: atomik_range_args) -> Result<Self> {
        let board = Board::map(&fd, range, false)?;
        Ok(Self { fd, board, range })
    }

    /// READ_VIEW
    pub fn read(&self, addr: u32) -> Result<u64> {
        let args = atomik_read_view_args {
            addr,
            ..Default::default()
        };
        ioctl(&self.fd, ATOMIK_IOC_READ_VIEW, args).map(|args| args.state)
    }

    pub fn heat(&self, addr: u32) {
        while self.board.shown(addr).is_none() {
            self.read(addr).unwrap();
        }
    }

    /// VIEW_CHANGED
    pub fn changed(&self) -> Result<bool> {
        ioctl_at(&self.fd, ATOMIK_IOC_VIEW_CHANGED, 0).map(|answer| answer == 1)
    }

    pub fn bell(&self) -> u64 {
        let index = (self.range.first + self.range.count) % ATOMIK_BELLS;
        self.board.cells.words()[index as usize].load(Relaxed)
    }
}

impl Id<'_> {
    pub fn view(self, first: u32, count: u32) -> Result<View> {
        let range = self.range(first, count);
        View::map(self.0.open_range(ATOMIK_IOC_OPEN_VIEW, range)?, range)
    }

    pub fn adaptive_lane(self, first: u32, count: u32) -> Result<(Lane, Board)> {
        let range = atomik_range_args {
            flags: ATOMIK_RANGE_ADAPTIVE,
            ..self.range(first, count)
        };
        let lane = Lane::map(self.0.open_range(ATOMIK_IOC_OPEN_LANE, range)?, range)?;
        Board::map(&lane.fd, range, true).map(|board| (lane, board))
    }
}

impl Lane {
    pub fn cool(&self, first: u32, count: u32) -> Result<()> {
        let args = atomik_sync_lane_args { first, count };
        ioctl(&self.fd, ATOMIK_IOC_COOL_LANE, args).map(drop)
    }

    /// What an adaptive lane's header says may be hot.
    pub fn hot(&self) -> std::ops::Range<u32> {
        let hint =
            self.pages.words()[std::mem::offset_of!(atomik_lane_hints, hot) / 8].load(Relaxed);
        hint as u32..(hint as u32).saturating_add((hint >> 32) as u32)
    }
}
