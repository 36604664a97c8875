/** Reaches what postgres.js keeps private, starting from its one export. Nothing here opens a socket. */
import net from "node:net";
import type { Query } from "./query.ts";

interface Sql {
  (values: unknown[]): object;
  unsafe(text: string): Query;
  listen: (...args: never[]) => unknown;
}

export type Factory = (options: object) => Sql;

export function isFactory(value: unknown): value is Factory {
  return typeof value === "function" && "PostgresError" in value && "toCamel" in value;
}

/** Options with `shared` count as parsed already, so neither the environment nor a file is read. */
export function emptyPool(factory: Factory): Sql {
  const transform = { column: {}, value: {}, row: {} };
  return factory({ shared: {}, max: 0, no_subscribe: true, types: {}, timers: {}, transform });
}

export function queryPrototypeOf(factory: Factory): Query {
  return Object.getPrototypeOf(emptyPool(factory).unsafe("")) as Query;
}

/**
 * Until the function that it gives is called, tells `see` of each socket on which `method` is called. The call itself
 * goes through if `see` gives true.
 */
export function observeSockets(method: "ref" | "write", see: (socket: net.Socket) => boolean): () => void {
  const prototype = net.Socket.prototype;
  const before = Object.getOwnPropertyDescriptor(prototype, method);
  const original = Reflect.get(prototype, method) as (...args: unknown[]) => unknown;
  function value(this: net.Socket, ...args: unknown[]): unknown {
    return see(this) ? original.apply(this, args) : this;
  }
  Reflect.defineProperty(prototype, method, { value, writable: true, configurable: true });
  return () => {
    if (before === undefined) Reflect.deleteProperty(prototype, method);
    else Reflect.defineProperty(prototype, method, before);
  };
}
