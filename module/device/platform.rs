// SPDX-License-Identifier: GPL-2.0

//! The engine's surroundings in the kernel.

use super::{board::BoardPages, lane::LanePages, quota::Account, wait::Sleeper};
use crate::{engine, sys, sys::errno};
use kernel::{
    cpu::nr_cpu_ids,
    prelude::*,
    sync::{Arc, Mutex},
};

pub(super) struct Kernel;

impl engine::Platform for Kernel {
    type Array<T> = KVVec<T>;
    type Lock<T> = Pin<KBox<Mutex<T>>>;
    type PerCpu<T> = sys::PerCpu<T>;
    type Here = sys::Cpu;
    type Word = sys::Word;
    type Figure = sys::Word;
    type LaneMemory = LanePages;
    type BoardMemory = BoardPages;
    type Signal = Arc<Sleeper>;
    type Quota = Account;

    fn array<T>(len: usize, fill: impl FnMut() -> T) -> engine::Result<KVVec<T>> {
        sys::array(len, fill).map_err(|_| engine::Error::NoMemory)
    }

    fn cpus() -> usize {
        nr_cpu_ids() as usize
    }

    fn current_cpu() -> usize {
        sys::current_cpu()
    }

    fn random() -> u64 {
        sys::get_random_u64()
    }

    #[inline(always)]
    fn clamp(index: usize, len: usize) -> usize {
        sys::array_index_nospec(index, len)
    }

    #[inline(always)]
    fn element<T>(slice: &mut [T], index: usize) -> Option<&mut T> {
        sys::element(slice, index)
    }

    fn fence() {
        sys::smp_mb();
    }

    fn fence_owners(lanes: engine::Each<'_, LanePages>) {
        sys::membarrier(&|visit| lanes(&|lane| lane.for_each_owner(visit)));
    }
}

impl From<engine::Error> for Error {
    fn from(error: engine::Error) -> Self {
        match error {
            engine::Error::Invalid => EINVAL,
            engine::Error::NoMemory => ENOMEM,
            engine::Error::Replication => errno::eopnotsupp(),
            engine::Error::Unexpected { .. } => errno::ecanceled(),
            engine::Error::Stale => errno::estale(),
            engine::Error::Removed => errno::eidrm(),
            engine::Error::TooMany => errno::edquot(),
            engine::Error::Killed => EINTR,
        }
    }
}
