# The longest history, which must become block RAM.
catalogue: { vertical: Compute, field: Test, object: Deep, version: 1.0.0 }
schema:
  delta_fields:
    bits: { type: bitmask_delta, width: 8 }
  operations:
    accumulate: { enabled: true }
    rollback: { enabled: true, history_depth: 65536 }
