/** What a key's value must be. `any` is for one that is checked where it is used. */
type Kind = "string" | "number" | "boolean" | "object" | "AbortSignal" | "any";

function kindOf(value: unknown): string {
  if (value instanceof AbortSignal) return "AbortSignal";
  if (Array.isArray(value)) return "array";
  return value === null ? "null" : typeof value;
}

/** Refuses an argument with anything that would otherwise be ignored, such as a misplaced timeout. */
export function checkKeys(
  given: object,
  what: string,
  kinds: Record<string, Kind>,
): void {
  const shape = `{ ${Object.keys(kinds).join(", ")} }`;
  if (kindOf(given) !== "object") {
    throw new TypeError(
      `${what} must be an object ${shape}, not of type ${kindOf(given)}`,
    );
  }
  for (const [key, value] of Object.entries(given)) {
    if (!Object.hasOwn(kinds, key)) {
      throw new TypeError(
        `${JSON.stringify(key)} does not belong in ${what} ${shape}`,
      );
    }
    if (value !== undefined && !["any", kindOf(value)].includes(kinds[key])) {
      throw new TypeError(
        `${key} must be of type ${kinds[key]}, not ${kindOf(value)}`,
      );
    }
  }
}
