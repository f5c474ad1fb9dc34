// SPDX-License-Identifier: MIT

// The claim that sby proves: from the first reset on, and for all inputs, a field with banks has the
// outputs of one accumulator that takes every delta, LATENCY cycles later.
module one_accumulator #(
    parameter WIDTH = 64, BANKS = 4
) (
    input wire clk, rst_n, load_en, accumulate_en, read_en, swap_en,
    input wire [WIDTH-1:0] data_in,
    input wire [BANKS-1:0] bank_en,
    input wire [BANKS*WIDTH-1:0] bank_data
);
    localparam LATENCY = 5 + ($clog2(BANKS) + 1) / 2, MERGE = LATENCY - 3;
    localparam [WIDTH-1:0] DEFAULT = 'h5a;

    wire [WIDTH-1:0] data_out;
    wire data_valid, accumulator_zero;
    atomik_compute_test_stream_field #(.WIDTH(WIDTH), .BANKS(BANKS), .DEFAULT(DEFAULT)) core (
        .selected(1'b1), .*
    );

    // The one accumulator.
    reg [WIDTH-1:0] reference, accumulator, result, deltas;
    reg valid;
    always_comb begin
        deltas = accumulate_en && !load_en ? data_in : 0;
        for (int b = 0; b < BANKS; b++) deltas ^= bank_en[b] ? bank_data[b*WIDTH+:WIDTH] : 0;
    end
    always @(posedge clk) begin
        valid <= read_en || swap_en;
        if (read_en || swap_en) result <= reference ^ accumulator;
        if (load_en) reference <= data_in;
        else if (swap_en) reference <= reference ^ accumulator;
        accumulator <= (load_en || swap_en ? 0 : accumulator) ^ deltas;
        if (!rst_n) {reference, accumulator, result, valid} <= {DEFAULT, {2 * WIDTH + 1{1'b0}}};
    end

    // Bit n is set from n + 1 cycles after the first reset.
    reg [LATENCY-1:0] started = 0;
    always @(posedge clk) started <= {started[LATENCY-2:0], started[0] || !rst_n};

    always @(posedge clk)
        if (started[LATENCY-1])
            assert ({data_out, data_valid, accumulator_zero} ==
                    $past({result, valid, accumulator == 0}, LATENCY - 1));

    // For the induction, the same of what the core holds. Yosys joins these to its wires.
    /* verilator lint_off UNDRIVEN */
    (* hierconn *) wire [WIDTH-1:0] \core.reference , \core.accumulator , \core.result ;
    /* verilator lint_on UNDRIVEN */
    always @(posedge clk)
        if (started[MERGE])
            assert ({\core.reference , \core.accumulator , \core.result } ==
                    $past({reference, accumulator, result}, MERGE));
endmodule
