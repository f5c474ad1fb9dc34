//! Memory fingerprints and live digests through a daemon.

use atomik_testkit::daemon;

atomik_detect_tests::backend_tests!(atomik::Atomik::connect(daemon::in_process()).unwrap());
