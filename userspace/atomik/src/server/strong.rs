//! Calls on a table under strong convergence. A write goes to the table, and its reply waits for
//! NATS. A read goes to the table's *mirror*, which holds what NATS has and nothing else.

use super::{host::errno, Held};
use crate::{backend::FailedGuard, engine::Op, uapi::*, Context, Error, Result, Table};
use nix::errno::Errno;
use std::sync::{atomic::AtomicBool, Arc};

/// A table is replicated in blocks of this many contexts, so that a whole block fits a message.
pub const BLOCK: u32 = 1 << 16;

/// Each call sleeps for a limited time.
pub trait Strong: Send + Sync {
    /// Returns the mirror, once it has all that NATS held. It is removed when it falls behind.
    /// Setting `given_up` and unparking the thread ends the sleep.
    fn caught_up(&self, given_up: &AtomicBool) -> Result<Arc<Held>>;

    /// Fails if a write should not be begun.
    fn ready(&self) -> Result<()>;

    /// Applies these ACCUMs with [`step`], and has them published as one write.
    fn write(&self, table: &Table, deltas: Vec<(u32, u64)>) -> Result<()>;

    /// Returns once NATS has all earlier writes.
    fn stored(&self) -> Result<()>;

    /// How many waits and watches the mirror has. This does not sleep.
    fn waiters(&self) -> u32;
}

/// Whether a batch writes, given each operation's address and whether that writes. Fails for one
/// that cannot take effect at one point of the stream.
pub fn is_write(mut steps: impl Iterator<Item = (u32, bool)>) -> Result<bool> {
    let Some((first, kind)) = steps.next() else {
        return Ok(false);
    };
    match steps.all(|(addr, writes)| writes == kind && (!kind || addr / BLOCK == first / BLOCK)) {
        true => Ok(kind),
        false => Err(Error::Strong),
    }
}

/// Applies ACCUMs past the shards, so that the table's epoch moves even if the next takes them back.
pub fn step(table: &Table, deltas: &[(u32, u64)]) -> Result<()> {
    let accum = |&(addr, delta): &_| Op::new(ATOMIK_OP_ACCUM, addr, delta);
    table.transact(&mut deltas.iter().map(accum).collect::<Vec<_>>())
}

/// Gives contexts of a mirror both their halves. Up to a block's worth change at one instant.
pub fn reflect(mirror: &Table, addresses: &[u32], context: impl Fn(u32) -> Context) -> Result<()> {
    addresses.chunks(BLOCK as usize).try_for_each(|chunk| {
        let halves = |&addr: &u32| {
            let context = context(addr);
            [
                Op::new(ATOMIK_OP_LOAD, addr, context.reference),
                Op::new(ATOMIK_OP_ACCUM, addr, context.accumulator),
            ]
        };
        mirror.transact(&mut chunk.iter().flat_map(halves).collect::<Vec<_>>())
    })
}

impl Held {
    /// `None` unless the table is strong.
    pub(super) fn mirror(&self) -> nix::Result<Option<Arc<Held>>> {
        let caught_up = |strong: &Arc<dyn Strong>| strong.caught_up(&AtomicBool::new(false));
        self.strong
            .as_ref()
            .map(caught_up)
            .transpose()
            .map_err(errno)
    }

    /// For a call on the mirror, which is also removed when it falls behind.
    pub(super) fn explain_removal(&self) -> Errno {
        match self.strong.is_some() && self.info().is_ok_and(|info| !info.removed) {
            true => Errno::EHOSTUNREACH,
            false => Errno::EIDRM,
        }
    }

    /// For what would bypass the daemon.
    pub(super) fn require_eventual(&self) -> nix::Result<()> {
        self.strong
            .as_ref()
            .map_or(Ok(()), |_| Err(errno(Error::Strong)))
    }

    pub(super) fn apply_in_order(&self, ops: &mut [Op]) -> nix::Result<Option<FailedGuard>> {
        let Some(strong) = &self.strong else {
            return self.handle.calls().transact(ops);
        };
        let reads = [ATOMIK_OP_READ, ATOMIK_OP_READ_ACCUM, ATOMIK_OP_EXPECT];
        let steps = ops
            .iter()
            .map(|op| (op.addr, !reads.contains(&op.opcode.into())));
        if is_write(steps).map_err(errno)? {
            if ops.iter().any(|op| u32::from(op.opcode) != ATOMIK_OP_ACCUM) {
                return Err(Errno::EOPNOTSUPP);
            }
            let deltas = ops.iter().map(|op| (op.addr, op.value)).collect();
            let written = strong.ready().and_then(|()| strong.write(self, deltas));
            return written
                .and_then(|()| strong.stored())
                .map(|()| None)
                .map_err(errno);
        }
        // The table checks the operations, and counts them.
        self.handle.calls().transact(&mut ops.to_vec())?;
        let mirror = strong.caught_up(&AtomicBool::new(false)).map_err(errno)?;
        mirror.handle.calls().transact(ops)
    }
}
