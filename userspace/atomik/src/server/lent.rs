//! Lanes and watches. Each takes over the channel that opened it, and ends with it.

use super::{channel::Channel, Cost, Lease};
use crate::{
    backend::{
        native,
        socket::wire::{self, GONE, OF_MODULE, OWNER_FENCES},
        Handle, Lane, Watch,
    },
    uapi::*,
};
use nix::{errno::Errno, Result};
use std::os::fd::{AsFd, OwnedFd};

enum Lent {
    Lane(Box<dyn Lane>),
    Watch(Box<dyn Watch>),
    /// The client talks to the module about it.
    OfModule,
}

/// What was opened, the descriptor for the client, and what must be kept while it lasts.
type Opened = (Lent, OwnedFd, [Option<Lease>; 2]);

pub(super) fn lane(channel: &mut Channel<'_>) -> Result<()> {
    lend(channel, |channel, args| {
        let (held, first, count) = (
            channel.session.table(args.table_id)?,
            args.first,
            args.count,
        );
        if args.flags & !OWNER_FENCES != 0 || count > held.len() {
            return Err(Errno::EINVAL);
        }
        // Its words, the engine's copy of them, and the rest of a page.
        let lease = channel.session.reserve(Cost {
            bytes: 16 * count as usize + 4096,
            descriptors: 1,
            waiters: 0,
        })?;
        let (lent, fd) = match &held.handle {
            Handle::Local(table) => {
                args.flags |= u32::from(native::prepare_to_lend().is_err()) * OWNER_FENCES;
                let (lane, fd) = table.lend_lane(first, count, args.flags != 0)?;
                (Lent::Lane(lane), fd)
            }
            Handle::Device(table) => {
                args.flags = OF_MODULE;
                (Lent::OfModule, table.lane_descriptor(first, count)?.0)
            }
            Handle::Socket(_) => return Err(Errno::ENOTTY),
        };
        Ok((lent, fd, [Some(lease), held.lease.clone()]))
    })
}

pub(super) fn watch(channel: &mut Channel<'_>) -> Result<()> {
    lend(channel, |channel, args| {
        let (held, first, count) = (
            channel.session.table(args.table_id)?,
            args.first,
            args.count,
        );
        if args.flags != 0 {
            return Err(Errno::EINVAL);
        }
        let lease = channel.session.reserve(Cost {
            bytes: 0,
            descriptors: 1,
            waiters: 1,
        })?;
        let (lent, fd) = match &held.handle {
            Handle::Local(table) => {
                let (watch, fd) = table.lend_watch(first, count)?;
                (Lent::Watch(watch), fd)
            }
            Handle::Device(table) => {
                args.flags = OF_MODULE;
                (Lent::OfModule, table.watch_descriptor(first, count)?.0)
            }
            Handle::Socket(_) => return Err(Errno::ENOTTY),
        };
        Ok((lent, fd, [Some(lease), held.lease.clone()]))
    })
}

/// Returns `Ok` only if nothing was lent, so that the channel is still free for other calls.
fn lend(
    channel: &mut Channel<'_>,
    open: impl FnOnce(&Channel<'_>, &mut atomik_range_args) -> Result<Opened>,
) -> Result<()> {
    let mut args = channel.argument()?;
    let sent = open(channel, &mut args).and_then(|(lent, fd, leases)| {
        channel.reply(&args, Ok(&[]), Some(fd.as_fd()))?;
        Ok((lent, leases))
    });
    let (lent, leases) = match sent {
        Ok(opened) => opened,
        Err(errno) => return channel.reply(&args, Err(errno), None),
    };
    loop {
        match (channel.next()?, &lent) {
            (ATOMIK_IOC_SYNC_LANE, Lent::Lane(lane)) => {
                channel.confirm(|_, args: &mut atomik_sync_lane_args| {
                    lane.sync(args.first, args.count)
                })?;
            }
            (wire::TAKE, Lent::Watch(watch)) => {
                channel.confirm(|_, ()| watch.take()?.then_some(()).ok_or(Errno::EAGAIN))?;
            }
            (wire::CLOSE, _) => break,
            (number, _) => channel.refuse(number)?,
        }
    }
    drop((lent, leases));
    channel.reply(&(), Ok(&[]), None).and(Err(GONE))
}
