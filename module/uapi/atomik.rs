// SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note
// Generated from atomik.h by bindgen: do not edit.
#![allow(dead_code, missing_docs, non_camel_case_types, unreachable_pub)]

pub const ATOMIK_VERSION_MAJOR: u32 = 0;
pub const ATOMIK_VERSION_MINOR: u32 = 4;
pub const ATOMIK_VERSION_PATCH: u32 = 0;
pub const ATOMIK_VERSION: u32 = 1024;
pub const ATOMIK_MAX_TABLES: u32 = 256;
pub const ATOMIK_MAX_CONTEXTS: u32 = 65536;
pub const ATOMIK_MAX_NAMED_CONTEXTS: u32 = 1048576;
pub const ATOMIK_MAX_BATCH_OPS: u32 = 4096;
pub const ATOMIK_MAX_TRANSACT_OPS: u32 = 2097152;
pub const ATOMIK_MAX_FINGERPRINTS: u32 = 1024;
pub const ATOMIK_MAX_FP_REGIONS: u32 = 1024;
pub const ATOMIK_MAX_FP_LENGTH: u32 = 1073741824;
pub const ATOMIK_NAME_SIZE: u32 = 64;
pub const ATOMIK_MAX_WAITERS: u32 = 1024;
pub const ATOMIK_MAX_LANES: u32 = 1024;
pub const ATOMIK_MAX_LANE_CONTEXTS: u32 = 16777216;
pub const ATOMIK_OP_LOAD: u32 = 0;
pub const ATOMIK_OP_ACCUM: u32 = 1;
pub const ATOMIK_OP_READ: u32 = 2;
pub const ATOMIK_OP_SWAP: u32 = 3;
pub const ATOMIK_OP_READ_ACCUM: u32 = 4;
pub const ATOMIK_OP_EXCHANGE: u32 = 5;
pub const ATOMIK_OP_EXPECT: u32 = 6;
pub const ATOMIK_OP_SET_REFERENCE: u32 = 7;
pub const ATOMIK_FEATURE_NAMED: u32 = 1;
pub const ATOMIK_FEATURE_TRANSACT: u32 = 2;
pub const ATOMIK_FEATURE_SNAPSHOT: u32 = 4;
pub const ATOMIK_FEATURE_WAIT: u32 = 8;
pub const ATOMIK_FEATURE_LANES: u32 = 16;
pub const ATOMIK_FEATURE_REPLICATED: u32 = 32;
pub const ATOMIK_FEATURE_VIEWS: u32 = 64;
pub const ATOMIK_NAMED_WRITE: u32 = 1;
pub const ATOMIK_NAMED_CREATE: u32 = 2;
pub const ATOMIK_NAMED_EXCLUSIVE: u32 = 4;
pub const ATOMIK_NAMED_REPLICATED: u32 = 8;
pub const ATOMIK_ID_CALLER: u32 = 4294967295;
pub const ATOMIK_TABLE_REPLICATED: u32 = 1;
pub const ATOMIK_TABLE_REMOVED: u32 = 2;
pub const ATOMIK_SNAPSHOT_SWAP: u32 = 1;
pub const ATOMIK_CHANGES_HALVES: u32 = 1;
pub const ATOMIK_WAIT_DIFFERS: u32 = 1;
pub const ATOMIK_RANGE_NONBLOCK: u32 = 1;
pub const ATOMIK_RANGE_ADAPTIVE: u32 = 2;
pub const ATOMIK_MAP_CELLS: u32 = 268435456;
pub const ATOMIK_MAP_COMMONS: u32 = 536870912;
pub const ATOMIK_BELLS: u32 = 512;
pub const ATOMIK_CELL_HOT: u32 = 1;
pub const ATOMIK_CELL_SHOWN: u32 = 2;
pub const ATOMIK_CELL_OPEN: u32 = 4;
pub const ATOMIK_IOC_MAGIC: u8 = 65u8;
pub const ATOMIK_MAGIC: u8 = 65u8;
pub const ATOMIK_IOC_CREATE_TABLE: u32 = 3221766401;
pub const ATOMIK_IOC_DESTROY_TABLE: u32 = 1074020610;
pub const ATOMIK_IOC_LOAD: u32 = 1074807056;
pub const ATOMIK_IOC_ACCUM: u32 = 1074807057;
pub const ATOMIK_IOC_READ: u32 = 3222290706;
pub const ATOMIK_IOC_SWAP: u32 = 3222814995;
pub const ATOMIK_IOC_FP_REGISTER: u32 = 3222815008;
pub const ATOMIK_IOC_FP_CHECK: u32 = 3223339297;
pub const ATOMIK_IOC_FP_UNREGISTER: u32 = 1074020642;
pub const ATOMIK_IOC_BATCH: u32 = 1074807088;
pub const ATOMIK_IOC_GET_INFO: u32 = 2150121792;
pub const ATOMIK_IOC_GET_FEATURES: u32 = 2149073232;
pub const ATOMIK_IOC_OPEN_NAMED: u32 = 3227533649;
pub const ATOMIK_IOC_REMOVE_NAMED: u32 = 1078477138;
pub const ATOMIK_IOC_LIST_NAMED: u32 = 3235397971;
pub const ATOMIK_IOC_STAT_TABLE: u32 = 3231727956;
pub const ATOMIK_IOC_TRANSACT: u32 = 3223339349;
pub const ATOMIK_IOC_SNAPSHOT: u32 = 3223339350;
pub const ATOMIK_IOC_RESTORE: u32 = 1074807127;
pub const ATOMIK_IOC_CHANGES: u32 = 3223863640;
pub const ATOMIK_IOC_WAIT: u32 = 3224387929;
pub const ATOMIK_IOC_OPEN_WATCH: u32 = 1074807130;
pub const ATOMIK_IOC_OPEN_LANE: u32 = 1074807131;
pub const ATOMIK_IOC_OPEN_VIEW: u32 = 1074807133;
pub const ATOMIK_IOC_SYNC_LANE: u32 = 1074282844;
pub const ATOMIK_IOC_COOL_LANE: u32 = 1074282846;
pub const ATOMIK_IOC_READ_VIEW: u32 = 3222290783;
pub const ATOMIK_IOC_VIEW_CHANGED: u32 = 16736;
pub type __u8 = ::core::ffi::c_uchar;
pub type __u32 = ::core::ffi::c_uint;
pub type __u64 = ::core::ffi::c_ulonglong;
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_create_table_args {
    pub num_contexts: __u32,
    pub table_id: __u32,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_load_args {
    pub table_id: __u32,
    pub addr: __u32,
    pub initial_state: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_accum_args {
    pub table_id: __u32,
    pub addr: __u32,
    pub delta: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_read_args {
    pub table_id: __u32,
    pub addr: __u32,
    pub state: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_swap_args {
    pub table_id: __u32,
    pub addr: __u32,
    pub new_reference: __u64,
    pub old_state: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_batch_op {
    pub opcode: __u8,
    pub _pad: [__u8; 3usize],
    pub addr: __u32,
    pub value: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_batch_args {
    pub table_id: __u32,
    pub num_ops: __u32,
    pub ops_ptr: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_transact_args {
    pub table_id: __u32,
    pub num_ops: __u32,
    pub ops_ptr: __u64,
    pub flags: __u32,
    pub failed_op: __u32,
    pub found: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_fp_register_args {
    pub user_addr: __u64,
    pub length: __u64,
    pub fp_id: __u32,
    pub _pad: __u32,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_fp_check_args {
    pub fp_id: __u32,
    pub changed: __u32,
    pub delta: __u64,
    pub pages_checked: __u64,
    pub pages_changed: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_info {
    pub version: __u32,
    pub backend: __u32,
    pub hw_banks: __u32,
    pub fp_enabled: __u32,
    pub ops_total: __u64,
    pub fp_checks: __u64,
    pub fp_bytes_saved: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_features {
    pub module_version: __u32,
    pub quota_tables: __u32,
    pub quota_contexts: __u64,
    pub features: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_context {
    pub reference: __u64,
    pub accumulator: __u64,
}
#[repr(C)]
#[derive(Debug, Copy, Clone, PartialEq, Eq)]
pub struct atomik_open_named_args {
    pub name: [__u8; 64usize],
    pub flags: __u32,
    pub num_contexts: __u32,
    pub mode: __u32,
    pub uid: __u32,
    pub gid: __u32,
    pub table_id: __u32,
    pub contexts_ptr: __u64,
}
impl Default for atomik_open_named_args {
    fn default() -> Self {
        let mut s = ::core::mem::MaybeUninit::<Self>::uninit();
        unsafe {
            ::core::ptr::write_bytes(s.as_mut_ptr(), 0, 1);
            s.assume_init()
        }
    }
}
#[repr(C)]
#[derive(Debug, Copy, Clone, PartialEq, Eq)]
pub struct atomik_remove_named_args {
    pub name: [__u8; 64usize],
    pub instance: __u64,
}
impl Default for atomik_remove_named_args {
    fn default() -> Self {
        let mut s = ::core::mem::MaybeUninit::<Self>::uninit();
        unsafe {
            ::core::ptr::write_bytes(s.as_mut_ptr(), 0, 1);
            s.assume_init()
        }
    }
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_counts {
    pub loads: __u64,
    pub accums: __u64,
    pub reads: __u64,
    pub swaps: __u64,
}
#[repr(C)]
#[derive(Debug, Copy, Clone, PartialEq, Eq)]
pub struct atomik_table_info {
    pub name: [__u8; 64usize],
    pub instance: __u64,
    pub num_contexts: __u32,
    pub flags: __u32,
    pub mode: __u32,
    pub uid: __u32,
    pub gid: __u32,
    pub handles: __u32,
    pub shards: __u32,
    pub lanes: __u32,
    pub waiters: __u32,
    pub _pad: __u32,
    pub memory_bytes: __u64,
    pub counts: atomik_counts,
}
impl Default for atomik_table_info {
    fn default() -> Self {
        let mut s = ::core::mem::MaybeUninit::<Self>::uninit();
        unsafe {
            ::core::ptr::write_bytes(s.as_mut_ptr(), 0, 1);
            s.assume_init()
        }
    }
}
#[repr(C)]
#[derive(Debug, Copy, Clone, PartialEq, Eq)]
pub struct atomik_list_named_args {
    pub after: [__u8; 64usize],
    pub info: atomik_table_info,
}
impl Default for atomik_list_named_args {
    fn default() -> Self {
        let mut s = ::core::mem::MaybeUninit::<Self>::uninit();
        unsafe {
            ::core::ptr::write_bytes(s.as_mut_ptr(), 0, 1);
            s.assume_init()
        }
    }
}
#[repr(C)]
#[derive(Debug, Copy, Clone, PartialEq, Eq)]
pub struct atomik_stat_table_args {
    pub table_id: __u32,
    pub _pad: __u32,
    pub info: atomik_table_info,
}
impl Default for atomik_stat_table_args {
    fn default() -> Self {
        let mut s = ::core::mem::MaybeUninit::<Self>::uninit();
        unsafe {
            ::core::ptr::write_bytes(s.as_mut_ptr(), 0, 1);
            s.assume_init()
        }
    }
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_snapshot_args {
    pub table_id: __u32,
    pub flags: __u32,
    pub num_contexts: __u32,
    pub _pad: __u32,
    pub contexts_ptr: __u64,
    pub epoch: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_restore_args {
    pub table_id: __u32,
    pub num_contexts: __u32,
    pub contexts_ptr: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_change {
    pub addr: __u32,
    pub _pad: __u32,
    pub context: atomik_context,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_changes_args {
    pub table_id: __u32,
    pub capacity: __u32,
    pub since: __u64,
    pub changes_ptr: __u64,
    pub epoch: __u64,
    pub count: __u32,
    pub flags: __u32,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_wait_args {
    pub table_id: __u32,
    pub addr: __u32,
    pub value: __u64,
    pub mask: __u64,
    pub timeout_ns: __u64,
    pub state: __u64,
    pub flags: __u32,
    pub _pad: __u32,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_range_args {
    pub table_id: __u32,
    pub first: __u32,
    pub count: __u32,
    pub flags: __u32,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_lane_header {
    pub gate: __u64,
    pub _pad: [__u64; 15usize],
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_sync_lane_args {
    pub first: __u32,
    pub count: __u32,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_lane_hints {
    pub gate: __u64,
    pub frozen: __u64,
    pub hot: __u64,
    pub shift: __u64,
    pub unwatched: [__u64; 8usize],
    pub _pad: [__u64; 4usize],
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_cell {
    pub seq: __u64,
    pub rest: __u64,
}
#[repr(C)]
#[derive(Debug, Default, Copy, Clone, PartialEq, Eq)]
pub struct atomik_read_view_args {
    pub addr: __u32,
    pub flags: __u32,
    pub state: __u64,
}
