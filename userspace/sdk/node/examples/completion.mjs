// Knows when all tasks are done: each task's id goes in when it is issued, and
// again when it ends. It needs a daemon at ATOMIK_SOCKET.

import { randomBytes } from "node:crypto";
import { connect } from "atomik";

const client = await connect();
const table = await client.table(`completion-${process.pid}`).ensure(1);

const ids = Array.from({ length: 8 }, () => randomBytes(8).readBigUInt64LE());
await table.apply(ids.map((id) => ["accum", 0, id]));

for (const [task, id] of ids.entries()) {
  setTimeout(async () => {
    console.log(`did task ${task}`);
    await table.accum(0, id);
  }, 10 * task);
}

await table.wait(0, { equals: 0n }, { signal: AbortSignal.timeout(60_000) });
console.log("all done");
await table.remove();
client.close();
