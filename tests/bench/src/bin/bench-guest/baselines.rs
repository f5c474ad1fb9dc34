//! What the module is measured against.

use atomik_testkit::{bench::time, raw, uapi::*};
use nix::{errno::Errno, libc};
use std::{
    fs::File,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
    sync::atomic::AtomicU32,
};

/// The nanoseconds of an ioctl that `/dev/null` refuses.
pub fn null_ioctl(calls: u32) -> impl FnMut() -> f64 {
    let null = File::open("/dev/null").unwrap();
    let call = move || raw::ioctl(&null, ATOMIK_IOC_ACCUM, atomik_accum_args::default());
    move || time(calls, || assert!(call() == Err(Errno::ENOTTY)))
}

/// `op` is `FUTEX_WAIT` or `FUTEX_WAKE`, in the form that works across processes.
pub fn futex(word: &AtomicU32, op: i32, value: u32) {
    // SAFETY: The word is valid, and a null timeout means none.
    unsafe { libc::syscall(libc::SYS_futex, word.as_ptr(), op, value, 0usize) };
}

/// A BPF per-CPU array of 8-byte values.
pub struct BpfArray {
    map: OwnedFd,
    keys: Vec<u32>,
    values: Vec<u64>,
}

/// `attributes` is the start of a `union bpf_attr`.
fn bpf<T>(command: i32, attributes: &mut T) -> i32 {
    // SAFETY: Both callers pass the layout of their command, with valid pointers.
    let result =
        unsafe { libc::syscall(libc::SYS_bpf, command, &raw mut *attributes, size_of::<T>()) };
    Errno::result(result).expect("bpf") as i32
}

impl BpfArray {
    pub fn new(len: u32, cpus: usize) -> Self {
        const MAP_CREATE: i32 = 0;
        const PERCPU_ARRAY: u32 = 6;
        // The type, the sizes of a key and a value, and the length.
        let fd = bpf(MAP_CREATE, &mut [PERCPU_ARRAY, 4, 8, len]);
        // SAFETY: The descriptor is new.
        let map = unsafe { OwnedFd::from_raw_fd(fd) };
        Self {
            map,
            keys: (0..len).collect(),
            values: vec![1; len as usize * cpus],
        }
    }

    pub fn update_all(&self) {
        const MAP_UPDATE_BATCH: i32 = 26;
        let count_and_map = self.keys.len() as u64 | ((self.map.as_raw_fd() as u64) << 32);
        let (keys, values) = (self.keys.as_ptr() as u64, self.values.as_ptr() as u64);
        let mut attributes = [0, 0, keys, values, count_and_map, 0, 0];
        bpf(MAP_UPDATE_BATCH, &mut attributes);
        assert_eq!(
            attributes[4], count_and_map,
            "not every element was updated"
        );
    }
}
