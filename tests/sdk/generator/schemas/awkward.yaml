# Names that are keywords, that collide in another case or that are long, and text that is code.
catalogue:
  vertical: System
  field: None
  object: Error
  version: 2.0.0-rc.1
  author: "A \"B\" \\ C, <d@e>"
  license: "Ours; see */ the \"file\""
  description: "*/ \"\"\" ''' ` ${x} {{ y }} {% z %} «a, b» \e[31m \u202e \u2028 \0 😀 é\n
    ```\npanic!()\n```\n//go:build ignore\n# type: ignore\n@ts-nocheck /* ??/\n\\N \\"
schema:
  delta_fields:
    self: { type: delta_stream, width: 8 }
    class: { type: delta_stream, width: 16, default_value: 0xfffe }
    type: { type: delta_stream, width: 32 }
    default: { type: delta_stream, width: 64 }
    int: { type: delta_stream, width: 128, default_value: 0xfffffffffffffffffffffffffffffffb }
    func: { type: delta_stream, width: 256, default_value: 0xfffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa }
    fn: { type: delta_stream, width: 8 }
    mut: { type: delta_stream, width: 16 }
    struct: { type: delta_stream, width: 32 }
    return: { type: delta_stream, width: 64, default_value: 0xfffffffffffffff6 }
    import: { type: delta_stream, width: 128 }
    await: { type: delta_stream, width: 256 }
    new: { type: delta_stream, width: 8 }
    constructor: { type: delta_stream, width: 16, default_value: 0xfff2 }
    none: { type: delta_stream, width: 32 }
    null: { type: delta_stream, width: 64 }
    true: { type: delta_stream, width: 128 }
    value: { type: delta_stream, width: 256, default_value: 0xffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffee }
    delta: { type: delta_stream, width: 8 }
    steps: { type: delta_stream, width: 16 }
    field: { type: delta_stream, width: 32 }
    rollback: { type: delta_stream, width: 64, default_value: 0xffffffffffffffea }
    zero: { type: delta_stream, width: 128 }
    len: { type: delta_stream, width: 256 }
    all: { type: delta_stream, width: 8 }
    a_b: { type: delta_stream, width: 16, default_value: 0xffe6 }
    a__b: { type: delta_stream, width: 32 }
    a1: { type: delta_stream, width: 64 }
    a_1: { type: delta_stream, width: 128 }
    a: { type: delta_stream, width: 256, default_value: 0xffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffe2 }
    a_: { type: delta_stream, width: 8 }
    length_of_ax: { type: delta_stream, width: 16 }
    length_of_a_nam: { type: delta_stream, width: 32 }
    length_of_a_name_t: { type: delta_stream, width: 64, default_value: 0xffffffffffffffde }
    length_of_a_name_that: { type: delta_stream, width: 128 }
    length_of_a_name_that_go: { type: delta_stream, width: 256 }
    length_of_a_name_that_goesx: { type: delta_stream, width: 8 }
    length_of_a_name_that_goes_onx: { type: delta_stream, width: 16, default_value: 0xffda }
    length_of_a_name_that_goes_on_and: { type: delta_stream, width: 32 }
    length_of_a_name_that_goes_on_and_on: { type: delta_stream, width: 64 }
    length_of_a_name_that_goes_on_and_on_an: { type: delta_stream, width: 128 }
    length_of_a_name_that_goes_on_and_on_and_o: { type: delta_stream, width: 256, default_value: 0xffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffd6 }
    length_of_a_name_that_goes_on_and_on_and_on_a: { type: delta_stream, width: 8 }
    length_of_a_name_that_goes_on_and_on_and_on_agai: { type: delta_stream, width: 16 }
  operations:
    accumulate: { enabled: true }
    rollback: { enabled: true, history_depth: 65536 }
