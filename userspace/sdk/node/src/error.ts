/** A call that the daemon refused, or that did not reach it. */
export class AtomikError extends Error {
  override name = "AtomikError";

  /**
   * @param code The daemon's own, such as `UNEXPECTED`, `TIMEOUT` or `NOPERM`,
   * or else `DISCONNECTED`, `CLOSED` or `MISMATCH`. After `UNKNOWN` a write may
   * or may not have been applied, and after `APPLIED` it was. After any other
   * it was not.
   */
  constructor(
    readonly code: string,
    message: string,
    options?: ErrorOptions,
  ) {
    super(message, options);
  }
}

export function hasCode(
  error: unknown,
  ...codes: string[]
): error is AtomikError {
  return error instanceof AtomikError && codes.includes(error.code);
}

/** Gives an error of ioredis a code. */
export function translate(cause: unknown): AtomikError {
  if (cause instanceof AtomikError) return cause;
  const text = cause instanceof Error ? cause.message : String(cause);
  if (cause instanceof Error && cause.name === "ReplyError") {
    const [code, ...words] = text.split(" ");
    return new AtomikError(code, words.join(" "));
  }
  const cure = "check that it runs, and that you may use its socket";
  const message = `cannot reach atomikd (${text}): ${cure}`;
  return new AtomikError("DISCONNECTED", message, { cause });
}

export function unknownOutcome(cause: unknown): AtomikError {
  const message = `the write may or may not have been applied, so sync and read the table: ${translate(cause).message}`;
  return new AtomikError("UNKNOWN", message, { cause });
}
