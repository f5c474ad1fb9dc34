//! What atomik's tests and benchmarks share.

pub mod bench;
pub mod command;
pub mod daemon;
#[allow(unsafe_code)]
pub mod memory;
#[allow(unsafe_code)]
pub mod process;
#[allow(unsafe_code)]
pub mod raw;
#[allow(unsafe_code, clippy::undocumented_unsafe_blocks)]
#[path = "../../../../module/uapi/atomik.rs"]
pub mod uapi;

use std::{
    sync::atomic::{AtomicU32, Ordering::Relaxed},
    time::{Duration, Instant},
};

/// A table name that no other test uses.
pub fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("t{}-{}", std::process::id(), NEXT.fetch_add(1, Relaxed))
}

/// Polls until `done`. The limit only turns a hang into a failure.
#[track_caller]
pub fn eventually(mut done: impl FnMut() -> bool) {
    let start = Instant::now();
    while !done() {
        assert!(
            start.elapsed() < Duration::from_secs(120),
            "it never happened"
        );
        std::thread::sleep(Duration::from_millis(2));
    }
}
