//! A view of the board that the daemon, or its module, has shared. It lasts as long as its channel.

use super::{
    channel::Channel,
    link::Link,
    wire::{self, HEAT},
};
use crate::{
    backend::{
        self,
        board::{Board, Role},
    },
    uapi::*,
};
use nix::{errno::Errno, Result};

pub(super) struct View(Link);

pub(super) fn open(channel: Channel, mut args: atomik_range_args) -> Result<(Board, View)> {
    let end = args.first + args.count;
    let fd = channel.open(ATOMIK_IOC_OPEN_VIEW, &mut args)?;
    let mut link = Link::new(channel, args.flags, fd);
    let board = link.board(end, Role::View)?;
    let watched = board.clone();
    link.look_out(move || watched.detach())?;
    Ok((board, View(link)))
}

impl backend::View for View {
    fn read(&self, addr: u32, heat: bool) -> Result<u64> {
        if let Some(view) = self.0.module()? {
            return view.read(addr, heat);
        }
        let mut args = atomik_read_view_args {
            addr,
            flags: u32::from(heat) * HEAT,
            state: 0,
        };
        (self.0.call(ATOMIK_IOC_READ_VIEW, &mut args)).map(|()| args.state)
    }

    fn changed(&self) -> Result<bool> {
        if let Some(view) = self.0.module()? {
            return view.changed();
        }
        match self.0.call(wire::TAKE, &mut ()) {
            Err(Errno::EAGAIN) => Ok(false),
            taken => taken.map(|()| true),
        }
    }
}
