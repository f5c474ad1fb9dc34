// SPDX-License-Identifier: MIT

// Gives the core the cycles in the file +traffic, and checks every output LATENCY cycles later.
module core_bench #(
    parameter DATA_WIDTH = 64, SELECT_BITS = 1, BANKS = 1, LATENCY = 1
);
    reg clk = 0;
    reg [5:0] command;
    reg [DATA_WIDTH-1:0] data_in;
    /* verilator lint_off UNUSEDSIGNAL */
    reg [SELECT_BITS-1:0] field_sel;
    reg [BANKS-1:0] bank_en;
    reg [BANKS*SELECT_BITS-1:0] bank_field;
    reg [BANKS*DATA_WIDTH-1:0] bank_data;
    /* verilator lint_on UNUSEDSIGNAL */
    wire [DATA_WIDTH+1:0] outputs;

    `SYMBOL
`ifdef PARALLEL
    #(.BANKS(BANKS))
`endif
    core (
`ifdef PARALLEL
        .bank_en(bank_en), .bank_data(bank_data),
`endif
`ifdef SELECT
        .field_sel(field_sel),
`ifdef PARALLEL
        .bank_field(bank_field),
`endif
`endif
        .clk(clk), .rst_n(command[5]), .load_en(command[4]), .accumulate_en(command[3]),
        .read_en(command[2]), .swap_en(command[1]), .rollback_en(command[0]), .data_in(data_in),
        .data_valid(outputs[DATA_WIDTH+1]), .accumulator_zero(outputs[DATA_WIDTH]),
        .data_out(outputs[DATA_WIDTH-1:0])
    );

    string path;
    integer file, cycle = 0;
    reg [1:0] flags;
    reg [DATA_WIDTH-1:0] data;
    reg [DATA_WIDTH+1:0] expected[0:LATENCY-1];

    initial begin
        if (!$value$plusargs("traffic=%s", path)) $fatal(1, "give +traffic=FILE");
        file = $fopen(path, "r");
        while ($fscanf(file, "%b %h %h %b %b %h %b %h", command, field_sel, data_in,
                       bank_en, bank_field, bank_data, flags, data) == 8) begin
            expected[cycle%LATENCY] = {flags, data};
            #1 clk = 1;
            #1 clk = 0;
            cycle = cycle + 1;
            if (cycle >= LATENCY && outputs !== expected[cycle%LATENCY])
                $fatal(1, "line %0d: the core gave %h, and the engine %h",
                       cycle - LATENCY + 1, outputs, expected[cycle%LATENCY]);
        end
        $display("%0d lines agree", cycle);
    end
endmodule
