//! What `atomikd` and its clients send each other. `docs/protocol.md` describes it.
//!
//! A request is a call's ioctl number, the length of its array, its argument and that array. A
//! reply is an errno or 0, the length of its array, the argument and that array.

use super::plain::{bytes, Plain};
use crate::uapi::atomik_remove_named_args;
use nix::{
    cmsg_space,
    errno::Errno,
    request_code_none, request_code_write,
    sys::socket::{recvmsg, sendmsg, ControlMessage, ControlMessageOwned, MsgFlags},
    Result,
};
use std::{
    io::{IoSlice, IoSliceMut},
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
    slice,
};

/// The Redis request that turns a connection into a session's.
pub(crate) const UPGRADE: &[u8] = b"*2\r\n$6\r\nNATIVE\r\n$1\r\n1\r\n";

/// A call's number or an errno, and then the length of the array in bytes.
pub(crate) type Header = [u32; 2];

// The calls that the device has no need of.
const MAGIC: u8 = b'a';
/// Gives an `atomik_table_info` for each named table.
pub(crate) const LIST: u32 = request_code_none!(MAGIC, 1) as u32;
/// Gives a line for each table in trouble: its name, a space and the trouble.
pub(crate) const PROBLEMS: u32 = request_code_none!(MAGIC, 2) as u32;
/// Of the table with that name, or of all if it is empty. Gives a text if that failed.
pub(crate) const SYNC: u32 =
    request_code_write!(MAGIC, 3, size_of::<atomik_remove_named_args>()) as u32;
/// Makes the WAIT before it end with EINTR, unless it has ended. It has no reply of its own.
pub(crate) const CANCEL: u32 = request_code_none!(MAGIC, 4) as u32;
/// On a watch's or a view's channel: arms it again, or fails with EAGAIN if it has not fired.
pub(crate) const TAKE: u32 = request_code_none!(MAGIC, 5) as u32;
/// On a lane's, a watch's or a view's channel: ends it.
pub(crate) const CLOSE: u32 = request_code_none!(MAGIC, 6) as u32;
/// On a lane's or a view's channel: brings the file of the board's cells (0) or common words (1).
pub(crate) const BOARD: u32 = request_code_write!(MAGIC, 7, size_of::<u32>()) as u32;
/// Tells of checks of memory fingerprints, for the daemon's metrics.
pub(crate) const CHECKS: u32 = request_code_write!(MAGIC, 8, size_of::<Checks>()) as u32;
/// How many found a change, and how many none.
pub(crate) type Checks = [u32; 2];

/// In the flags of READ_VIEW: make the context hot.
pub(crate) const HEAT: u32 = 1 << 31;
/// In the flags of OPEN_LANE and of its reply: the owner fences between a store and the gate.
pub(crate) const OWNER_FENCES: u32 = 1 << 31;
/// In the flags of the reply to OPEN_LANE, OPEN_WATCH or OPEN_VIEW:
/// the descriptor is the module's own.
pub(crate) const OF_MODULE: u32 = 1 << 30;

/// The other end has gone, or has said something that makes no sense. No call has this as its errno.
pub(crate) const GONE: Errno = Errno::ENOTCONN;

/// The size of a call's argument, which its number holds.
pub(crate) fn argument_size(number: u32) -> usize {
    (number >> 16) as usize & 0x3FFF
}

/// Sends all of `parts`, and `fd` with the first byte. An error other than [`GONE`] means that
/// nothing was sent.
pub(crate) fn send_parts(
    socket: impl AsFd,
    mut parts: &mut [IoSlice<'_>],
    fd: Option<BorrowedFd<'_>>,
) -> Result<()> {
    let (socket, mut fd) = (socket.as_fd().as_raw_fd(), fd.map(|fd| fd.as_raw_fd()));
    while !parts.is_empty() {
        let rights = fd
            .is_some()
            .then_some(ControlMessage::ScmRights(fd.as_slice()));
        match sendmsg::<()>(
            socket,
            parts,
            rights.as_slice(),
            MsgFlags::MSG_NOSIGNAL,
            None,
        ) {
            Ok(len) => {
                IoSlice::advance_slices(&mut parts, len);
                fd = None;
            }
            Err(Errno::EINTR) => {}
            Err(errno @ Errno::ETOOMANYREFS) => return Err(errno),
            Err(_) => return Err(GONE),
        }
    }
    Ok(())
}

/// Sends a request or a reply.
pub(crate) fn send<A: Plain>(
    socket: impl AsFd,
    code: u32,
    args: &A,
    array: &[u8],
    fd: Option<BorrowedFd<'_>>,
) -> Result<()> {
    let header: Header = [code, array.len().try_into().map_err(|_| Errno::EINVAL)?];
    let parts = [bytes(&header), bytes(slice::from_ref(args)), array];
    send_parts(socket, &mut parts.map(IoSlice::new), fd)
}

/// Fills `parts` with at least `least` bytes, and returns how many. A descriptor that comes with
/// them goes to `fd`, if that is given.
pub(crate) fn receive(
    socket: impl AsFd,
    mut parts: &mut [IoSliceMut<'_>],
    least: usize,
    mut fd: Option<&mut Option<OwnedFd>>,
) -> Result<usize> {
    let (socket, mut received) = (socket.as_fd().as_raw_fd(), 0);
    let mut room = fd.is_some().then(|| cmsg_space!(i32));
    while received < least {
        let flags = MsgFlags::MSG_CMSG_CLOEXEC;
        let message = match recvmsg::<()>(socket, parts, room.as_deref_mut(), flags) {
            Ok(message) if message.bytes > 0 => message,
            Err(Errno::EINTR) => continue,
            _ => return Err(GONE),
        };
        for control in message.cmsgs().into_iter().flatten() {
            if let (ControlMessageOwned::ScmRights(all), Some(fd)) = (control, &mut fd) {
                for raw in all {
                    // SAFETY: The kernel has just made the descriptor, and nothing else owns it.
                    **fd = Some(unsafe { OwnedFd::from_raw_fd(raw) });
                }
            }
        }
        let len = message.bytes;
        received += len;
        IoSliceMut::advance_slices(&mut parts, len);
    }
    Ok(received)
}
