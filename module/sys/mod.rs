// SPDX-License-Identifier: GPL-2.0

//! Thin safe wrappers for what the `kernel` crate lacks. All of the module's `unsafe` is here.

#[cfg(not(CONFIG_64BIT))]
compile_error!("atomik needs a 64-bit kernel");

mod compat;
mod cpu;
mod file;
mod global;
mod membarrier;
mod memory;
mod mutex;
mod random;
mod slots;
mod smp;
mod sysfs;
mod task;
pub(crate) mod user;
mod wait;

pub(crate) use compat::{errno, parameter};
pub(crate) use cpu::{current_cpu, Cpu, CpuLocks, PerCpu};
pub(crate) use file::{new_descriptor, Device, FileOps, ModuleRef, Node, Poller, Running};
pub(crate) use global::{Global, Installed};
pub(crate) use membarrier::{has_users, membarrier, Membarrier};
pub(crate) use memory::{array, SharedPages, CHARGED};
pub(crate) use random::get_random_u64;
pub(crate) use slots::Slots;
pub(crate) use smp::{array_index_nospec, element, smp_mb, Word};
pub(crate) use sysfs::{Attribute, Sysfs, Value};
pub(crate) use task::{is_exiting, Caller, Capability, Gid, Uid};
pub(crate) use wait::{ktime_get, Sleep, WaitQueue};
