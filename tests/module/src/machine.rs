//! What takes `unsafe`: memory for arguments, 32-bit system calls, signals and descriptors.

use atomik_testkit::memory::{Pages, PAGE};
use nix::{
    errno::Errno,
    libc,
    sys::{
        memfd::{memfd_create, MFdFlags},
        mman::{MapFlags, ProtFlags},
        signal::{sigaction, SaFlags, SigAction, SigHandler, SigSet, Signal},
        socket::{recvmsg, ControlMessageOwned, MsgFlags},
    },
    unistd::ftruncate,
    Result,
};
use std::{
    arch::asm,
    io::IoSliceMut,
    os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd, RawFd},
    ptr,
};

/// Memory below 2 GiB, mapped twice: writable and read-only. A guard page follows each.
pub struct Arena {
    writable: Pages,
    read_only: Pages,
    len: usize,
}

impl Arena {
    pub fn new(pages: usize) -> Self {
        let file = memfd_create("arena", MFdFlags::MFD_CLOEXEC).unwrap();
        ftruncate(&file, (pages * PAGE) as _).unwrap();
        let flags = MapFlags::MAP_SHARED | MapFlags::MAP_32BIT | MapFlags::MAP_POPULATE;
        let [writable, mut read_only] = [(); 2].map(|()| {
            let mut view = Pages::of(&file, (pages + 1) * PAGE, flags, 0).unwrap();
            view.protect(pages, ProtFlags::PROT_NONE);
            view
        });
        (0..pages).for_each(|page| read_only.protect(page, ProtFlags::PROT_READ));
        Self {
            writable,
            read_only,
            len: pages * PAGE,
        }
    }

    pub fn size(&self) -> usize {
        self.len
    }

    pub fn address(&self, offset: usize, writable: bool) -> u64 {
        let view = if writable {
            &self.writable
        } else {
            &self.read_only
        };
        view.address() + offset as u64
    }

    /// Stores as much of `values` as fits.
    pub fn put<T: Copy>(&mut self, offset: usize, values: &[T]) {
        let len = size_of_val(values).min(self.len - offset);
        let to = self.address(offset, true) as *mut u8;
        // SAFETY: That much is mapped there, and nothing borrows it.
        unsafe { ptr::copy_nonoverlapping(values.as_ptr().cast(), to, len) };
    }

    /// `T` is one of the header's structures, for which any bytes are valid.
    pub fn get<T: Copy>(&self, offset: usize) -> T {
        assert!(offset + size_of::<T>() <= self.len);
        // SAFETY: It is within the mapping.
        unsafe { (self.address(offset, true) as *const T).read_unaligned() }
    }
}

/// An ioctl through i386's entry, as a 32-bit program makes it. Only the low half of `address`
/// counts, and the caller answers for what the kernel writes there.
pub fn ioctl32(file: impl AsFd, number: u32, address: u64) -> Result<i32> {
    const IOCTL: i32 = 54;
    let result: i32;
    // SAFETY: See above. LLVM keeps `rbx` for itself, so it is swapped in and out.
    unsafe {
        asm!("xchg {fd}, rbx", "int 0x80", "xchg {fd}, rbx",
            fd = inout(reg) i64::from(file.as_fd().as_raw_fd()) => _,
            inout("eax") IOCTL => result, in("ecx") number, in("rdx") address,
            out("r8") _, out("r9") _, out("r10") _, out("r11") _, options(nostack));
    }
    match result {
        0.. => Ok(result),
        _ => Err(Errno::from_raw(-result)),
    }
}

/// Makes `signal` interrupt system calls, and do nothing else.
pub fn interrupt_on(signal: Signal) {
    extern "C" fn nothing(_: libc::c_int) {}
    let handler = SigHandler::Handler(nothing);
    let action = SigAction::new(handler, SaFlags::empty(), SigSet::empty());
    // SAFETY: The handler does nothing.
    unsafe { sigaction(signal, &action) }.unwrap();
}

/// Takes over a descriptor that a call has just returned.
pub fn adopt(fd: RawFd) -> OwnedFd {
    // SAFETY: Nothing else owns a new descriptor.
    unsafe { OwnedFd::from_raw_fd(fd) }
}

/// The descriptors in the next message on `socket`.
pub fn receive<const N: usize>(socket: impl AsFd) -> [OwnedFd; N] {
    let (mut byte, mut space) = ([0], nix::cmsg_space!([RawFd; N]));
    let mut data = [IoSliceMut::new(&mut byte)];
    let socket = socket.as_fd().as_raw_fd();
    let message = recvmsg::<()>(socket, &mut data, Some(&mut space), MsgFlags::empty()).unwrap();
    match message.cmsgs().unwrap().next() {
        Some(ControlMessageOwned::ScmRights(fds)) => <[_; N]>::try_from(fds).unwrap().map(adopt),
        other => panic!("no descriptors: {other:?}"),
    }
}

/// Closes a file that another thread may be using. Its number stays valid, for `/dev/null`.
pub fn close_but_keep_number(file: impl AsFd) {
    let null = std::fs::File::open("/dev/null").unwrap();
    // SAFETY: The number stays open, so its owner can still close it.
    Errno::result(unsafe { libc::dup2(null.as_raw_fd(), file.as_fd().as_raw_fd()) }).unwrap();
}

/// Reads a word to any address. The caller answers for what the kernel writes there.
pub fn read_at(file: impl AsFd, address: u64) -> Result<isize> {
    // SAFETY: See above.
    Errno::result(unsafe { libc::read(file.as_fd().as_raw_fd(), address as *mut _, 8) })
}

pub enum Priority {
    Idle,
    Highest,
}

/// Among ordinary tasks: one at `Idle` gets next to no time beside one at `Highest`.
pub fn set_priority(priority: Priority) {
    let param = libc::sched_param { sched_priority: 0 };
    // SAFETY: Both only change how this thread is scheduled.
    Errno::result(unsafe {
        match priority {
            Priority::Idle => libc::sched_setscheduler(0, libc::SCHED_IDLE, &param),
            Priority::Highest => libc::setpriority(libc::PRIO_PROCESS, 0, -20),
        }
    })
    .unwrap();
}
