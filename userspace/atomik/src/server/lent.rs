//! Lanes, watches and views. Each takes over the channel that opened it, and ends with it.

use super::{channel::Channel, Cost, Held, Lease};
use crate::{
    backend::{
        board::Role,
        local::BoardFiles,
        native,
        socket::wire::{self, GONE, HEAT, OF_MODULE, OWNER_FENCES},
        Handle, Lane, View, Watch,
    },
    engine::Place,
    uapi::*,
};
use nix::{errno::Errno, Result};
use std::{
    os::fd::{AsFd, OwnedFd},
    sync::Arc,
};

enum Lent {
    Lane(Box<dyn Lane>, BoardFiles),
    View(Box<dyn View>, BoardFiles),
    /// With its table, if it is on that one's mirror.
    Watch(Box<dyn Watch>, Option<Arc<Held>>),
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
        held.require_eventual()?;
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
                (Lent::Lane(lane, table.board_files(Role::Lane)), fd)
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
        let mirror = held.mirror()?;
        let (lent, fd) = match &mirror.as_ref().unwrap_or(&held).handle {
            Handle::Local(table) => {
                let (watch, fd) = table.lend_watch(first, count)?;
                (
                    Lent::Watch(watch, mirror.is_some().then(|| held.clone())),
                    fd,
                )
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

pub(super) fn view(channel: &mut Channel<'_>) -> Result<()> {
    lend(channel, |channel, args| {
        let (session, first, count) = (channel.session, args.first, args.count);
        let held = session.table(args.table_id)?;
        if args.flags != 0 {
            return Err(Errno::EINVAL);
        }
        held.require_eventual()?;
        let cost = |bytes, descriptors, waiters| Cost {
            bytes,
            descriptors,
            waiters,
        };
        let (lent, fd, lease) = match &held.handle {
            Handle::Local(table) => {
                let lease = session.reserve(cost(0, 1, 1))?;
                let view =
                    table.lend_view(first, count, |bytes| session.reserve(cost(bytes, 2, 0)))?;
                let files = table.board_files(Role::View);
                let cells = files.get(0)?;
                (Lent::View(view, files), cells, lease)
            }
            Handle::Device(table) => {
                // The module charges its board to the daemon, and does not say whether this is new.
                let bytes = Place::sizes(held.len()).iter().sum();
                let lease = session.reserve(cost(bytes, 1, 1))?;
                args.flags = OF_MODULE;
                (
                    Lent::OfModule,
                    table.view_descriptor(first, count)?.0,
                    lease,
                )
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
            (ATOMIK_IOC_SYNC_LANE, Lent::Lane(lane, _)) => {
                channel.confirm(|_, args: &mut atomik_sync_lane_args| {
                    lane.sync(args.first, args.count)
                })?;
            }
            (wire::TAKE, Lent::Watch(watch, strong)) => {
                channel.confirm(|_, ()| match (watch.take(), strong) {
                    (Err(Errno::EIDRM), Some(table)) => Err(table.explain_removal()),
                    (fired, _) => fired?.then_some(()).ok_or(Errno::EAGAIN),
                })?;
            }
            (ATOMIK_IOC_COOL_LANE, Lent::Lane(lane, _)) => {
                channel.confirm(|_, args: &mut atomik_sync_lane_args| {
                    lane.cool(args.first, args.count)
                })?;
            }
            (ATOMIK_IOC_READ_VIEW, Lent::View(view, _)) => {
                channel.confirm(|_, args: &mut atomik_read_view_args| {
                    if args.flags & !HEAT != 0 {
                        return Err(Errno::EINVAL);
                    }
                    (view.read(args.addr, args.flags != 0)).map(|state| args.state = state)
                })?;
            }
            (wire::TAKE, Lent::View(view, _)) => {
                channel.confirm(|_, ()| view.changed()?.then_some(()).ok_or(Errno::EAGAIN))?;
            }
            (wire::BOARD, Lent::Lane(_, files) | Lent::View(_, files)) => {
                let part: u32 = channel.argument()?;
                let send = |file: OwnedFd| channel.reply(&part, Ok(&[]), Some(file.as_fd()));
                if let Err(errno) = files.get(part).and_then(send) {
                    channel.reply(&part, Err(errno), None)?;
                }
            }
            (wire::CANCEL, _) => channel.skip()?,
            (wire::CLOSE, _) => break,
            (number, _) => channel.refuse(number)?,
        }
    }
    drop((lent, leases));
    channel.reply(&(), Ok(&[]), None).and(Err(GONE))
}
