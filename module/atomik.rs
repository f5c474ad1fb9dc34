// SPDX-License-Identifier: GPL-2.0

//! `/dev/atomik`: tables of XOR contexts that many processes update at once and read exactly.

#![deny(unsafe_code)]

mod device;
mod engine;
#[allow(unsafe_code)]
mod sys;
#[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
#[path = "uapi/atomik.rs"]
mod uapi;

use kernel::prelude::*;

/// The module's own version, as major, minor and patch.
const VERSION: [u32; 3] = [1, 0, 0];

module! {
    type: Atomik,
    name: "atomik",
    description: "Per-CPU tables of XOR contexts",
    license: "GPL",
    params: {
        quota_tables: u32 {
            default: 1024,
            description: "Named tables that one user may own (default 1024)",
        },
        quota_contexts: u64 {
            default: 16_777_216,
            description: "Contexts in one user's named tables (default 16777216)",
        },
    },
}

/// The fields are dropped in order: first the ways in, then what they lead to.
struct Atomik {
    _node: sys::Node,
    _sysfs: sys::Sysfs,
    _state: sys::Installed<device::State>,
    _cpu_locks: sys::Installed<sys::CpuLocks>,
}

impl kernel::Module for Atomik {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let quota = device::Quota {
            tables: sys::parameter(module_parameters::quota_tables.value()),
            contexts: sys::parameter(module_parameters::quota_contexts.value()),
        };
        let _cpu_locks = sys::CpuLocks::install()?;
        let _state = device::State::install(quota)?;
        let _sysfs = sys::Sysfs::register(c"atomik", c"atomik0", &device::ATTRIBUTES)?;
        let _node = sys::Node::register::<device::OpenFile>(c"atomik", 0o660)?;
        Ok(Self {
            _node,
            _sysfs,
            _state,
            _cpu_locks,
        })
    }
}
