//! A watch through the daemon. It lasts as long as its channel, and is readable once that closes.

use super::{
    channel::Channel,
    wire::{self, GONE, OF_MODULE},
};
use crate::{
    backend::{self, device::Descriptor, lock, poll::readable},
    uapi::*,
};
use nix::{
    errno::Errno,
    sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags},
    Result,
};
use std::{
    io::IoSliceMut,
    os::fd::{AsFd, BorrowedFd, OwnedFd},
    process,
    sync::Mutex,
};

enum Bell {
    /// A socket on which the daemon sends a byte each time that the watch fires.
    Daemon(OwnedFd),
    /// The module's own watch; and a descriptor that is readable with it, or once the daemon has gone.
    Module(Descriptor, Epoll),
}

pub(super) struct Watch {
    channel: Mutex<Channel>,
    bell: Bell,
    /// A child of `fork` that drops its copy must not end the watch.
    opener: u32,
}

impl Watch {
    pub(super) fn open(channel: Channel, mut args: atomik_range_args) -> Result<Self> {
        let fd = channel.open(ATOMIK_IOC_OPEN_WATCH, &mut args)?;
        let bell = if args.flags & OF_MODULE == 0 {
            Bell::Daemon(fd)
        } else {
            let either = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            either.add(&fd, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
            either.add(&channel.0, EpollEvent::new(EpollFlags::EPOLLRDHUP, 0))?;
            Bell::Module(Descriptor(fd), either)
        };
        Ok(Self {
            channel: Mutex::new(channel),
            bell,
            opener: process::id(),
        })
    }
}

impl AsFd for Watch {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match &self.bell {
            Bell::Daemon(socket) => socket.as_fd(),
            Bell::Module(_, either) => either.0.as_fd(),
        }
    }
}

impl backend::Watch for Watch {
    fn take(&self) -> Result<bool> {
        let channel = lock(&self.channel);
        match &self.bell {
            // The daemon says nothing unasked, so this is the channel's end.
            Bell::Module(..) if readable(channel.0.as_fd(), 0).is_ok() => Err(GONE),
            Bell::Module(watch, _) => watch.take(),
            Bell::Daemon(socket) => match channel.call(wire::TAKE, &mut (), &[]) {
                Ok(()) => {
                    wire::receive(socket, &mut [IoSliceMut::new(&mut [0])], 1, None).map(|_| true)
                }
                Err(Errno::EAGAIN) => Ok(false),
                Err(errno) => Err(errno),
            },
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if let (Ok(channel), true) = (self.channel.get_mut(), self.opener == process::id()) {
            // The reply shows that it no longer slows the writers.
            let _ = channel.call(wire::CLOSE, &mut (), &[]);
        }
    }
}
