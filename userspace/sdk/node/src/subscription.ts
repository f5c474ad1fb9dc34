import type { Redis } from "ioredis";
import { AtomikError } from "./error.js";
import type { Link } from "./link.js";

/** What a subscription reports. Changes that come quickly are merged. */
export interface Change {
  /** Whether this is the whole table, in which each other context is 0. */
  all: boolean;
  /** The new states, by address. */
  states: Map<number, bigint>;
}

export async function* subscribe(
  link: Link,
  table: string,
  outer?: AbortSignal,
): AsyncGenerator<Change, void> {
  const left = new AbortController();
  const signal = AbortSignal.any(outer ? [outer, left.signal] : [left.signal]);
  // All that the reader has not taken yet, so a slow one costs no more than the table.
  let pending: Change | undefined;
  let ended: { error: unknown } | undefined;
  let wake: (() => void) | undefined;

  const listen = (redis: Redis) =>
    new Promise<never>((_, reject) => {
      redis.on("end", () => reject(new Error("the connection has ended")));
      redis.on("message", (_channel: string, message: string) => {
        const [kind, ...words] = message.split(" ");
        if (kind === "error")
          return reject(new AtomikError("ERR", words.join(" ")));
        if (kind !== "all" && kind !== "changed") return;
        if (kind === "all" || !pending)
          pending = { all: kind === "all", states: new Map() };
        for (const [addr, state] of words.map((word) => word.split("="))) {
          pending.states.set(Number(addr), BigInt(state));
        }
        wake?.();
      });
      redis.subscribe(table).catch(reject);
    });
  link
    .retry(() => link.alone(listen, signal), { long: true, signal })
    .catch((error: unknown) => {
      ended = { error };
      wake?.();
    });

  try {
    for (;;) {
      signal.throwIfAborted();
      const change = pending;
      pending = undefined;
      if (change) yield change;
      else if (ended) throw ended.error;
      else await new Promise<void>((resolve) => (wake = resolve));
    }
  } finally {
    left.abort();
  }
}
