//! Sleeping on a descriptor.

use nix::{
    errno::Errno,
    poll::{ppoll, PollFd, PollFlags},
};
use std::{os::fd::BorrowedFd, time::Duration};

/// Sleeps until `fd` is readable.
pub(crate) fn readable(fd: BorrowedFd<'_>, timeout_ns: u64) -> nix::Result<()> {
    // Past 68 years, which is what a 32-bit `time_t` holds, a timeout never ends.
    let timeout = Some(Duration::from_nanos(timeout_ns)).filter(|t| t.as_secs() < 1 << 31);
    match ppoll(
        &mut [PollFd::new(fd, PollFlags::POLLIN)],
        timeout.map(Into::into),
        None,
    )? {
        0 => Err(Errno::ETIMEDOUT),
        _ => Ok(()),
    }
}
