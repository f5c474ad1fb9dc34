//! The channel that a lane or a view has to itself, and the thread that notices when it closes.

use super::{
    channel::Channel,
    plain::Plain,
    wire::{self, GONE, OF_MODULE},
};
use crate::backend::{
    board::{Board, Role},
    device::Descriptor,
};
use nix::{
    errno::Errno,
    libc::POLLRDHUP,
    poll::{poll, PollFd, PollFlags, PollTimeout},
    sys::signal::{SigSet, SigmaskHow},
    Result,
};
use std::{
    net::Shutdown,
    os::fd::{AsFd, OwnedFd},
    sync::{
        atomic::{AtomicBool, Ordering::SeqCst},
        Arc, Mutex,
    },
    thread::{self, JoinHandle},
};

struct Shared {
    channel: Channel,
    gone: AtomicBool,
}

pub(super) struct Link {
    shared: Arc<Shared>,
    /// Held during a call.
    turn: Mutex<()>,
    of_module: Option<Descriptor>,
    lookout: Option<JoinHandle<()>>,
}

impl Link {
    /// `flags` and `fd` are from the reply that opened the lane or the view.
    pub(super) fn new(channel: Channel, flags: u32, fd: OwnedFd) -> Self {
        let gone = AtomicBool::new(false);
        Self {
            shared: Arc::new(Shared { channel, gone }),
            turn: Mutex::new(()),
            of_module: (flags & OF_MODULE != 0).then_some(Descriptor(fd)),
            lookout: None,
        }
    }

    /// A dead daemon cannot change shared memory, so a thread of ours runs `detach` for it.
    pub(super) fn look_out(&mut self, detach: impl FnOnce() + Send + 'static) -> Result<()> {
        let shared = self.shared.clone();
        let watch = move || {
            let hangup = PollFlags::from_bits_retain(POLLRDHUP);
            let fds = &mut [PollFd::new(shared.channel.0.as_fd(), hangup)];
            while poll(fds, PollTimeout::NONE) == Err(Errno::EINTR) {}
            if !shared.gone.swap(true, SeqCst) {
                detach();
            }
        };
        // The program's signals are not for this thread.
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let builder = thread::Builder::new().name("atomik-lookout".into());
        let thread = builder.stack_size(128 << 10).spawn(watch);
        mask.thread_set_mask()?;
        self.lookout = Some(thread.map_err(|_| Errno::EAGAIN)?);
        Ok(())
    }

    /// The descriptor to call on, if the daemon has handed over one of the module's.
    pub(super) fn module(&self) -> Result<Option<&Descriptor>> {
        match self.shared.gone.load(SeqCst) {
            true => Err(GONE),
            false => Ok(self.of_module.as_ref()),
        }
    }

    pub(super) fn call<A: Plain>(&self, number: u32, args: &mut A) -> Result<()> {
        let _turn = self.turn.lock();
        self.shared.channel.call(number, args, &[])
    }

    /// Maps the table's board as far as `end`.
    pub(super) fn board(&self, end: u32, role: Role) -> Result<Board> {
        let _turn = self.turn.lock();
        let file = |mut part: u32| self.shared.channel.open(wire::BOARD, &mut part);
        let board = match self.module()? {
            Some(module) => Board::of_module(module.as_fd(), end, role)?,
            None => Board::of_files([file(0)?.as_fd(), file(1)?.as_fd()], end, role)?,
        };
        board.keep_from_children().map(|()| board)
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.shared.gone.store(true, SeqCst);
        // The reply shows that the table has taken in all that a lane held.
        let _ = self.call(wire::CLOSE, &mut ());
        let _ = self.shared.channel.0.shutdown(Shutdown::Both);
        let _ = self.lookout.take().map(JoinHandle::join);
    }
}
