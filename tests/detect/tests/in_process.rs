//! Memory fingerprints and live digests in this process.

atomik_detect_tests::backend_tests!(atomik::Atomik::in_process());
