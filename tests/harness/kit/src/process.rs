//! Children, CPUs and users.

use nix::{
    libc,
    sched::{sched_setaffinity, CpuSet},
    sys::{
        signal::{kill, Signal},
        wait::{waitpid, WaitPidFlag, WaitStatus},
    },
    unistd::{fork, setgid, setgroups, setuid, sysconf, ForkResult, Pid, SysconfVar},
};
use std::panic::{catch_unwind, AssertUnwindSafe};

/// The guest's `atomik` group.
pub const ATOMIK_GID: u32 = 900;

pub fn online_cpus() -> usize {
    sysconf(SysconfVar::_NPROCESSORS_ONLN).unwrap().unwrap() as usize
}

/// Moves this thread to one CPU, counting around if there are fewer.
pub fn pin(cpu: usize) {
    let mut set = CpuSet::new();
    set.set(cpu % online_cpus()).unwrap();
    sched_setaffinity(Pid::from_raw(0), &set).unwrap();
}

/// Gives up root for good. The user's own group has its number.
pub fn become_user(uid: u32, groups: &[u32]) {
    setgroups(&groups.iter().map(|&gid| gid.into()).collect::<Vec<_>>()).unwrap();
    setgid(uid.into()).unwrap();
    setuid(uid.into()).unwrap();
}

/// A forked process. It is killed if it is dropped.
pub struct Child(Option<Pid>);

impl Child {
    /// Runs `f` in a child. The guest runs one test at a time, so no other thread holds a lock.
    pub fn fork(f: impl FnOnce()) -> Self {
        // SAFETY: See above; and the child never returns into the test harness.
        match unsafe { fork() }.unwrap() {
            ForkResult::Parent { child } => Self(Some(child)),
            ForkResult::Child => {
                let failed = catch_unwind(AssertUnwindSafe(f)).is_err();
                // SAFETY: It ends the process.
                unsafe { libc::_exit(failed.into()) }
            }
        }
    }

    pub fn pid(&self) -> Pid {
        self.0.unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).unwrap();
    }

    /// Returns once it has stopped.
    pub fn stop(&self) {
        self.signal(Signal::SIGSTOP);
        let status = waitpid(self.pid(), Some(WaitPidFlag::WUNTRACED));
        assert_eq!(status, Ok(WaitStatus::Stopped(self.pid(), Signal::SIGSTOP)));
    }

    pub fn wait(mut self) -> WaitStatus {
        waitpid(self.0.take(), None).unwrap()
    }

    /// Waits, and panics if the child did.
    #[track_caller]
    pub fn join(self) {
        let pid = self.pid();
        assert_eq!(self.wait(), WaitStatus::Exited(pid, 0));
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        if let Some(pid) = self.0 {
            let _ = kill(pid, Signal::SIGKILL);
            let _ = waitpid(pid, None);
        }
    }
}

/// Runs `f` as a member of the `atomik` group and of `groups`, and panics if it does.
#[track_caller]
pub fn as_user(uid: u32, groups: &[u32], f: impl FnOnce()) {
    Child::fork(|| {
        become_user(uid, &[groups, &[ATOMIK_GID]].concat());
        f();
    })
    .join();
}
