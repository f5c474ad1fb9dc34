/** 64 bits, unsigned. A `number` must be a safe integer. */
export type Value = bigint | number;

/**
 * One operation of a batch: its name, an address, and perhaps a value.
 * `read`, `accumulator` and `swap` have a result. A `swap` with a value loads
 * that. Unless each `expect` finds its value, nothing is applied.
 */
export type Op =
  | readonly ["load" | "accum" | "expect" | "swap", number, Value]
  | readonly ["read" | "accumulator" | "swap", number];

const MAX_OPS = 4096;
const WITH_VALUE = ["load", "accum", "expect", "swap"];
const WITH_RESULT = ["read", "accumulator", "swap"];

export const writes = ([verb]: Op): boolean =>
  verb === "load" || verb === "accum" || verb === "swap";

export const hasResult = ([verb]: Op): boolean => WITH_RESULT.includes(verb);

/** The number as a word of a request. */
export function unsigned(value: Value, bits: number, what: string): string {
  if (typeof value !== "bigint" && !Number.isSafeInteger(value)) {
    const found = `the ${typeof value} ${String(value)}`;
    throw new TypeError(
      `${what} must be a bigint or a safe integer, not ${found}`,
    );
  }
  if (BigInt.asUintN(bits, BigInt(value)) !== BigInt(value)) {
    throw new RangeError(
      `${what} must be from 0 to 2^${bits} - 1, not ${value}`,
    );
  }
  return BigInt(value).toString();
}

/** Checks all of them before any is sent. */
export function requests(table: string, ops: readonly Op[]): string[][] {
  if (ops.length > MAX_OPS) {
    throw new RangeError(
      `a batch holds at most ${MAX_OPS} operations, not ${ops.length}: split it`,
    );
  }
  return ops.map(([verb, addr, ...values]) => {
    if (![WITH_RESULT, WITH_VALUE][values.length]?.includes(verb)) {
      throw new TypeError(
        `there is no operation ${JSON.stringify(verb)} with ${values.length} values: see the type Op`,
      );
    }
    return [
      verb.toUpperCase(),
      table,
      unsigned(addr, 32, "an address"),
      ...values.map((value) => unsigned(value, 64, "a value")),
    ];
  });
}
