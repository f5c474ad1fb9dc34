//! The conformance suite through a daemon on the module.

mod suite;

fn backend() -> atomik::Atomik {
    // In an emulator, a reply from another CPU takes many times as long.
    atomik_testkit::process::pin(0);
    atomik::Atomik::connect(atomik_testkit::daemon::on_the_module()).unwrap()
}
