# Two fields and no banks. The history fills its ring exactly.
catalogue: { vertical: Compute, field: Test, object: Serial, version: 1.0.0 }
schema:
  delta_fields:
    level: { type: parameter_delta, width: 64, default_value: 5 }
    flags: { type: bitmask_delta, width: 16 }
  operations:
    accumulate: { enabled: true }
    rollback: { enabled: true, history_depth: 4 }
