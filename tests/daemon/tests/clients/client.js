// Uses atomikd through node-redis.
const assert = require("node:assert/strict");
const { createClient } = require("redis");

const TOP = 2n ** 64n - 1n;

async function main() {
  const client = createClient({ socket: { path: process.env.ATOMIK_SOCKET } });
  await client.connect();
  const call = (...words) => client.sendCommand(words.map(String));

  await call("CREATE", "node");
  await call("LOAD", "node", 0, TOP);
  await call("ACCUM", "node", 0, 2n ** 53n + 1n);
  assert.equal(BigInt(await call("READ", "node", 0)), TOP ^ (2n ** 53n + 1n));
  assert.equal(BigInt(await call("SWAP", "node", 0, 0)), TOP ^ (2n ** 53n + 1n));
  await assert.rejects(call("WAIT", "node", 0, "DIFFERS", 0, "TIMEOUT", 1), /TIMEOUT/);
  await assert.rejects(call("ACCUM", "node", 0, 1e21), /not an unsigned 64-bit number/);
  assert.equal((await call("LIST"))[0][1], "node");

  const batch = client.multi();
  batch.addCommand(["ACCUM", "node", "1", String(TOP)]).addCommand(["READ", "node", "1"]);
  console.log(String(BigInt((await batch.exec())[1])));
  await client.quit();
}

main();
