export { type Client, connect } from "./client.js";
export { AtomikError } from "./error.js";
export type { Options } from "./link.js";
export type { Op, Value } from "./operations.js";
export type { Change } from "./subscription.js";
export type {
  Settings,
  Table,
  TableInfo,
  Until,
  WaitOptions,
} from "./table.js";
