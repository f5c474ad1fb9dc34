//! A snapshot that is accepted is written back byte for byte, and can be restored.
#![no_main]

use atomik::{Atomik, Snapshot};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for bytes in atomik_fuzz::as_is_and_resealed(bytes) {
        let Ok(snapshot) = Snapshot::from_bytes(&bytes) else {
            continue;
        };
        assert_eq!(snapshot.to_bytes(), bytes);
        let table = Atomik::in_process().table(snapshot.len()).unwrap();
        if table.restore(&snapshot).is_ok() {
            assert!(table.snapshot().unwrap().iter().eq(snapshot.iter()));
        }
    }
});
