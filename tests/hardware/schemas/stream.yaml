# One field of 64 bits, with banks. This is the core that is placed and routed.
catalogue: { vertical: Compute, field: Test, object: Stream, version: 1.0.0 }
schema:
  delta_fields:
    word: { type: delta_stream, width: 64 }
  operations:
    accumulate: { enabled: true }
hardware:
  rtl_params: { DATA_WIDTH: 64, ENABLE_PARALLEL: true }
