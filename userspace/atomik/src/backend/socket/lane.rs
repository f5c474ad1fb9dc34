//! A lane in memory that the daemon, or its module, has shared. It lasts as long as its channel.

use super::{channel::Channel, link::Link, wire::OWNER_FENCES};
use crate::{
    backend::{
        self,
        board::{Board, Role},
        mapping::Mapping,
        native,
    },
    uapi::*,
};
use nix::Result;
use std::os::fd::AsFd;

pub(super) struct Lane {
    link: Link,
    fences: bool,
}

pub(super) fn open(channel: Channel, mut args: atomik_range_args) -> Result<(Mapping, Lane)> {
    let count = args.count;
    args.flags = u32::from(native::join_global_fences().is_err()) * OWNER_FENCES;
    let fd = channel.open(ATOMIK_IOC_OPEN_LANE, &mut args)?;
    let mapping = Mapping::new(count, Some(fd.as_fd()))?;
    let (mut link, watched) = (Link::new(channel, args.flags, fd), mapping.clone());
    link.look_out(move || watched.detach())?;
    let fences = args.flags & OWNER_FENCES != 0;
    Ok((mapping, Lane { link, fences }))
}

impl backend::Lane for Lane {
    fn sync(&self, first: u32, count: u32) -> Result<()> {
        match self.link.module()? {
            Some(lane) => lane.sync(first, count),
            None => (self.link).call(
                ATOMIK_IOC_SYNC_LANE,
                &mut atomik_sync_lane_args { first, count },
            ),
        }
    }

    fn cool(&self, first: u32, count: u32) -> Result<()> {
        match self.link.module()? {
            Some(lane) => lane.cool(first, count),
            None => (self.link).call(
                ATOMIK_IOC_COOL_LANE,
                &mut atomik_sync_lane_args { first, count },
            ),
        }
    }

    fn board(&self, end: u32) -> Result<Board> {
        self.link.board(end, Role::Lane)
    }

    fn fences(&self) -> bool {
        self.fences
    }
}
