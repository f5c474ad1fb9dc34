catalogue:
  vertical: Edge
  field: Pump
  object: FlowMeter
  version: 1.0.0
  license: MIT
  description: What a pump's flow meter has seen.
schema:
  delta_fields:
    rate: { type: parameter_delta, width: 32, default_value: 100 }
    alarms: { type: bitmask_delta, width: 8 }
    pulses: { type: delta_stream, width: 64 }
    serial: { type: parameter_delta, width: 128 }
    samples: { type: delta_stream, width: 256 }
  operations:
    accumulate: { enabled: true }
    rollback: { enabled: true, history_depth: 16 }
