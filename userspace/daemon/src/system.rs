//! What the system allows this process, and the few calls that need `unsafe`.

use atomik::Watch;
use nix::{
    errno::Errno,
    libc,
    sys::{
        resource::{getrlimit, setrlimit, Resource},
        sysinfo::sysinfo,
    },
};
use std::{
    env, fs, io,
    os::{
        fd::AsRawFd,
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    path::Path,
};
use tokio::io::{unix::AsyncFd, Interest};

/// The least of the machine's memory and of the limits on this process and its cgroups.
pub fn memory() -> u64 {
    let machine = sysinfo().map(|info| info.ram_total()).ok();
    let soft = |resource| getrlimit(resource).map(|(soft, _)| soft as _).ok();
    let mut limits = vec![
        machine,
        soft(Resource::RLIMIT_AS),
        soft(Resource::RLIMIT_DATA),
    ];
    let cgroups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    for line in cgroups.lines() {
        let (root, file, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", path] => ("/sys/fs/cgroup", "memory.max", path),
            [_, "memory", path] => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", path),
            _ => continue,
        };
        for group in Path::new(path.trim_start_matches('/')).ancestors() {
            let limit = fs::read_to_string(Path::new(root).join(group).join(file));
            limits.push(limit.ok().and_then(|text| text.trim().parse().ok()));
        }
    }
    limits.into_iter().flatten().min().unwrap_or(u64::MAX)
}

/// Raises the limit on descriptors as far as it goes, and returns it.
pub fn descriptors() -> usize {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let raised = soft < hard && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok();
    usize::try_from(if raised { hard } else { soft }).unwrap_or(usize::MAX)
}

/// Left alone, glibc sets 64 MiB of addresses aside for each of the first threads, and keeps large
/// blocks that were freed. Either would use up a limit that the budget knows nothing of.
pub fn make_malloc_frugal() {
    #[cfg(target_env = "gnu")]
    // SAFETY: These only set numbers in the allocator, under its own lock.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 1 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 2 << 20);
    }
}

/// Whether this process has CAP_CHOWN, CAP_DAC_OVERRIDE and CAP_FOWNER.
pub fn may_act_for_others() -> bool {
    const NEEDED: u64 = 0b1011;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask & NEEDED == NEEDED)
}

/// The supplementary groups that a socket's peer had when it connected.
pub fn peer_groups(socket: &impl AsRawFd) -> nix::Result<Vec<u32>> {
    let mut groups = Vec::<u32>::new();
    loop {
        let mut len = size_of_val(&*groups) as libc::socklen_t;
        let (fd, room) = (socket.as_raw_fd(), groups.as_mut_ptr().cast());
        // SAFETY: The kernel writes at most `len` bytes, which `groups` has.
        let result =
            unsafe { libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_PEERGROUPS, room, &mut len) };
        let result = Errno::result(result);
        groups.resize(len as usize / size_of::<u32>(), 0);
        if result != Err(Errno::ERANGE) {
            return result.map(|_| groups);
        }
    }
}

pub fn register(watch: Watch) -> io::Result<AsyncFd<Watch>> {
    // SAFETY: A `Watch` owns one descriptor, and keeps it open for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(watch, Interest::READABLE) }?)
}

/// Tells systemd, if it listens, that the tables are back and the socket is open.
pub fn announce_ready() {
    let Some(name) = env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name),
        None => SocketAddr::from_pathname(&name),
    };
    let _ = address.and_then(|to| UnixDatagram::unbound()?.send_to_addr(b"READY=1", &to));
}
