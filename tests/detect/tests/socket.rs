//! Memory fingerprints and live digests through a daemon.

use atomik_testkit::daemon::socket;

atomik_detect_tests::backend_tests!(atomik::Atomik::connect(socket(&["--in-process"])).unwrap());
