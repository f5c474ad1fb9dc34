//! What a client must see when its daemon is killed, with or without the module behind it.

use crate::daemon::Daemon;
use atomik::{Error, NewTable, Until};
use atomik_testkit::eventually;
use std::{thread, time::Duration};

/// Creates the table `name`, whose context 1 ends as 1 if it outlives the daemon.
pub fn everything_fails(mut daemon: Daemon, name: &str) {
    let (atomik, patience) = (daemon.connect(), Some(Duration::from_secs(120)));
    let table = atomik.create(name, &NewTable::new(4)).unwrap();
    let (lane, watch) = (table.lane(..).unwrap(), table.watch(3..).unwrap());
    lane.accum(1, 1).unwrap();
    thread::scope(|scope| {
        let waiter = scope.spawn(|| table.wait(2, Until::equals(1), patience));
        let watcher = scope.spawn(|| watch.wait(patience));
        eventually(|| table.info().unwrap().waiters == 2);
        daemon.server.kill();
        assert!(matches!(waiter.join().unwrap(), Err(Error::Disconnected)));
        assert!(matches!(watcher.join().unwrap(), Err(Error::Disconnected)));
    });
    eventually(|| lane.accum(0, 1).is_err());
    for result in [
        lane.accum(1, 2),
        lane.accum_slice(0, &[4; 4]),
        table.accum(1, 8),
        table.lane(..).map(drop),
        atomik.list().map(drop),
    ] {
        assert!(matches!(result, Err(Error::Disconnected)), "{result:?}");
    }
}
