//! The device with no library in between.
//!
//! These functions are safe only as far as a test needs: an argument may hold any pointer, and
//! the test answers for what the kernel writes there.

use crate::uapi::*;
use nix::{errno::Errno, libc, Result};
use std::{
    fs::File,
    os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd},
};

/// An ioctl whose argument is any address.
#[inline]
pub fn ioctl_at(fd: impl AsFd, number: u32, address: u64) -> Result<i32> {
    // SAFETY: See the module's comment.
    Errno::result(unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), number as _, address as usize) })
}

/// An ioctl that returns its argument as the kernel left it.
#[inline]
pub fn ioctl<T>(fd: impl AsFd, number: u32, mut args: T) -> Result<T> {
    assert_eq!((number >> 16) as usize & 0x3FFF, size_of::<T>());
    ioctl_at(fd, number, &raw mut args as u64).map(|_| args)
}

pub const fn op(opcode: u32, addr: u32, value: u64) -> atomik_batch_op {
    atomik_batch_op {
        opcode: opcode as u8,
        _pad: [0; 3],
        addr,
        value,
    }
}

/// `text`, cut or padded to the size of a name.
pub fn name(text: &str) -> [u8; ATOMIK_NAME_SIZE as usize] {
    std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(0))
}

/// The arguments that create a table of the caller's, exclusively, and open it for writing.
pub fn creation(text: &str, num_contexts: u32, mode: u32) -> atomik_open_named_args {
    atomik_open_named_args {
        name: name(text),
        flags: ATOMIK_NAMED_CREATE | ATOMIK_NAMED_EXCLUSIVE | ATOMIK_NAMED_WRITE,
        num_contexts,
        mode,
        uid: ATOMIK_ID_CALLER,
        gid: ATOMIK_ID_CALLER,
        ..Default::default()
    }
}

/// An open `/dev/atomik`.
pub struct Device(pub File);

impl AsFd for Device {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Device {
    pub fn open() -> Self {
        let file = File::options().read(true).write(true).open("/dev/atomik");
        Self(file.expect("this needs the loaded module: run it through make"))
    }

    pub fn create(&self, num_contexts: u32) -> Result<u32> {
        let args = atomik_create_table_args {
            num_contexts,
            table_id: u32::MAX,
        };
        ioctl(self, ATOMIK_IOC_CREATE_TABLE, args).map(|args| args.table_id)
    }

    pub fn destroy(&self, table_id: u32) -> Result<()> {
        ioctl(self, ATOMIK_IOC_DESTROY_TABLE, table_id).map(drop)
    }

    pub fn open_named(&self, args: atomik_open_named_args) -> Result<u32> {
        ioctl(self, ATOMIK_IOC_OPEN_NAMED, args).map(|args| args.table_id)
    }

    /// Opens a named table that exists.
    pub fn open_existing(&self, text: &str, write: bool) -> Result<u32> {
        let flags = u32::from(write) * ATOMIK_NAMED_WRITE;
        self.open_named(atomik_open_named_args {
            name: name(text),
            flags,
            ..Default::default()
        })
    }

    pub fn remove(&self, text: &str) -> Result<()> {
        let args = atomik_remove_named_args {
            name: name(text),
            instance: 0,
        };
        ioctl(self, ATOMIK_IOC_REMOVE_NAMED, args).map(drop)
    }

    pub fn load(&self, table_id: u32, addr: u32, initial_state: u64) -> Result<()> {
        ioctl(
            self,
            ATOMIK_IOC_LOAD,
            atomik_load_args {
                table_id,
                addr,
                initial_state,
            },
        )
        .map(drop)
    }

    #[inline]
    pub fn accum(&self, table_id: u32, addr: u32, delta: u64) -> Result<()> {
        ioctl(
            self,
            ATOMIK_IOC_ACCUM,
            atomik_accum_args {
                table_id,
                addr,
                delta,
            },
        )
        .map(drop)
    }

    #[inline]
    pub fn read(&self, table_id: u32, addr: u32) -> Result<u64> {
        let args = atomik_read_args {
            table_id,
            addr,
            state: u64::MAX,
        };
        ioctl(self, ATOMIK_IOC_READ, args).map(|args| args.state)
    }

    pub fn swap(&self, table_id: u32, addr: u32, new_reference: u64) -> Result<u64> {
        let args = atomik_swap_args {
            table_id,
            addr,
            new_reference,
            old_state: u64::MAX,
        };
        ioctl(self, ATOMIK_IOC_SWAP, args).map(|args| args.old_state)
    }

    pub fn batch_at(&self, table_id: u32, num_ops: u32, ops_ptr: u64) -> Result<()> {
        ioctl(
            self,
            ATOMIK_IOC_BATCH,
            atomik_batch_args {
                table_id,
                num_ops,
                ops_ptr,
            },
        )
        .map(drop)
    }

    pub fn batch(&self, table_id: u32, ops: &mut [atomik_batch_op]) -> Result<()> {
        self.batch_at(table_id, ops.len() as u32, ops.as_mut_ptr() as u64)
    }

    pub fn stat(&self, table_id: u32) -> Result<atomik_table_info> {
        let args = atomik_stat_table_args {
            table_id,
            ..Default::default()
        };
        ioctl(self, ATOMIK_IOC_STAT_TABLE, args).map(|args| args.info)
    }

    /// `number` is `ATOMIK_IOC_OPEN_WATCH` or `ATOMIK_IOC_OPEN_LANE`.
    pub fn open_range(&self, number: u32, args: atomik_range_args) -> Result<OwnedFd> {
        // SAFETY: Both return a new descriptor.
        ioctl_at(self, number, &raw const args as u64).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
    }
}
