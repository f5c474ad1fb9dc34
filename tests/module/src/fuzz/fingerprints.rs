//! FP_REGISTER, FP_CHECK and FP_UNREGISTER.

use super::world::{free_id, Errors, World};
use crate::machine::Arena;
use atomik_testkit::{memory::PAGE, uapi::*};
use nix::errno::Errno;
use std::collections::BTreeMap;

pub(super) struct Fingerprints {
    memory: Arena,
    /// Each id's offset in `memory`, and its bytes at registration.
    pub ids: BTreeMap<u32, (usize, Vec<u8>)>,
}

impl Fingerprints {
    pub fn new() -> Self {
        Self {
            memory: Arena::new(3),
            ids: BTreeMap::new(),
        }
    }

    fn bytes(&self, offset: usize, len: usize) -> Vec<u8> {
        (offset..offset + len)
            .map(|at| self.memory.get(at))
            .collect()
    }

    fn answer(&self, fp_id: u32) -> atomik_fp_check_args {
        let (offset, then) = &self.ids[&fp_id];
        let (mut delta, mut pages) = (0, 0u32);
        for (at, (old, new)) in (*offset..).zip(then.iter().zip(self.bytes(*offset, then.len()))) {
            delta ^= u64::from(old ^ new) << (at % 8 * 8);
            pages |= u32::from(*old != new) << (at / PAGE);
        }
        atomik_fp_check_args {
            fp_id,
            changed: (pages != 0).into(),
            delta,
            pages_checked: ((offset + then.len()).div_ceil(PAGE) - offset / PAGE) as u64,
            pages_changed: pages.count_ones().into(),
        }
    }
}

impl World {
    /// Close to the edge of a page.
    fn offset(&mut self) -> usize {
        self.rng.usize(1..=3) * PAGE - self.rng.usize(1..40)
    }

    pub(super) fn register(&mut self) {
        let (offset, short) = (self.offset(), self.rng.u64(..60));
        let length = match self.one_in(10) {
            true => self.pick(&[4096, 4200, 1 << 30, (1 << 30) + 1, 1 << 32, u64::MAX]),
            false => short,
        };
        let (wild, writable) = (self.one_in(20), self.rng.bool());
        let memory = &self.fingerprints.memory;
        let inside = !wild && length <= (memory.size() - offset) as u64;
        let args = atomik_fp_register_args {
            user_addr: match wild {
                true => u64::MAX - self.rng.u64(..60),
                false => memory.address(offset, writable),
            },
            length,
            fp_id: self.rng.u32(..),
            _pad: self.rng.u32(..),
        };
        let id = free_id(&self.fingerprints.ids, ATOMIK_MAX_FINGERPRINTS);
        let errors = Errors::default()
            .invalid_unless((1..=ATOMIK_MAX_FP_LENGTH.into()).contains(&length))
            .or(
                args.user_addr.checked_add(length).is_none(),
                Errno::EOVERFLOW,
            )
            .or(!inside, Errno::EFAULT)
            .or(id.is_none(), Errno::ENOSPC);
        if let Some(reply) = self.call(ATOMIK_IOC_FP_REGISTER, args, true, errors).ok() {
            assert_eq!(Some(reply.fp_id), id);
            let bytes = self.fingerprints.bytes(offset, length as usize);
            self.fingerprints.ids.insert(reply.fp_id, (offset, bytes));
        }
    }

    fn fingerprint(&mut self) -> (u32, Errors) {
        let id = self.id(ATOMIK_MAX_FINGERPRINTS);
        let unknown = !self.fingerprints.ids.contains_key(&id);
        (id, Errors::default().or(unknown, Errno::ENOENT))
    }

    pub(super) fn check(&mut self) {
        let (offset, value) = (self.offset(), self.rng.u8(..2));
        self.fingerprints.memory.put(offset, &[value]);
        let (fp_id, errors) = self.fingerprint();
        let args = atomik_fp_check_args {
            fp_id,
            changed: self.rng.u32(..),
            delta: self.value(),
            pages_checked: self.value(),
            pages_changed: self.value(),
        };
        if let Some(reply) = self.call(ATOMIK_IOC_FP_CHECK, args, true, errors).ok() {
            assert_eq!(reply, self.fingerprints.answer(fp_id));
        }
    }

    pub(super) fn unregister(&mut self) {
        let (id, errors) = self.fingerprint();
        let reply = self.call(ATOMIK_IOC_FP_UNREGISTER, id, false, errors);
        if reply.result.is_ok() {
            self.fingerprints.ids.remove(&id);
        }
    }
}
