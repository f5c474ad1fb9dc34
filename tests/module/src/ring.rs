//! Completions of io_uring, which take their thread out of a sleep with no signal.

use io_uring::{opcode, squeue::Entry, types, IoUring};
use std::os::fd::{AsFd, AsRawFd};

pub struct Ring(IoUring);

impl Default for Ring {
    fn default() -> Self {
        Self(IoUring::new(4).unwrap())
    }
}

impl Ring {
    /// Starts to read a byte to any address. The caller answers for what the kernel writes there.
    pub fn read_at(&mut self, file: impl AsFd, address: u64) {
        let fd = types::Fd(file.as_fd().as_raw_fd());
        assert!(self.submit(opcode::Read::new(fd, address as _, 1).build()));
    }

    /// Starts a timer of 2 ms, unless an injected fault strikes.
    pub fn complete_soon(&mut self) {
        static SOON: types::Timespec = types::Timespec::new().nsec(2_000_000);
        self.submit(opcode::Timeout::new(&SOON).build());
    }

    /// Takes the results that have come.
    pub fn results(&mut self) -> impl Iterator<Item = i32> + '_ {
        self.0.completion().map(|entry| entry.result())
    }

    fn submit(&mut self, entry: Entry) -> bool {
        self.results().for_each(drop);
        // SAFETY: The timer's memory is static; for the read, see there.
        unsafe { self.0.submission().push(&entry) }.is_ok() & self.0.submit().is_ok()
    }
}
