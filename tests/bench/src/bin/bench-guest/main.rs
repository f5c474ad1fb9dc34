//! The module, beside baselines in the same guest.

#[allow(unsafe_code)]
mod baselines;
mod calls;
mod scaling;
mod waking;

fn main() {
    atomik_testkit::process::pin(0);
    match std::env::args().nth(1).as_deref() {
        Some("calls") => calls::run(),
        Some("waking") => waking::run(),
        Some("scaling") => scaling::run(),
        _ => panic!("name a benchmark: calls, waking or scaling"),
    }
}
