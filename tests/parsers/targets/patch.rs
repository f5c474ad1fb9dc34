//! A patch that is accepted is written back byte for byte, and its inverse undoes it.
#![no_main]

use atomik::{Atomik, Patch};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    for bytes in atomik_fuzz::as_is_and_resealed(bytes) {
        let Ok(patch) = Patch::from_bytes(&bytes) else {
            continue;
        };
        assert_eq!(patch.to_bytes(), bytes);
        assert_eq!(patch.inverse().inverse(), patch);
        assert_eq!(patch.squash(&patch.inverse()).unwrap().edits(), []);
        let table = Atomik::in_process().table(4).unwrap();
        if table.apply_patch(&patch).is_err() {
            assert!(table.snapshot().unwrap().iter().all(|c| c.state() == 0));
        }
    }
});
