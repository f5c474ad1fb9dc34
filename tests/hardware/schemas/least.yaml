# One byte, one step of history, and no READ.
catalogue: { vertical: Compute, field: Test, object: Least, version: 1.0.0 }
schema:
  delta_fields:
    bits: { type: bitmask_delta, width: 8 }
  operations:
    accumulate: { enabled: true }
    reconstruct: { enabled: false }
    rollback: { enabled: true, history_depth: 1 }
