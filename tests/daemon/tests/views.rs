//! Views through the socket: their end, and that a reader cannot write.

#![allow(unsafe_code)]

use atomik::{Atomik, Error};
use atomik_daemon_tests::daemon::Daemon;
use atomik_testkit::eventually;
use nix::{errno::Errno, libc, sys::signal::Signal};
use std::fs;

/// One test, since it looks at the whole process's mappings.
#[test]
fn a_view_cannot_write_outlasts_a_stopped_daemon_and_fails_with_a_dead_one() {
    for end in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut daemon = Daemon::in_process(&[]);
        let table = Atomik::connect(&daemon.socket).unwrap().table(1).unwrap();
        let view = table.view(..).unwrap();
        // The first read heats the context.
        assert_eq!(view.read(0).unwrap(), 0);

        let maps = fs::read_to_string("/proc/self/maps").unwrap();
        let boards = maps.lines().filter(|line| line.contains("atomik-board"));
        let make_writable = |line: &str| {
            let start = usize::from_str_radix(line.split('-').next().unwrap(), 16).unwrap();
            // SAFETY: More rights would harm nothing here.
            Errno::result(unsafe { libc::mprotect(start as _, 1, libc::PROT_WRITE) })
        };
        assert!(boards.map(make_writable).eq([Err(Errno::EACCES); 2]));

        let lane = table.lane(..).unwrap();
        lane.accum(0, 1).unwrap();
        daemon.server.signal(Signal::SIGSTOP);
        lane.accum(0, 2).unwrap();
        assert_eq!(view.read(0).unwrap(), 3);
        daemon.server.signal(Signal::SIGCONT);
        assert_eq!([(); 2].map(|()| view.changed().unwrap()), [true, false]);

        daemon.server.signal(end);
        daemon.server.wait();
        eventually(|| view.read(0).inspect(|&state| assert_eq!(state, 3)).is_err());
        assert!(matches!(view.read(0), Err(Error::Disconnected)));
        assert!(matches!(view.changed(), Err(Error::Disconnected)));
        eventually(|| matches!(lane.accum(0, 1), Err(Error::Disconnected)));
    }
}
