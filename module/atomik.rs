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
        quota_shard_contexts: u64 {
            default: 67_108_864,
            description: "Contexts in the shards of one user's named tables (default 67108864)",
        },
    },
}

/// The fields are dropped in order: first the ways in, then what they lead to.
struct Atomik {
    _node: sys::Node,
    _sysfs: sys::Sysfs,
    _state: sys::Installed<device::State>,
    _membarrier: sys::Installed<sys::Membarrier>,
    _cpu_locks: sys::Installed<sys::CpuLocks>,
}

impl kernel::Module for Atomik {
    fn init(_module: &'static ThisModule) -> Result<Self> {
        let quota = device::Quota {
            tables: sys::parameter(module_parameters::quota_tables.value()),
            contexts: sys::parameter(module_parameters::quota_contexts.value()),
            shard_contexts: sys::parameter(module_parameters::quota_shard_contexts.value()),
        };
        let state = device::State::new(quota)?;
        // SAFETY: `init` runs once. The statics are used only through the node, the sysfs files and
        // descriptors. The first two come after them and go before them, and each descriptor keeps
        // the module loaded.
        #[allow(unsafe_code)]
        let (_cpu_locks, _membarrier, _state) = unsafe {
            (
                sys::CpuLocks::install()?,
                sys::Membarrier::install()?,
                device::STATE.install(state)?,
            )
        };
        let _sysfs = sys::Sysfs::register(c"atomik", c"atomik0", &device::ATTRIBUTES)?;
        let _node = sys::Node::register::<device::OpenFile>(c"atomik", 0o660)?;
        Ok(Self {
            _node,
            _sysfs,
            _state,
            _membarrier,
            _cpu_locks,
        })
    }
}
