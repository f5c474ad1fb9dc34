//! The conformance suite through a daemon that keeps the tables itself.

mod suite;

fn backend() -> atomik::Atomik {
    atomik::Atomik::connect(atomik_testkit::daemon::in_process()).unwrap()
}
