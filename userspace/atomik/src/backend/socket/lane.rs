//! A lane in memory that the daemon, or its module, has shared. It lasts as long as its channel.

use super::{
    channel::Channel,
    wire::{self, GONE, OF_MODULE, OWNER_FENCES},
};
use crate::{
    backend::{self, device::Descriptor, mapping::Mapping, native},
    uapi::*,
};
use nix::{
    errno::Errno,
    libc::POLLRDHUP,
    poll::{poll, PollFd, PollFlags, PollTimeout},
    sys::signal::{SigSet, SigmaskHow},
    Result,
};
use std::{
    net::Shutdown,
    os::fd::AsFd,
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Arc,
    },
    thread::{self, JoinHandle},
};

struct Link {
    channel: Channel,
    gone: AtomicBool,
}

pub(super) struct Lane {
    link: Arc<Link>,
    of_module: Option<Descriptor>,
    fences: bool,
    lookout: Option<JoinHandle<()>>,
}

/// A dead daemon cannot raise the gate, so a thread of ours does when the channel closes.
fn look_out(link: Arc<Link>, mapping: Mapping) -> Result<JoinHandle<()>> {
    let watch = move || {
        let hangup = PollFlags::from_bits_retain(POLLRDHUP);
        let fds = &mut [PollFd::new(link.channel.0.as_fd(), hangup)];
        while poll(fds, PollTimeout::NONE) == Err(Errno::EINTR) {}
        if !link.gone.swap(true, SeqCst) {
            mapping.detach();
        }
    };
    // The program's signals are not for this thread.
    let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let builder = thread::Builder::new().name("atomik-lane".into());
    let thread = builder.stack_size(128 << 10).spawn(watch);
    mask.thread_set_mask()?;
    thread.map_err(|_| Errno::EAGAIN)
}

pub(super) fn open(channel: Channel, mut args: atomik_range_args) -> Result<(Mapping, Lane)> {
    let count = args.count;
    args.flags = u32::from(native::join_global_fences().is_err()) * OWNER_FENCES;
    let fd = channel.open(ATOMIK_IOC_OPEN_LANE, &mut args)?;
    let mapping = Mapping::new(count, Some(fd.as_fd()))?;
    let gone = AtomicBool::new(false);
    let link = Arc::new(Link { channel, gone });
    let lane = Lane {
        lookout: Some(look_out(link.clone(), mapping.clone())?),
        link,
        of_module: (args.flags & OF_MODULE != 0).then_some(Descriptor(fd)),
        fences: args.flags & OWNER_FENCES != 0,
    };
    Ok((mapping, lane))
}

impl backend::Lane for Lane {
    fn sync(&self, first: u32, count: u32) -> Result<()> {
        let args = &mut atomik_sync_lane_args { first, count };
        match &self.of_module {
            _ if self.link.gone.load(SeqCst) => Err(GONE),
            Some(lane) => lane.sync(first, count),
            None => self.link.channel.call(ATOMIK_IOC_SYNC_LANE, args, &[]),
        }
    }

    fn fences(&self) -> bool {
        self.fences
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.link.gone.store(true, SeqCst);
        // The reply shows that the table has taken in all that the lane held.
        let _ = self.link.channel.call(wire::CLOSE, &mut (), &[]);
        let _ = self.link.channel.0.shutdown(Shutdown::Both);
        let _ = self.lookout.take().map(JoinHandle::join);
    }
}
