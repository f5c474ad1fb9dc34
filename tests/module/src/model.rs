//! What a table does when calls come one at a time. It shares no code with the engine.

use atomik_testkit::uapi::*;

pub fn state(context: &atomik_context) -> u64 {
    context.reference ^ context.accumulator
}

pub fn clean(reference: u64) -> atomik_context {
    atomik_context {
        reference,
        accumulator: 0,
    }
}

pub fn has_result(op: &atomik_batch_op) -> bool {
    matches!(
        op.opcode.into(),
        ATOMIK_OP_READ | ATOMIK_OP_SWAP | ATOMIK_OP_READ_ACCUM | ATOMIK_OP_EXCHANGE
    )
}

/// The EXPECT that cancelled a batch, and the state that it met.
pub type Cancelled = (u32, u64);

/// Applies valid operations, all or none, and returns them with their results.
pub fn run(
    contexts: &mut [atomik_context],
    ops: &[atomik_batch_op],
) -> Result<Vec<atomik_batch_op>, Cancelled> {
    let before: Vec<_> = ops.iter().map(|op| contexts[op.addr as usize]).collect();
    let mut done = ops.to_vec();
    for (index, op) in done.iter_mut().enumerate() {
        let context = &mut contexts[op.addr as usize];
        let now = state(context);
        match op.opcode.into() {
            ATOMIK_OP_LOAD => *context = clean(op.value),
            ATOMIK_OP_ACCUM => context.accumulator ^= op.value,
            ATOMIK_OP_READ => op.value = now,
            ATOMIK_OP_SWAP => (*context, op.value) = (clean(now), now),
            ATOMIK_OP_READ_ACCUM => op.value = context.accumulator,
            ATOMIK_OP_EXCHANGE => (*context, op.value) = (clean(op.value), now),
            ATOMIK_OP_SET_REFERENCE => context.reference = op.value,
            ATOMIK_OP_EXPECT if now == op.value => {}
            ATOMIK_OP_EXPECT => {
                for (op, &context) in ops.iter().zip(&before) {
                    contexts[op.addr as usize] = context;
                }
                return Err((index as u32, now));
            }
            other => panic!("opcode {other}"),
        }
    }
    Ok(done)
}

pub fn swap_all(contexts: &mut [atomik_context]) {
    for context in contexts {
        *context = clean(state(context));
    }
}

/// Whether `state` ends this wait.
pub fn ends(wait: &atomik_wait_args, state: u64) -> bool {
    (state & wait.mask == wait.value & wait.mask) != (wait.flags & ATOMIK_WAIT_DIFFERS != 0)
}
