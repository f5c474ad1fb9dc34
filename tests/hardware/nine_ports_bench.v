// SPDX-License-Identifier: MIT

// Uses the example schema's core as a design written for ATOMiK's would: by nine ports alone.
module nine_ports_bench;
    reg clk = 0;
    reg [4:0] command = 0;
    reg [255:0] data_in = 0;
    wire [255:0] data_out;
    wire accumulator_zero;

    /* verilator lint_off PINMISSING */
    atomik_edge_pump_flow_meter #(.DATA_WIDTH(256)) core (
        .clk(clk), .rst_n(command[4]), .load_en(command[3]), .accumulate_en(command[2]),
        .read_en(command[1]), .rollback_en(command[0]), .data_in(data_in), .data_out(data_out),
        .accumulator_zero(accumulator_zero)
    );
    /* verilator lint_on PINMISSING */

    localparam [4:0] RESET = 'b00000, LOAD = 'b11000, ACCUM = 'b10100, READ = 'b10010, ROLLBACK = 'b10001;

    task cycle(input [4:0] given, input [255:0] in, input [255:0] out, input zero);
        begin
            {command, data_in} = {given, in};
            #1 clk = 1;
            #1 clk = 0;
            if ({data_out, accumulator_zero} !== {out, zero})
                $fatal(1, "command %b gave %0h and %b", command, data_out, accumulator_zero);
        end
    endtask

    initial begin
        cycle(RESET, 0, 0, 1);
        cycle(READ, 0, 0, 1);
        cycle(LOAD, 256'hef, 0, 1);
        cycle(ACCUM, 256'hff, 0, 0);
        cycle(READ, 0, 256'h10, 0);
        cycle(ROLLBACK, 0, 256'h10, 1);
        cycle(READ, 0, 256'hef, 1);
    end
endmodule
