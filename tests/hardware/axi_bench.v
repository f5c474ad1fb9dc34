// SPDX-License-Identifier: MIT

// Makes the transfers in the file +traffic, with random pauses on each channel, and checks each reply.
module axi_bench #(
    parameter DATA_WIDTH = 64, SELECT_BITS = 1, BANKS = 1
);
    localparam [2:0] READ = 0, WRITE = 1, STREAM = 2, RESET = 3, BOTH = 4;

    reg clk = 0, aresetn = 0, awvalid = 0, wvalid = 0, bready = 0, arvalid = 0, rready = 0;
    wire awready, wready, bvalid, arready, rvalid;
    wire [1:0] bresp, rresp;
    wire [31:0] rdata;

    // One line of the file.
    reg [2:0] kind;
    reg [5:0] offset;
    reg [3:0] strobes;
    reg [31:0] data;
    reg [1:0] response;
    /* verilator lint_off UNUSEDSIGNAL */
    reg [BANKS-1:0] bank_en;
    reg [BANKS*SELECT_BITS-1:0] bank_field;
    reg [BANKS*DATA_WIDTH-1:0] bank_data;
    /* verilator lint_on UNUSEDSIGNAL */

    // What a channel carries while it is not valid is unknown, so the wrapper cannot use it unseen.
    `SYMBOL
`ifdef PARALLEL
    #(.BANKS(BANKS))
`endif
    wrapper (
`ifdef PARALLEL
        .bank_en(bank_en), .bank_data(bank_data),
`ifdef SELECT
        .bank_field(bank_field),
`endif
`endif
        .s_axi_aclk(clk), .s_axi_aresetn(aresetn),
        .s_axi_awaddr(awvalid ? offset : 6'bx), .s_axi_awprot(3'd0),
        .s_axi_awvalid(awvalid), .s_axi_awready(awready),
        .s_axi_wdata(wvalid ? data : 32'bx), .s_axi_wstrb(wvalid ? strobes : 4'bx),
        .s_axi_wvalid(wvalid), .s_axi_wready(wready),
        .s_axi_bresp(bresp), .s_axi_bvalid(bvalid), .s_axi_bready(bready),
        .s_axi_araddr(!arvalid ? 6'bx : kind == BOTH ? 6'h24 : offset), .s_axi_arprot(3'd0),
        .s_axi_arvalid(arvalid), .s_axi_arready(arready),
        .s_axi_rdata(rdata), .s_axi_rresp(rresp), .s_axi_rvalid(rvalid), .s_axi_rready(rready)
    );

    string path;
    integer file, line = 0, waited;
    // For the channels AW, W, B, AR and R: which have yet to make their transfer, and make it now.
    reg [4:0] owed, made;
    reg [1:0] offered = 0;

    function coin;
        coin = $urandom % 2 == 0;
    endfunction

    task tick;
        begin
            #1 made = {awvalid && awready, wvalid && wready, bvalid && bready,
                       arvalid && arready, rvalid && rready};
            if (aresetn) begin
                if (bvalid !== 0 && {owed[4:2], bresp} !== {3'b001, response})
                    $fatal(1, "line %0d: the write got %b while %b was owed", line, bresp, owed);
                if (rvalid !== 0 && {owed[1:0], rresp, rdata} !== {2'b01, kind == BOTH ? 34'd1 : {response, data}})
                    $fatal(1, "line %0d: the read got %b and %h while %b was owed", line, rresp, rdata, owed);
                if ((offered & ~{bvalid, rvalid}) != 0) $fatal(1, "line %0d: a reply was withdrawn", line);
            end
            offered = {bvalid && !bready, rvalid && !rready};
            clk = 1;
            #1 clk = 0;
            owed = owed & ~made;
            {awvalid, wvalid, arvalid} = {awvalid, wvalid, arvalid} & {owed[4:3], owed[1]};
        end
    endtask

    initial begin
        if (!$value$plusargs("traffic=%s", path)) $fatal(1, "give +traffic=FILE");
        file = $fopen(path, "r");
        while ($fscanf(file, "%d %h %h %h %d %b %b %h", kind, offset, strobes, data, response,
                       bank_en, bank_field, bank_data) == 8) begin
            line = line + 1;
            aresetn = kind != RESET;
            owed = {{3{kind == WRITE || kind == BOTH}}, {2{kind == READ || kind == BOTH}}};
            if (kind == STREAM || kind == RESET) tick;
            for (waited = 0; owed != 0; waited = waited + 1) begin
                if (waited > 400) $fatal(1, "line %0d: no reply, with %b owed", line, owed);
                awvalid = owed[4] && (awvalid || kind == BOTH || coin());
                wvalid = owed[3] && (wvalid || kind == BOTH || coin());
                arvalid = owed[1] && (arvalid || kind == BOTH || coin());
                {bready, rready} = {coin(), coin()};
                tick;
            end
        end
        $display("%0d lines agree", line);
    end
endmodule
