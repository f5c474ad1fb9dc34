// SPDX-License-Identifier: GPL-2.0

//! Faults for `make test-planted`, which adds this file to a copy of the module.

use crate::{sys, uapi::ATOMIK_IOC_LOAD};
use core::hint::black_box;
use kernel::prelude::*;

/// Commits the fault that `command` picks. Returns whether the call is to end there.
pub(crate) fn strikes(command: u32) -> Result<bool> {
    let allocate = || KBox::new([7u64; 16], GFP_KERNEL).map(KBox::into_raw);
    match command {
        1 => {
            let words = allocate()?;
            // SAFETY: None: this is the fault.
            unsafe {
                drop(KBox::from_raw(words));
                black_box(words.cast::<u64>().read_volatile());
            }
        }
        // 2 is FIGETBSZ, which the VFS takes.
        3 => _ = black_box(allocate()?),
        4 => {
            let _held = sys::Cpu::lock_current();
            kernel::task::might_sleep();
        }
        5 => _ = black_box(black_box(u32::MAX) + command),
        ATOMIK_IOC_LOAD => return Ok(sys::random() % 8 == 0),
        _ => return Ok(false),
    }
    Ok(true)
}
