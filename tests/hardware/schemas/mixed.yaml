# Every width, with banks and a short history.
catalogue:
  vertical: Compute
  field: Test
  object: Mixed
  version: 1.0.0
  description: "Text that must stay a comment: */ `define X \\\n verilator lint_off\nendmodule"
schema:
  delta_fields:
    wire: { type: parameter_delta, width: 32, default_value: 100 }
    clk: { type: bitmask_delta, width: 8 }
    module: { type: delta_stream, width: 64, default_value: 18446744073709551615 }
    b: { type: parameter_delta, width: 128, default_value: 18446744073709551618 }
    field: { type: delta_stream, width: 256 }
    zero: { type: delta_stream, width: 16, default_value: 7 }
  operations:
    accumulate: { enabled: true }
    rollback: { enabled: true, history_depth: 5 }
hardware:
  rtl_params: { ENABLE_PARALLEL: true }
