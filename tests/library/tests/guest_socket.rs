//! The conformance suite through a daemon on the module.

mod suite;

fn backend() -> atomik::Atomik {
    atomik::Atomik::connect(atomik_testkit::daemon::socket(&[])).unwrap()
}
