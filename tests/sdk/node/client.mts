import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { test, type TestContext } from "node:test";
import { connect, type Change, type Op, type Options } from "atomik";

const MAX = 2n ** 64n - 1n;
const beside = (name: string) =>
  join(dirname(process.env.ATOMIK_SOCKET!), name);
const random = () => randomBytes(8).readBigUInt64LE();
const range = (length: number) => Array.from({ length }, (_, at) => at);

/** The test's own table, through that socket. */
async function open(
  t: TestContext,
  socket = "daemon.sock",
  options: Options = {},
) {
  const dial = () => connect({ socket: beside(socket), ...options });
  const client = await range(socket === "flaky.sock" ? 50 : 0).reduce(
    (tried) => tried.catch(dial),
    dial(),
  );
  t.after(() => client.close());
  const table = await client.table(t.name.replaceAll(" ", "-")).ensure(8);
  return { client, table };
}

async function next(changes: AsyncIterator<Change>): Promise<Change> {
  return (await changes.next()).value;
}

test("all 64 bits are kept", async (t) => {
  const { client, table } = await open(t);
  await table.load(1, MAX);
  await table.accum(1, 1);
  assert.equal(await table.read(1), MAX - 1n);
  assert.equal(await table.accumulator(1), 1n);
  assert.equal(await table.swap(1), MAX - 1n);
  assert.equal(await table.accumulator(1), 0n);
  assert.equal(await table.swap(1, 0n), MAX - 1n);
  assert.equal(await table.read(1), 0n);
  await client.sync();
});

test("tables are made and listed and removed", async (t) => {
  const { client } = await open(t);
  const [uid, gid] = [process.getuid!(), process.getgid!()];
  const table = await client
    .table("listed")
    .ensure(3, { mode: 0o640, group: gid });
  await table.ensure(3);
  await assert.rejects(table.ensure(4), { code: "MISMATCH" });
  await assert.rejects(table.ensure(3, { replicated: true }), {
    code: "MISMATCH",
    message: /is not replicated/,
  });
  assert.deepEqual(
    (await client.list()).find(({ name }) => name === "listed"),
    {
      name: "listed",
      contexts: 3,
      mode: 0o640,
      uid,
      gid,
      replicated: false,
      problem: "",
    },
  );
  await table.remove();
  await assert.rejects(table.read(0), /there is no table/);
  await assert.rejects(table.ensure(0), /cannot have 0 contexts/);
});

test("a batch is whole or nothing", async (t) => {
  const { table } = await open(t);
  const results = await table.apply([
    ["expect", 0, 0n],
    ["load", 0, 6n],
    ["read", 0],
    ["swap", 0, 7n],
    ["swap", 0],
  ]);
  assert.deepEqual(results, [6n, 6n, 7n]);
  const write: Op = ["accum", 1, 5n];
  await assert.rejects(table.apply([write, ["expect", 0, 0n]]), {
    code: "UNEXPECTED",
  });
  await assert.rejects(
    table.apply([write, ["read", 8]]),
    /operation 2: address 8 is out of range/,
  );
  const full: Op[] = [...range(4095).map(() => write), ["read", 1]];
  assert.deepEqual(await table.apply(full), [5n]);
  await assert.rejects(table.apply([...full, write]), /at most 4096/);
});

test("bad input is refused", async (t) => {
  const { client, table } = await open(t);
  for (const name of ["", "a b", "a\n", "a".repeat(600)]) {
    assert.throws(() => client.table(name), /not a table's name/);
  }
  for (const value of [-1n, MAX + 1n])
    await assert.rejects(table.accum(0, value), RangeError);
  for (const value of [2 ** 53, 0.5, NaN])
    await assert.rejects(table.accum(0, value), TypeError);
  // @ts-expect-error A value is not text.
  await assert.rejects(table.accum(0, "1"), TypeError);
  // @ts-expect-error A load needs a value.
  const short: Op = ["load", 0];
  await assert.rejects(table.apply([short]), /no operation "load" with 0/);
  // @ts-expect-error A wait needs a state.
  await assert.rejects(table.wait(0, {}), /give one of/);
  await assert.rejects(table.read(-1), RangeError);
  assert.equal(await table.read(0), 0n);
  await assert.rejects(connect(beside("missing")), {
    code: "DISCONNECTED",
    message: /ENOENT/,
  });
  await assert.rejects(
    connect({ port: 1 }),
    /either a socket or a host and a port/,
  );
});

test("misplaced options are refused", async (t) => {
  const { client, table } = await open(t);
  const refused = (message: RegExp, call: () => unknown) =>
    assert.rejects(async () => call(), { name: "TypeError", message });
  const wait = (until: unknown, options?: unknown) => () =>
    table.wait(0, until as never, options as never);
  const [equals, { signal }] = [1n, new AbortController()];
  await refused(
    /"timeout" does not belong in the second/,
    wait({ equals, timeout: 50 }),
  );
  await refused(
    /third argument must be an object { timeout/,
    wait({ equals }, 50),
  );
  await refused(/not of type AbortSignal/, wait({ equals }, signal));
  await refused(
    /timeout must be of type number/,
    wait({ equals }, { timeout: "50" }),
  );
  await refused(/second argument must be an object { equals/, wait(0xffn));
  await refused(/"replicate"/, () =>
    table.ensure(8, { replicate: true } as never),
  );
  await refused(/"timeout"/, () => table.subscribe({ timeout: 1 } as never));
  await refused(/"timeout"/, () => client.sync({ timeout: 1 } as never));
  await refused(/"path"/, () => connect({ path: "a" } as never));
  await assert.rejects(connect({ replyTimeout: 0 }), /milliseconds from 1/);
});

test("lost replies change nothing", async (t) => {
  const { table } = await open(t, "flaky.sock", {
    replyTimeout: 500,
    retryFor: 60_000,
  });
  let [sum, taken] = [0n, 0n];
  const work = async () => {
    for (const [a, b] of range(40).map(() => [random(), random()])) {
      await table.accum(0, a);
      const [old] = await table.apply([
        ["accum", 0, b],
        ["accum", 1, a ^ b],
        ["swap", 0, 0n],
      ]);
      [sum, taken] = [sum ^ a ^ b, taken ^ old];
    }
  };
  await Promise.all(range(8).map(work));
  assert.equal(taken, sum);
  assert.deepEqual([await table.read(0), await table.read(1)], [0n, sum]);
});

test("a write in doubt says so", async (t) => {
  const { table } = await open(t, "mute.sock", { retryFor: 200 });
  await assert.rejects(table.accum(0, 5n), { code: "UNKNOWN" });
  assert.equal(await table.read(0), 5n);
});

test("a restart applies nothing twice", async (t) => {
  const { table } = await open(t, "restart.sock");
  const woken = table.wait(0, { equals: 6n });
  const changes = table.subscribe();
  assert.deepEqual(await next(changes), { all: true, states: new Map() });
  await table.accum(0, 5n);
  await assert.rejects(table.swap(0, 6n), { code: "APPLIED" });
  assert.equal(await woken, 6n);
  for await (const { all, states } of changes)
    if (all && states.get(0) === 6n) break;
});

test("another node applies no write that the first may have", async (t) => {
  const [first, second, table] = await Promise.all(
    ["daemon.sock", "own.sock", "switch.sock"].map(async (socket) => {
      const client = await connect(beside(socket));
      t.after(() => client.close());
      return client.table("replica");
    }),
  );
  for (const node of [first, second])
    await node.ensure(8, { replicated: true });
  await first.ensure(8, { replicated: true });
  await assert.rejects(table.accum(0, 1n), { code: "UNKNOWN" });
  await table.accum(0, 2n);
  assert.deepEqual([await first.read(0), await second.read(0)], [1n, 2n]);
});

test("a write that is new outlasts its word", async (t) => {
  const { client } = await open(t, "own.sock");
  const table = await client.table("outlasts").ensure(8, { replicated: true });
  await table.accum(0, 1n);
  await (await open(t, "restart.sock")).table.accum(0, 1n);
  await table.read(0);
  await table.accum(0, 2n);
  assert.equal(await table.read(0), 3n);
});

test("a cancelled wait holds up nothing", async (t) => {
  const { client, table } = await open(t);
  const controller = new AbortController();
  const cancelled = table.wait(
    0,
    { equals: 99n },
    { signal: controller.signal },
  );
  const woken = table.wait(0, { differs: 0n, mask: 0xf0n });
  // More than the daemon has room for, were their connections left open.
  for (let round = 0; round < 1100; round++) {
    const signal = AbortSignal.timeout(1);
    await assert.rejects(table.wait(0, { equals: 99n }, { signal }), {
      name: "TimeoutError",
    });
  }
  await table.accum(0, 0x01n);
  await table.accum(0, 0x10n);
  assert.equal(await woken, 0x11n);
  controller.abort(new Error("enough"));
  await assert.rejects(cancelled, /enough/);
  await assert.rejects(table.wait(0, { equals: 0n }, { timeout: 20 }), {
    code: "TIMEOUT",
  });
  assert.equal(await table.wait(0, { equals: 0x11n }, { timeout: 0 }), 0x11n);
  const last = table.wait(0, { equals: 99n });
  client.close();
  await assert.rejects(last, { code: "CLOSED" });
  await assert.rejects(table.accum(0, 1n), { code: "CLOSED" });
});

test("a subscription follows the table", async (t) => {
  const { client, table } = await open(t);
  await table.load(3, MAX);
  const changes = table.subscribe();
  const { all, states: mirror } = await next(changes);
  assert.deepEqual([all, mirror], [true, new Map([[3, MAX]])]);
  await table.load(3, 0n);
  for (const state of range(101)) await table.load(7, state);
  while (mirror.get(7) !== 100n) {
    for (const [addr, state] of (await next(changes)).states)
      mirror.set(addr, state);
  }
  assert.equal(mirror.get(3), 0n);

  const controller = new AbortController();
  const other = table.subscribe(controller);
  await next(other);
  const pending = next(other);
  controller.abort();
  await assert.rejects(pending, { name: "AbortError" });
  await assert.rejects(
    next(client.table("missing").subscribe()),
    /there is no table/,
  );
  await table.remove();
  await assert.rejects(next(changes), /removed/);
});

test("TLS and a password", async (t) => {
  const { table } = await open(t);
  const address = {
    host: "127.0.0.1",
    port: Number(process.env.ATOMIK_TEST_PORT),
  };
  const tls = { ca: readFileSync(beside("cert.pem")) };
  await assert.rejects(connect({ ...address, tls, password: "wrong" }), {
    code: "WRONGPASS",
  });
  await assert.rejects(connect({ ...address, tls }), { code: "NOAUTH" });
  await assert.rejects(
    connect({ ...address, tls: {}, password: "sesame" }),
    /certificate/,
  );
  const client = await connect({ ...address, tls, password: "sesame" });
  t.after(() => client.close());
  await client.table(table.name).accum(0, 9n);
  assert.equal(
    await client.table(table.name).wait(0, { equals: 9n }),
    await table.read(0),
  );
});
