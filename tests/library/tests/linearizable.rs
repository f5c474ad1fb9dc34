//! Linearizability with no module. There is one test, since it forks.

mod histories;

use atomik::Atomik;
use histories::{check, Callers};

#[test]
fn in_process_and_from_processes_through_the_daemon() {
    let atomik = Atomik::in_process();
    check(|| atomik.clone(), Callers::Threads, 10_000);
    let socket = &atomik_testkit::daemon::in_process();
    check(
        || Atomik::connect(socket).unwrap(),
        Callers::Processes,
        20_000,
    );
    // The children share their parent's connection.
    let atomik = Atomik::connect(socket).unwrap();
    check(|| atomik.clone(), Callers::Processes, 5000);
}
