// Connections to the daemon, and sending again.
//
// After a reconnection, ioredis would send again only the commands that had no
// reply, which may be the tail of a batch. So it never reconnects here, and each
// attempt is sent whole.

import type { ConnectionOptions } from "node:tls";
import { Redis } from "ioredis";
import { AtomikError, hasCode, translate, unknownOutcome } from "./error.js";
import { checkKeys } from "./keys.js";
import { unsigned } from "./operations.js";

export interface Options {
  /** The daemon's Unix socket. By default it is `ATOMIK_SOCKET`. */
  socket?: string;
  /** With `port`, the daemon's `--listen` address, in place of a socket. */
  host?: string;
  port?: number;
  password?: string;
  tls?: ConnectionOptions;
  /** Milliseconds after which a reply counts as lost: 5,000 by default. */
  replyTimeout?: number;
  /** Milliseconds for which a call is tried again: 10,000 by default. */
  retryFor?: number;
}

/** A long call that lasted this many milliseconds had a working connection. */
const HEALTHY = 1000;

const CHANGED =
  "another daemon answers each time, so nothing was applied: use the address of one";

export class Link {
  readonly #options: Options;
  readonly #replyTimeout: number;
  readonly #retryFor: number;
  readonly #open = new Set<Redis>();
  /** From the daemon, so that no other node takes its writes for new. */
  #word?: string;
  #seq = 0n;
  #shared?: Promise<Redis>;
  #closed = false;

  constructor(options: Options) {
    checkKeys(options, "the options", {
      socket: "string",
      host: "string",
      port: "number",
      password: "string",
      tls: "object",
      replyTimeout: "number",
      retryFor: "number",
    });
    const { host, port, replyTimeout = 5000, retryFor = 10_000 } = options;
    const tcp = host !== undefined || port !== undefined;
    const socket = tcp
      ? undefined
      : (options.socket ?? process.env.ATOMIK_SOCKET);
    if (tcp ? !host || !port || options.socket : !socket) {
      throw new TypeError(
        "give either a socket or a host and a port, or set ATOMIK_SOCKET",
      );
    }
    this.#options = { ...options, socket };
    if (replyTimeout < 1) {
      throw new RangeError(
        `replyTimeout must be milliseconds from 1, not ${replyTimeout}: leave it out for the default`,
      );
    }
    this.#replyTimeout = Number(unsigned(replyTimeout, 31, "replyTimeout"));
    this.#retryFor = Number(unsigned(retryFor, 53, "retryFor"));
  }

  close(): void {
    this.#closed = true;
    for (const redis of this.#open) this.#drop(redis);
  }

  /** The daemon wants a `seq` that rises and keeps up with the clock. */
  async #nextId(): Promise<string[]> {
    const word = (this.#word ??= String(await this.once([["NEWCLIENT"]])));
    const now = BigInt(Date.now()) * 1_000_000n;
    this.#seq = now > this.#seq ? now : this.#seq + 1n;
    return ["ID", word, this.#seq.toString()];
  }

  /** One attempt, on the connection that short calls share. */
  async once(requests: string[][], onSend?: () => void): Promise<unknown> {
    const connecting = (this.#shared ??= this.#connect(this.#replyTimeout));
    let redis: Redis | undefined;
    try {
      redis = await connecting;
      if (!this.#open.has(redis) || redis.status !== "ready") {
        throw new Error("the connection has ended");
      }
      onSend?.();
      return await exchange(redis, requests);
    } catch (cause) {
      const error = this.#explain(cause);
      if (redis === undefined || error.code === "DISCONNECTED") {
        if (this.#shared === connecting) this.#shared = undefined;
        if (redis) this.#drop(redis);
      }
      throw error;
    }
  }

  /** Sends a read until the daemon answers. */
  read(requests: string[][]): Promise<unknown> {
    return this.retry(() => this.once(requests));
  }

  /** Sends a write until the daemon answers. Once a copy may have arrived, it keeps its id. */
  async write(requests: (id: string[]) => string[][]): Promise<unknown> {
    let inDoubt: string[] | undefined;
    try {
      return await this.retry(async () => {
        const id = inDoubt ?? (await this.#nextId());
        let sent = false;
        try {
          return await this.once(requests(id), () => (sent = true));
        } catch (error) {
          if (sent && hasCode(error, "DISCONNECTED", "UNREACHABLE", "CLOSED"))
            inDoubt = id;
          if (!hasCode(error, "UNKNOWN")) throw error;
          // This is another node, or the daemon has restarted.
          if (this.#word === id[1]) this.#word = undefined;
          throw inDoubt ? error : new AtomikError("UNREACHABLE", CHANGED);
        }
      });
    } catch (error) {
      const settled = hasCode(error, "UNEXPECTED", "APPLIED", "UNKNOWN");
      throw inDoubt && !settled ? unknownOutcome(error) : error;
    }
  }

  /**
   * One attempt at a call that may take long. It has a connection of its own,
   * so it holds up no other call, and to cancel it is to close that.
   * The daemon may be silent for `silence` milliseconds, or else for ever.
   */
  async alone<T>(
    use: (redis: Redis) => Promise<T>,
    signal?: AbortSignal,
    silence?: number,
  ): Promise<T> {
    signal?.throwIfAborted();
    const limit =
      silence === undefined ? undefined : silence + this.#replyTimeout;
    let redis: Redis | undefined;
    let abort!: () => void;
    const aborted = new Promise<never>((_, reject) => (abort = reject));
    signal?.addEventListener("abort", abort);
    try {
      const connecting = this.#connect(limit, (made) => (redis = made));
      return await Promise.race([connecting.then(use), aborted]);
    } catch (cause) {
      signal?.throwIfAborted();
      throw this.#explain(cause);
    } finally {
      signal?.removeEventListener("abort", abort);
      if (redis) this.#drop(redis);
    }
  }

  /** For a `long` call, the time for retries starts anew with each outage. */
  async retry<T>(
    attempt: () => Promise<T>,
    { long = false, signal }: { long?: boolean; signal?: AbortSignal } = {},
  ): Promise<T> {
    let outage: number | undefined;
    for (;;) {
      const start = performance.now();
      try {
        return await attempt();
      } catch (error) {
        if (!hasCode(error, "DISCONNECTED", "UNREACHABLE")) throw error;
        const now = performance.now();
        const wasUp =
          long && now - start > HEALTHY && !(error instanceof NotConnected);
        if (outage === undefined || (wasUp && error.code === "DISCONNECTED"))
          outage = now;
        if (now - outage >= this.#retryFor) throw error;
        await pause(Math.min(now - outage, 250), signal);
      }
    }
  }

  async #connect(
    silence?: number,
    onMade?: (redis: Redis) => void,
  ): Promise<Redis> {
    if (this.#closed) throw this.#explain(undefined);
    const { socket, host, port, password, tls } = this.#options;
    const redis = new Redis({
      ...(socket ? { path: socket } : { host, port, keepAlive: 10_000 }),
      tls,
      lazyConnect: true,
      retryStrategy: null,
      enableOfflineQueue: false,
      enableReadyCheck: false,
      disableClientInfo: true,
      connectTimeout: this.#replyTimeout,
      socketTimeout: silence && Math.min(silence, 2 ** 31 - 1),
      disconnectTimeout: 0,
    });
    let reason: unknown;
    redis.on("error", (error) => (reason ??= error));
    redis.on("end", () => this.#open.delete(redis));
    this.#open.add(redis);
    onMade?.(redis);
    try {
      await redis.connect();
      await exchange(redis, [password ? ["AUTH", password] : ["PING"]]);
      return redis;
    } catch (cause) {
      this.#drop(redis);
      const { code, message } = translate(reason ?? cause);
      throw new NotConnected(code, message, { cause: reason ?? cause });
    }
  }

  #drop(redis: Redis): void {
    if (this.#open.delete(redis)) redis.disconnect();
  }

  #explain(cause: unknown): AtomikError {
    return this.#closed
      ? new AtomikError("CLOSED", "the client was closed: connect again")
      : translate(cause);
  }
}

class NotConnected extends AtomikError {}

/** Gives the last reply, or throws the first error. */
export async function exchange(
  redis: Redis,
  requests: string[][],
): Promise<unknown> {
  const pipeline = redis.pipeline();
  for (const [verb, ...words] of requests) pipeline.call(verb, words);
  const replies = (await pipeline.exec()) ?? [];
  const errors = replies.flatMap(([error]) =>
    error ? [translate(error)] : [],
  );
  if (errors.length === 0) return replies.at(-1)?.[1];
  throw errors.find((error) => error.code === "DISCONNECTED") ?? errors[0];
}

function pause(milliseconds: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = () => {
      clearTimeout(timer);
      signal?.removeEventListener("abort", end);
      resolve();
    };
    const timer = setTimeout(end, milliseconds);
    signal?.addEventListener("abort", end);
  });
}
