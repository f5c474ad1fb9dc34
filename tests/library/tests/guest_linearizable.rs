//! Linearizability from separate processes on the module, with and without a daemon between.

mod histories;

use atomik::Atomik;
use histories::{check, Callers};

#[test]
fn on_the_device() {
    check(|| Atomik::open().unwrap(), Callers::Processes, 1000);
}

#[test]
fn through_a_daemon_on_the_module() {
    let socket = &atomik_testkit::daemon::on_the_module();
    check(
        || Atomik::connect(socket).unwrap(),
        Callers::Processes,
        1000,
    );
}
