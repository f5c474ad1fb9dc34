//! Views of the in-process backend, and the board that it keeps for them.

use super::table::{Opening, USER};
use crate::{
    backend::{
        self,
        board::{Board, Role},
    },
    engine::{Place, Span, Ticket},
};
use nix::{
    errno::Errno,
    fcntl::{fcntl, open, FcntlArg, OFlag, SealFlag},
    sys::{
        memfd::{memfd_create, MFdFlags},
        stat::{fchmod, Mode},
    },
    unistd::ftruncate,
    Result,
};
use std::{
    any::Any,
    os::fd::{AsFd, AsRawFd, OwnedFd},
    sync::Arc,
};

/// What the board's memory counts against, for as long as the table lasts.
pub(crate) type Payment = Arc<dyn Any + Send + Sync>;

/// A table's board, from its first view on.
pub(super) struct Home {
    pub(super) board: Board,
    /// If other processes may map it.
    shared: Option<([OwnedFd; 2], Payment)>,
}

impl Home {
    pub(super) fn private(contexts: u32) -> Result<Self> {
        let (board, shared) = (Board::private(contexts)?, None);
        Ok(Self { board, shared })
    }

    pub(super) fn shared(contexts: u32, payment: Payment) -> Result<Self> {
        let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
        let [cells, commons] = Place::sizes(contexts).map(|size| -> Result<OwnedFd> {
            let file = memfd_create("atomik-board", flags)?;
            ftruncate(&file, size as _)?;
            // Or whoever has a descriptor for reading could open it again for writing.
            fchmod(&file, Mode::S_IRUSR).map(|()| file)
        });
        let files = [cells?, commons?];
        let board = Board::of_files(files.each_ref().map(AsFd::as_fd), contexts, Role::Engine)?;
        let fixed = SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SEAL;
        for (file, seals) in files
            .iter()
            .zip([fixed | SealFlag::F_SEAL_FUTURE_WRITE, fixed])
        {
            fcntl(file, FcntlArg::F_ADD_SEALS(seals))?;
        }
        let shared = Some((files, payment));
        Ok(Self { board, shared })
    }
}

/// Gives another process the files of a table's board.
pub(crate) struct BoardFiles(pub(super) Arc<Opening>, pub(super) Role);

impl BoardFiles {
    pub(crate) fn get(&self, part: u32) -> Result<OwnedFd> {
        let shared = self.0.home().get().and_then(|home| home.shared.as_ref());
        let (files, _) = shared.ok_or(Errno::EOPNOTSUPP)?;
        let file = files.get(part as usize).ok_or(Errno::EINVAL)?;
        if self.1 == Role::Lane || part == 0 {
            return file.try_clone().map_err(|_| Errno::EMFILE);
        }
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        open(&*path, OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty())
    }
}

pub(super) struct View {
    opening: Arc<Opening>,
    ticket: Ticket,
    span: Span,
}

impl View {
    /// `new_home` makes the board, if this is the table's first view.
    pub(super) fn open(
        opening: Arc<Opening>,
        span: Span,
        new_home: impl FnOnce(u32) -> Result<Home>,
    ) -> Result<(Board, Box<dyn backend::View>)> {
        let (engine, home) = (opening.engine(), opening.home());
        if home.get().is_none() {
            let _ = home.set(new_home(engine.outline().num_contexts)?);
        }
        let board = home.get().ok_or(Errno::ENOMEM)?.board.clone();
        let ticket = engine.open_view(span, USER, board.clone(), None)?;
        let view = Self {
            opening,
            ticket,
            span,
        };
        Ok((board, Box::new(view)))
    }
}

impl backend::View for View {
    fn read(&self, addr: u32, heat: bool) -> Result<u64> {
        if !self.span.contains(addr) {
            return Err(Errno::EINVAL);
        }
        Ok(self.opening.engine().read_view(addr, heat)?)
    }

    fn changed(&self) -> Result<bool> {
        Ok(self.opening.engine().rearm(self.ticket)?)
    }
}

impl Drop for View {
    fn drop(&mut self) {
        self.opening.engine().cancel(self.ticket);
    }
}
