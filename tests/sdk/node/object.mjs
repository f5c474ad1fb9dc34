import assert from "node:assert/strict";
import { test } from "node:test";
import { connect } from "atomik";
import { SharedFlowMeter } from "./generated/javascript/atomik-edge-pump-flow-meter/src/index.js";

test("a shared object's calls keep their order", async (t) => {
  const client = await connect();
  t.after(() => client.close());
  const meter = await SharedFlowMeter.bind(client.table("in-order"));
  await meter.accumulatePulses(1n);
  const results = await Promise.all([
    meter.accumulatePulses(2n),
    meter.rollback(),
    meter.reconstructPulses(),
    meter.loadPulses(-1n).catch((error) => error.name),
    meter.loadPulses(8n),
    meter.rollback(),
    meter.swapPulses(),
  ]);
  assert.deepEqual(results, [undefined, 1, 1n, "RangeError", undefined, 0, 8n]);
});
