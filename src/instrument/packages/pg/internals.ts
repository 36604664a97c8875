/** The members of pg and pg-pool that are used, public or not. */
import type { EventEmitter } from "node:events";
import type { Socket } from "node:net";
import type { ConnectionOptions } from "node:tls";

export type Callback = (error?: unknown, ...results: unknown[]) => void;

export interface Connection extends EventEmitter {
  stream: Socket;
  ssl: boolean | ConnectionOptions;
  sslNegotiation?: string;
  parsedStatements: Record<string, string | undefined>;
  execute(message: { portal: string }): void;
  sendCopyFail(message: string): void;
}

/** pg's own `Query`, or any other object with `submit`. The client gives it the server's messages. */
export interface Query {
  text?: unknown;
  values?: unknown;
  name?: string;
  rows?: number;
  callback?: Callback;
  _result?: { command?: unknown; rows: unknown[] };
  submit(connection: Connection): unknown;
  handleError: (this: Query, error: unknown, connection: Connection) => void;
  handleCommandComplete(message: { text: string }, connection: Connection): void;
  handleReadyForQuery(connection: Connection): void;
}

export type QueryClass = new (config: unknown, values?: unknown, callback?: unknown) => Query;

export interface Client extends EventEmitter {
  host: string;
  port: number;
  processID: number;
  secretKey: number | Uint8Array;
  connection: Connection;
  /** Whether each query is written at once, without waiting for the one before. */
  pipeline?: boolean;
  readyForQuery?: boolean;
  _Promise: PromiseConstructor;
  _connecting: boolean;
  _connected: boolean;
  _queryable: boolean;
  _ending: boolean;
  _txStatus?: string | null;
  _activeQuery?: Query | null;
  _sentQueryQueue?: Query[];
  _queryQueue?: Query[];
  /** The name of `_queryQueue` before 8.17. */
  queryQueue: Query[];
  /** Writes what is queued, if it is time to. */
  _pulseQueryQueue: (this: Client) => void;
  query: (this: Client, ...args: unknown[]) => unknown;
  connect: (this: Client, callback?: Callback) => Promise<unknown> | undefined;
}

/** A caller in the pool's queue. */
export interface PendingItem {
  callback: Callback;
}

export interface Pool {
  Promise: PromiseConstructor;
  ending: boolean;
  _pendingQueue: Iterable<PendingItem>;
  _pulseQueue(): void;
  _release: (this: Pool, client: Client, idleListener: unknown, error: unknown) => void;
  connect: (this: Pool, callback?: Callback) => unknown;
  query: (this: Pool, ...args: unknown[]) => unknown;
}

export interface Exports {
  Client: { prototype: Client };
  Pool: { prototype: Pool };
  Connection: { prototype: Connection };
  Query: QueryClass;
}

/** The queries that have not been written yet. */
export function queueOf(client: Client): Query[] {
  return client._queryQueue ?? client.queryQueue;
}

/** Replaces a method of one object, without showing among its keys. */
export function override<Target extends object, Name extends keyof Target>(
  target: Target,
  name: Name,
  value: Target[Name],
): void {
  const enumerable = Object.prototype.propertyIsEnumerable.call(target, name);
  Object.defineProperty(target, name, { value, writable: true, configurable: true, enumerable });
}

export function ignore(): void {}
