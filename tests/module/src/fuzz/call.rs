//! Putting arguments into good and bad memory, making a call, and judging how it ended.

use super::world::{Errors, World};
use crate::machine::{ioctl32, Arena};
use atomik_testkit::raw::ioctl_at;
use nix::errno::Errno;
use std::{fmt::Debug, os::fd::AsFd};

/// Where something was put.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub address: u64,
    offset: usize,
    readable: bool,
    writable: bool,
}

impl Place {
    /// At any alignment; and now and then read-only, cut off by a guard page, or nowhere.
    fn choose<T: Copy>(rng: &mut fastrand::Rng, arena: &mut Arena, values: &[T]) -> Self {
        let (size, kind) = (size_of_val(values), rng.u32(..100));
        let offset = match kind {
            0 if size > 0 => arena.size() - rng.usize(..size),
            1..=9 => arena.size() - size,
            _ => rng.usize(..64),
        };
        arena.put(offset, values);
        // Unmapped, not canonical, the kernel's, and about to wrap; so are their low halves.
        let nowhere = [8, 1 << 63, 0xFFFF_FFFF_8100_0000, u64::MAX - 3];
        let address = match kind {
            10 => nowhere[rng.usize(..nowhere.len())],
            _ => arena.address(offset, !matches!(kind, 11 | 12)),
        };
        Self {
            address,
            offset,
            readable: !matches!(kind, 0 | 10),
            writable: !matches!(kind, 0 | 10..=12),
        }
    }

    pub fn faults(self, written: bool) -> bool {
        !self.readable || (written && !self.writable)
    }
}

/// How a call ended, and its argument as the kernel left it.
pub(super) struct Reply<T> {
    pub result: nix::Result<i32>,
    pub args: T,
}

impl<T> Reply<T> {
    pub fn ok(self) -> Option<T> {
        self.result.ok().map(|_| self.args)
    }
}

impl World {
    pub fn place<T: Copy>(&mut self, values: &[T]) -> Place {
        Place::choose(&mut self.rng, &mut self.data, values)
    }

    pub fn fetch<T: Copy>(&self, place: Place, count: usize) -> Vec<T> {
        let get = |index| self.data.get(place.offset + index * size_of::<T>());
        (0..count).map(get).collect()
    }

    /// An ioctl on the device whose argument is `written` to, or is not.
    #[track_caller]
    pub fn call<T: Copy + Debug>(
        &mut self,
        number: u32,
        args: T,
        written: bool,
        errors: Errors,
    ) -> Reply<T> {
        let device = self.device.clone();
        self.call_on(&*device, (number, args, written), errors, &[])
    }

    /// The call must fail with one of `errors`, if any; and may fail with one of `chance`.
    #[track_caller]
    pub fn call_on<T: Copy + Debug>(
        &mut self,
        fd: impl AsFd,
        (number, args, written): (u32, T, bool),
        errors: Errors,
        chance: &[Errno],
    ) -> Reply<T> {
        let place = Place::choose(&mut self.rng, &mut self.arguments, &[args]);
        let errors = errors.or(place.faults(written), Errno::EFAULT);
        let narrow = self.one_in(8);
        let result = match narrow {
            true => ioctl32(fd, number, place.address | (self.rng.u64(..) << 32)),
            false => ioctl_at(fd, number, place.address),
        };
        self.tally.calls += 1;
        self.tally.refused += u64::from(result.is_err());
        let right = match result {
            Ok(_) => errors.is_empty(),
            Err(errno) => errors.has(errno) || chance.contains(&errno),
        };
        assert!(
            right,
            "worker {}, call {}: ioctl {number:#x} (32-bit: {narrow}) on {args:x?} at {place:x?} \
             gave {result:?}, and the errors that apply are {:?}",
            self.index,
            self.tally.calls,
            errors.list()
        );
        let args = match place.readable {
            true => self.arguments.get(place.offset),
            false => args,
        };
        Reply { result, args }
    }
}
