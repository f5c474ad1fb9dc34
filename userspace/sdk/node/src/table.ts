import { AtomikError, hasCode, unknownOutcome } from "./error.js";
import { checkKeys } from "./keys.js";
import { exchange, type Link } from "./link.js";
import { hasResult, requests, unsigned, writes } from "./operations.js";
import type { Op, Value } from "./operations.js";
import { type Change, subscribe } from "./subscription.js";

/** The milliseconds that a new replicated table may take to catch up. */
const CATCH_UP = 60_000;

export interface TableInfo {
  name: string;
  contexts: number;
  mode: number;
  uid: number;
  gid: number;
  replicated: boolean;
  /** Why it cannot be replicated or saved, or else empty. */
  problem: string;
}

/** What a new table is given. */
export interface Settings {
  /** As a file's: `0o600` by default. */
  mode?: number;
  group?: number;
  replicated?: boolean;
}

/** The state to wait for. Only the bits of `mask` are compared. */
export type Until = ({ equals: Value } | { differs: Value }) & { mask?: Value };

export interface WaitOptions {
  /** Milliseconds, after which the code is `TIMEOUT`. 0 looks once. */
  timeout?: number;
  /** Cancels the wait, which then fails with the signal's reason. */
  signal?: AbortSignal;
}

/** @internal */
export async function list(link: Link): Promise<TableInfo[]> {
  const tables = (await link.read([["LIST"]])) as string[][];
  return tables.map((words) => {
    const field = (key: string) =>
      words[words.findIndex((word, at) => at % 2 === 0 && word === key) + 1];
    return {
      name: field("name"),
      contexts: Number(field("contexts")),
      mode: parseInt(field("mode"), 8),
      uid: Number(field("uid")),
      gid: Number(field("gid")),
      replicated: field("replicated") === "1",
      problem: field("problem"),
    };
  });
}

/** A table of the daemon, by name. A write is applied once, however often it is sent. */
export class Table {
  readonly #link: Link;
  readonly name: string;

  /** @internal */
  constructor(link: Link, name: string) {
    if (typeof name !== "string" || !/^[\w.-]{1,63}$/.test(name)) {
      throw new TypeError(
        `${JSON.stringify(name)} is not a table's name: use 1 to 63 letters, digits and ._-`,
      );
    }
    this.#link = link;
    this.name = name;
  }

  /**
   * Creates the table unless it exists. One of another size is a `MISMATCH`,
   * as is one that should be `replicated` and is not.
   */
  async ensure(contexts: number, settings: Settings = {}): Promise<this> {
    checkKeys(settings, "the settings", {
      mode: "any",
      group: "any",
      replicated: "boolean",
    });
    const { mode = 0o600, group, replicated } = settings;
    const create = [
      "CREATE",
      this.name,
      "CONTEXTS",
      unsigned(contexts, 32, "contexts"),
    ];
    create.push("MODE", BigInt(unsigned(mode, 9, "mode")).toString(8));
    if (group !== undefined) create.push("GROUP", unsigned(group, 32, "group"));
    if (replicated) create.push("REPLICATED");
    try {
      await this.#link.retry(() =>
        this.#alone(create, undefined, replicated ? CATCH_UP : 0),
      );
    } catch (error) {
      if (!hasCode(error, "ERR")) throw error;
      const found = (await list(this.#link)).find(
        ({ name }) => name === this.name,
      );
      if (!found) throw error;
      if (found.contexts !== Number(contexts)) {
        const message = `table "${this.name}" has ${found.contexts} contexts, not ${contexts}: use another name, or remove it`;
        throw new AtomikError("MISMATCH", message);
      }
      if (replicated && !found.replicated) {
        const message = `table "${this.name}" is not replicated: use another name, or remove it`;
        throw new AtomikError("MISMATCH", message);
      }
    }
    return this;
  }

  /** It is sent only once, since the name may have passed to a new table. */
  async remove(): Promise<void> {
    let sent = false;
    try {
      await this.#link.alone(
        (redis) => {
          sent = true;
          return exchange(redis, [["REMOVE", this.name]]);
        },
        undefined,
        0,
      );
    } catch (error) {
      throw sent && hasCode(error, "DISCONNECTED", "CLOSED")
        ? unknownOutcome(error)
        : error;
    }
  }

  /** Sets the state, and clears the accumulator. */
  async load(addr: number, state: Value): Promise<void> {
    await this.apply([["load", addr, state]]);
  }

  /** XORs `delta` into the state. */
  async accum(addr: number, delta: Value): Promise<void> {
    await this.apply([["accum", addr, delta]]);
  }

  async read(addr: number): Promise<bigint> {
    return (await this.apply([["read", addr]]))[0];
  }

  /** The XOR of the deltas since the last load or swap. */
  async accumulator(addr: number): Promise<bigint> {
    return (await this.apply([["accumulator", addr]]))[0];
  }

  /** Returns the state, and loads `next` or else that same state. */
  async swap(addr: number, next?: Value): Promise<bigint> {
    return (
      await this.apply([
        next === undefined ? ["swap", addr] : ["swap", addr, next],
      ])
    )[0];
  }

  /** Applies all of a batch at one instant, or none, and returns its results. */
  async apply(ops: readonly Op[]): Promise<bigint[]> {
    const steps = requests(this.name, ops);
    if (steps.length === 0) return [];
    const results = ops.map(hasResult);
    const all = (...id: string[][]) =>
      steps.length === 1
        ? [[...steps, ...id].flat()]
        : [["MULTI"], ...steps, ...id, ["EXEC"]];
    try {
      const reply = ops.some(writes)
        ? this.#link.write(all)
        : this.#link.read(all());
      const replies = [await reply].flat() as string[];
      return replies.filter((_, at) => results[at]).map(BigInt);
    } catch (error) {
      if (hasCode(error, "APPLIED") && !results.includes(true)) return [];
      throw error;
    }
  }

  /** Waits for a state, and returns it. It holds up no other call. */
  async wait(
    addr: number,
    until: Until,
    options: WaitOptions = {},
  ): Promise<bigint> {
    checkKeys(until, "the second argument", {
      equals: "any",
      differs: "any",
      mask: "any",
    });
    checkKeys(options, "the third argument", {
      timeout: "number",
      signal: "AbortSignal",
    });
    const { timeout, signal } = options;
    if ("equals" in until === "differs" in until) {
      throw new TypeError("give one of `equals` and `differs`");
    }
    const [test, value] =
      "equals" in until ? ["EQUALS", until.equals] : ["DIFFERS", until.differs];
    const request = [
      "WAIT",
      this.name,
      unsigned(addr, 32, "an address"),
      test,
      unsigned(value, 64, "a value"),
    ];
    if (until.mask !== undefined)
      request.push("MASK", unsigned(until.mask, 64, "mask"));
    if (timeout !== undefined && !(timeout >= 0)) {
      throw new RangeError(
        `timeout must be milliseconds from 0, not ${timeout}`,
      );
    }
    const end = performance.now() + (timeout ?? Infinity);
    const attempt = () => {
      const left = Math.max(0, Math.ceil(end - performance.now()));
      return Number.isSafeInteger(left)
        ? this.#alone([...request, "TIMEOUT", String(left)], signal, left)
        : this.#alone(request, signal);
    };
    return BigInt(
      (await this.#link.retry(attempt, { long: true, signal })) as string,
    );
  }

  /**
   * The whole table, and then its changes. After a lost connection it starts
   * again with the whole table. Leave the loop, or use `signal`, to end it.
   */
  subscribe(
    options: { signal?: AbortSignal } = {},
  ): AsyncGenerator<Change, void> {
    checkKeys(options, "the options", { signal: "AbortSignal" });
    return subscribe(this.#link, this.name, options.signal);
  }

  #alone(
    request: string[],
    signal?: AbortSignal,
    silence?: number,
  ): Promise<unknown> {
    return this.#link.alone(
      (redis) => exchange(redis, [request]),
      signal,
      silence,
    );
  }
}
