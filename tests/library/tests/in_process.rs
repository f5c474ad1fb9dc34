//! The conformance suite on the in-process backend.

mod suite;

fn backend() -> atomik::Atomik {
    atomik::Atomik::in_process()
}
