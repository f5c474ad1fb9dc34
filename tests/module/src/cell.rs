//! Where an unprivileged member of the group is kept: a 64 MiB cgroup and a user namespace.

use atomik_testkit::{
    process::{become_user, Child, ATOMIK_GID},
    unique_name,
};
use nix::{
    sched::{unshare, CloneFlags},
    sys::{
        mman::{mlockall, MlockAllFlags},
        prctl,
        resource::{setrlimit, Resource},
    },
    unistd::getuid,
};
use std::{
    fs::{self, File},
    io::Write,
};

pub const LIMIT: u64 = 64 << 20;
pub const INMATE: u32 = 7200;

pub struct Cell {
    folder: String,
    /// Opened by root, so that whoever has it may join.
    door: File,
}

impl Default for Cell {
    fn default() -> Self {
        fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory").unwrap();
        let folder = format!("/sys/fs/cgroup/{}", unique_name());
        fs::create_dir(&folder).unwrap();
        fs::write(format!("{folder}/memory.max"), LIMIT.to_string()).unwrap();
        let door = File::create(format!("{folder}/cgroup.procs")).unwrap();
        Self { folder, door }
    }
}

impl Cell {
    /// Moves this process in, and into a new user namespace in which it is `uid`.
    pub fn enter_as(&self, uid: u32) {
        (&self.door).write_all(b"0").unwrap();
        let outside = getuid();
        unshare(CloneFlags::CLONE_NEWUSER).unwrap();
        prctl::set_dumpable(true).unwrap();
        fs::write("/proc/self/setgroups", "deny").unwrap();
        for map in ["/proc/self/uid_map", "/proc/self/gid_map"] {
            fs::write(map, format!("{uid} {outside} 1")).unwrap();
        }
    }

    /// Runs `f` in a child that is [`INMATE`] outside, and root with every capability inside.
    pub fn start(&self, f: impl FnOnce()) -> Child {
        Child::fork(|| self.confine(f))
    }

    /// As [`Cell::start`], for a child that fills the cgroup: a page fault would then kill it.
    pub fn start_resident(&self, f: impl FnOnce()) -> Child {
        Child::fork(|| {
            mlockall(MlockAllFlags::MCL_CURRENT).unwrap();
            self.confine(f);
        })
    }

    fn confine(&self, f: impl FnOnce()) {
        setrlimit(Resource::RLIMIT_NOFILE, 1 << 16, 1 << 16).unwrap();
        become_user(INMATE, &[ATOMIK_GID]);
        self.enter_as(0);
        f();
    }
}

impl Drop for Cell {
    fn drop(&mut self) {
        crate::calls::remove_all(|info| info.uid == INMATE);
        let _ = fs::remove_dir(&self.folder);
    }
}
