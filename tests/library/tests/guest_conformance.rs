//! The conformance suite on the module.

mod suite;

fn backend() -> atomik::Atomik {
    atomik::Atomik::open().unwrap()
}
