//! Memory that the kernel waits for without end: a mapped FUSE file whose server answers no read.

use atomik_testkit::{memory::Pages, unique_name};
use nix::{
    libc,
    mount::{mount, umount2, MntFlags, MsFlags},
    sys::mman::MapFlags,
};
use std::{
    fs::{self, File},
    io::{Read, Write},
    os::fd::AsRawFd,
    sync::mpsc::{channel, Receiver},
    thread,
};

// From `<linux/fuse.h>`.
const GETATTR: u32 = 3;
const OPEN: u32 = 14;
const READ: u32 = 15;
const INIT: u32 = 26;
const INTERRUPT: u32 = 36;

/// The file's size: enough that no two callers need share a page.
const SIZE: u32 = 1 << 24;

pub struct Stall {
    path: String,
    reads: Receiver<()>,
}

/// The reply to a request, in 32-bit words; `None` for ENOSYS.
fn answer(opcode: u32) -> Option<Vec<u32>> {
    let (len, fields): (_, &[_]) = match opcode {
        // Version 7.31, with no read-ahead.
        INIT => (16, &[(0, 7), (1, 31)]),
        // The inode, the size, the mode and the links.
        GETATTR => (26, &[(4, 1), (6, SIZE), (19, 0o100666), (20, 1)]),
        OPEN => (4, &[]),
        _ => return None,
    };
    let mut words = vec![0; len];
    fields.iter().for_each(|&(at, value)| words[at] = value);
    Some(words)
}

impl Default for Stall {
    fn default() -> Self {
        let path = format!("/tmp/{}", unique_name());
        File::create(&path).unwrap();
        let mut fuse = (File::options().read(true).write(true).open("/dev/fuse")).unwrap();
        let fd = fuse.as_raw_fd();
        let options = format!("fd={fd},rootmode=100000,user_id=0,group_id=0,allow_other");
        let flags = MsFlags::empty();
        mount(Some("stall"), &*path, Some("fuse"), flags, Some(&*options)).unwrap();
        let (stalled, reads) = channel();
        thread::spawn(move || {
            let mut request = vec![0; 1 << 14];
            while fuse.read(&mut request).is_ok() {
                let word = |at: usize| u32::from_ne_bytes(request[at..at + 4].try_into().unwrap());
                match word(4) {
                    READ => stalled.send(()).unwrap(),
                    INTERRUPT => {}
                    opcode => {
                        let body = answer(opcode);
                        let error = if body.is_some() { 0 } else { -libc::ENOSYS };
                        let body = body.unwrap_or_default();
                        let head = [16 + 4 * body.len() as u32, error as u32, word(8), word(12)];
                        let reply = head.iter().chain(&body).flat_map(|word| word.to_ne_bytes());
                        // The kernel refuses a reply to a request that takes none.
                        let _ = fuse.write(&reply.collect::<Vec<_>>());
                    }
                }
            }
        });
        Self { path, reads }
    }
}

impl Stall {
    pub fn map(&self) -> Pages {
        let file = File::open(&self.path).unwrap();
        let size = file.metadata().unwrap().len() as usize;
        Pages::of(file, size, MapFlags::MAP_PRIVATE, 0).unwrap()
    }

    /// How many more page faults have got stuck since the last call.
    pub fn newly_stuck(&self) -> usize {
        self.reads.try_iter().count()
    }
}

impl Drop for Stall {
    /// Fails each fault that is stuck.
    fn drop(&mut self) {
        umount2(&*self.path, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH).unwrap();
        fs::remove_file(&self.path).unwrap();
    }
}
