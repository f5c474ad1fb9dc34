import { checkKeys } from "./keys.js";
import { exchange, Link, type Options } from "./link.js";
import { list, Table, type TableInfo } from "./table.js";

/** Connects to the daemon, and fails at once if it is not there. */
export async function connect(options: Options | string = {}): Promise<Client> {
  const link = new Link(
    typeof options === "string" ? { socket: options } : options,
  );
  try {
    await link.once([["PING"]]);
  } catch (error) {
    link.close();
    throw error;
  }
  return new Client(link);
}

/** One client serves any number of calls at once. */
export class Client {
  readonly #link: Link;

  /** @internal */
  constructor(link: Link) {
    this.#link = link;
  }

  /** The table of this name, which need not exist yet. */
  table(name: string): Table {
    return new Table(this.#link, name);
  }

  list(): Promise<TableInfo[]> {
    return list(this.#link);
  }

  /** Waits until all earlier writes are on disk and in NATS, where those are in use. */
  async sync(options: { signal?: AbortSignal } = {}): Promise<void> {
    checkKeys(options, "the options", { signal: "AbortSignal" });
    const { signal } = options;
    const attempt = () =>
      this.#link.alone((redis) => exchange(redis, [["SYNC"]]), signal);
    await this.#link.retry(attempt, { signal });
  }

  /** Ends every connection, and with them the calls that are under way. */
  close(): void {
    this.#link.close();
  }
}
