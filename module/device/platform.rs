// SPDX-License-Identifier: GPL-2.0

//! The engine's surroundings in the kernel.

use super::{lane::LanePages, wait::Sleeper};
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
    type LaneMemory = LanePages;
    type Signal = Arc<Sleeper>;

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
        sys::random()
    }

    #[inline(always)]
    fn clamp(index: usize, len: usize) -> usize {
        sys::clamp(index, len)
    }

    #[inline(always)]
    fn element<T>(slice: &mut [T], index: usize) -> Option<&mut T> {
        sys::element(slice, index)
    }

    fn fence() {
        sys::fence();
    }

    fn fence_everywhere() {
        sys::fence_everywhere();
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
        }
    }
}
