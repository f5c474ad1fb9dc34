//! The module's memory fingerprints.

use crate::{backend::device::Device, uapi::*};
use nix::{ioctl_readwrite_bad, ioctl_write_ptr_bad, Result};
use std::{os::fd::AsRawFd, sync::Arc};

ioctl_readwrite_bad!(register, ATOMIK_IOC_FP_REGISTER, atomik_fp_register_args);
ioctl_readwrite_bad!(check, ATOMIK_IOC_FP_CHECK, atomik_fp_check_args);
ioctl_write_ptr_bad!(unregister, ATOMIK_IOC_FP_UNREGISTER, u32);

pub(super) struct Registration {
    device: Arc<Device>,
    fp_id: u32,
}

impl Registration {
    pub(super) fn new(device: Arc<Device>, memory: &[u8]) -> Result<Self> {
        let mut args = atomik_fp_register_args {
            user_addr: memory.as_ptr() as u64,
            length: memory.len() as u64,
            ..Default::default()
        };
        // SAFETY: `args` is of the number's type, and the kernel only reads the range.
        unsafe { register(device.0.as_raw_fd(), &mut args) }?;
        let fp_id = args.fp_id;
        Ok(Self { device, fp_id })
    }

    pub(super) fn check(&self) -> Result<atomik_fp_check_args> {
        let mut args = atomik_fp_check_args {
            fp_id: self.fp_id,
            ..Default::default()
        };
        // SAFETY: `args` is of the number's type. The kernel only reads the range, and fails if it
        // is no longer mapped.
        unsafe { check(self.device.0.as_raw_fd(), &mut args) }.map(|_| args)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: The argument is of the number's type. This fails only if the id is gone already.
        let _ = unsafe { unregister(self.device.0.as_raw_fd(), &self.fp_id) };
    }
}
