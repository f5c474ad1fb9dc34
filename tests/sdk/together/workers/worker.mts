// The worker for JavaScript is this one, with the package's name changed.

import { createInterface } from "node:readline";
import { connect } from "atomik";
import * as sdk from "atomik-edge-pump-flow-meter";

const dial = () => connect({ replyTimeout: 500, retryFor: 60_000 });
// The first reply may be lost too.
const client = await dial()
  .catch(dial)
  .catch(dial)
  .catch(dial)
  .catch(dial)
  .catch(dial);
let meter: sdk.FlowMeter | sdk.SharedFlowMeter = new sdk.FlowMeter();

async function answer([verb, field, value]: string[]): Promise<unknown> {
  const name = field?.replace(/./, (first) =>
    first.toUpperCase(),
  ) as Capitalize<sdk.FieldName>;
  switch (verb) {
    case "private":
      meter = new sdk.FlowMeter();
      return "ok";
    case "bind":
      meter = await sdk.SharedFlowMeter.bind(client.table(field));
      return "ok";
    case "load":
    case "accumulate":
      await meter[`${verb}${name}`](BigInt(`0x${value}`));
      return "ok";
    case "reconstruct":
    case "swap":
      return (await meter[`${verb}${name}`]()).toString(16).padStart(64, "0");
    case "rollback":
      return meter[field === "-" ? verb : (`${verb}${name}` as const)](
        Number(value),
      );
    default:
      return Number(
        await meter.isAccumulatorZero(
          field === "-" ? undefined : (field as sdk.FieldName),
        ),
      );
  }
}

const CODES: Record<string, string> = {
  MISMATCH: "layout",
  OVERWRITTEN: "overwritten",
};
for await (const line of createInterface({ input: process.stdin })) {
  const reply = await answer(line.split(" ")).catch(
    (error) => CODES[error.code] ?? `error ${error}`,
  );
  console.log(String(reply));
}
client.close();
