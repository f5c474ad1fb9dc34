// SPDX-License-Identifier: MIT

// The core between two pins, for place and route. Each input bit of each port comes from a
// flip-flop of its own, and each output bit reaches the pin, so that nothing can be optimised away.
module driven #(
    parameter BANKS = 4
) (
    input  wire clk,
    input  wire in,
    output wire out
);
    localparam PORT = 65, COMMAND = 69, INPUTS = COMMAND + BANKS * PORT;

    reg [INPUTS-1:0] source;
    always @(posedge clk) source <= {source[INPUTS-2:0], in};

    wire [BANKS-1:0] bank_en;
    wire [BANKS*64-1:0] bank_data;
    genvar b;
    generate
        for (b = 0; b < BANKS; b = b + 1) begin : port
            assign bank_data[b*64+:64] = {source[COMMAND+b*PORT+33+:32], source[COMMAND+b*PORT+:32]};
            assign bank_en[b] = source[COMMAND+b*PORT+32];
        end
    endgenerate

    wire [65:0] outputs;
    atomik_compute_test_stream #(.BANKS(BANKS)) core (
        .clk(clk), .rst_n(source[0]), .load_en(source[1]), .accumulate_en(source[2]),
        .read_en(source[3]), .swap_en(source[4]), .rollback_en(1'b0), .data_in(source[5+:64]),
        .bank_en(bank_en), .bank_data(bank_data),
        .data_out(outputs[63:0]), .data_valid(outputs[64]), .accumulator_zero(outputs[65])
    );

    reg [65:0] sink;
    always @(posedge clk) sink <= sink << 1 ^ outputs;
    assign out = sink[65];
endmodule
