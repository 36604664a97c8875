/** The members of mysql2 that are relied on, and how its classes are reached from either of its entry points. */
import { EventEmitter } from "node:events";
import type { Duplex } from "node:stream";
import { outsideScopes } from "../../base/scopes.ts";

export type Callback = (error?: Error | null, ...results: unknown[]) => void;

export interface Queue<Item> {
  readonly length: number;
  get(index: number): Item;
  shift(): Item | undefined;
  removeOne(index: number): unknown;
  toArray(): Item[];
}

export interface Packet {
  isError(): boolean;
}

/** One request and its reply. A connection runs one at a time. */
export interface Command extends EventEmitter {
  /** Called with no packet when its turn comes, and then with each packet of the reply. True when it is over. */
  execute(packet: Packet | undefined, connection: Connection): boolean;
  /** Without one, the outcome is given as events. */
  onResult?: Callback;
  /** Of a query or an execution. A query's has its values in it. */
  sql?: unknown;
  /** Of an execution. */
  statement?: { query: unknown };
  parameters?: unknown[];
  /** Of a preparation. */
  query?: unknown;
  queryTimeout?: NodeJS.Timeout | null;
  /** Of the result that is being read: 0 if it has no rows. */
  _fieldCount?: number;
  stream?: (...args: unknown[]) => EventEmitter;
}

export interface Config {
  host?: string;
  port?: number;
  socketPath?: string;
  stream?: unknown;
  isServer?: boolean;
  pool?: object;
}

export interface Connection extends EventEmitter {
  config: Config;
  stream: Duplex & { remoteAddress?: string; remotePort?: number; unref?(): void; destroySoon?(): void };
  threadId: number | null;
  /** The flags of the latest reply that was not an error. Only recent versions keep them. */
  serverStatus?: number;
  _command: Command | null | undefined;
  _commands: Queue<Command>;
  _closing?: boolean;
  _paused: boolean;
  _fatalError: Error | null;
  _pool?: Pool | null;
  /** How many commands have been written behind the running one, with the option `pipelining`. */
  _pipelinedCount?: number;
  _isSessionNeutral?: (this: Connection, command: Command) => boolean;
  _notifyError: (this: Connection, error: Error) => void;
  addCommand: (this: Connection, command: Command) => Command;
  handlePacket: (this: Connection, packet?: Packet) => void;
  connect: (this: Connection, callback?: Callback) => void;
  execute: (this: Connection, ...args: unknown[]) => Command;
  changeUser: (this: Connection, ...args: unknown[]) => Command | undefined;
  reset?: (this: Connection, ...args: unknown[]) => Command | undefined;
  writePacket: () => void;
  resume(): void;
  release(): void;
  destroy(): void;
  end(): void;
}

export interface ConnectionClass {
  new (options: { config: Config }): Connection;
  prototype: Connection;
  createQuery(options: object, values: undefined, callback: undefined, config: object): Command;
}

/** A pool, or some of the pools of a cluster. */
export interface Source {
  getConnection: (this: Source, callback: Callback) => unknown;
  query: (this: Source, ...args: unknown[]) => Command | undefined;
  execute: (this: Source, ...args: unknown[]) => undefined;
}

export interface Pool extends Source {
  _allConnections: Queue<Connection>;
  _connectionQueue: Pick<Queue<Callback>, "toArray">;
  releaseConnection: (this: Pool, connection: Connection) => void;
}

export interface HasPromises {
  promise(this: object, implementation: unknown): object;
}

export interface Classes {
  /** The one from which plain and pooled connections both inherit. */
  Connection: ConnectionClass;
  /** The rest are prototypes. */
  pool: Pool & HasPromises;
  pooledConnection: HasPromises;
  clusterNamespace: Source;
  isPromiseEntry: boolean;
}

interface Cluster {
  of(pattern: string): Source;
}

interface Exports {
  Pool?: { prototype: Classes["pool"] };
  PoolConnection?: { prototype: HasPromises };
  PromisePool?: unknown;
  createPool(config: object): { pool: Pool };
  createPoolCluster(): Cluster & { poolCluster?: Cluster };
}

/** The object in the prototype chain of `object` that defines `name`. */
export function definer<Shape extends object>(object: Shape, name: string): Shape {
  let each: Shape | null = object;
  while (each !== null && !Object.hasOwn(each, name)) each = Object.getPrototypeOf(each) as Shape | null;
  if (each === null) throw new TypeError(`it has no method ${name}`);
  return each;
}

/** `mysql2/promise` exports none of the classes below it, so they are taken from a connection that has no socket. */
function samplesOf(exports: Exports): [Classes["pool"], HasPromises] {
  const { pool } = exports.createPool({ stream: new EventEmitter(), isServer: true, connectTimeout: 0 });
  pool.getConnection(() => {});
  const connection = pool._allConnections.get(0);
  connection.emit("connect");
  return [Object.getPrototypeOf(pool) as Classes["pool"], Object.getPrototypeOf(connection) as HasPromises];
}

const found = new WeakMap<object, Classes>();

/** Gives `undefined` if `given` is neither `mysql2` nor `mysql2/promise`. */
export function classesOf(given: unknown): Classes | undefined {
  const exports = given as Exports | null | undefined;
  if (typeof exports?.createPoolCluster !== "function") return undefined;
  const isPromiseEntry = typeof exports.PromisePool === "function";
  if (!isPromiseEntry && (exports.Pool === undefined || exports.PoolConnection === undefined)) return undefined;
  if (!found.has(exports)) {
    const [pool, pooledConnection] = isPromiseEntry
      ? outsideScopes(() => samplesOf(exports))
      : [exports.Pool!.prototype, exports.PoolConnection!.prototype];
    const cluster = exports.createPoolCluster();
    found.set(exports, {
      Connection: definer(pooledConnection, "addCommand").constructor as ConnectionClass,
      pool,
      pooledConnection,
      clusterNamespace: Object.getPrototypeOf((cluster.poolCluster ?? cluster).of("*")) as Source,
      isPromiseEntry,
    });
  }
  return found.get(exports);
}

/** The text of a query or an execution. */
export function textOf(command: Command): string | undefined {
  const text = command.statement?.query ?? command.sql;
  return typeof text === "string" ? text : undefined;
}

export interface Answer {
  error?: Error & { errno?: number };
  /** The last row, as text. */
  row?: (string | null)[];
  /** The server's status flags, for a statement that gives no rows. */
  status?: number;
}

/** A query of this library's own, which fills in `answer`. The program's formats, casts and tracing do not apply. */
export function ownQuery(Connection: ConnectionClass, sql: string, answer: Answer): Command {
  const typeCast = (field: { string(encoding: string): string | null }): string | null => field.string("utf8");
  const options = { sql, rowsAsArray: true, nestTables: false, typeCast };
  return Connection.createQuery(options, undefined, undefined, {})
    .on("error", (error: Error) => (answer.error = error))
    .on("result", (result: (string | null)[] | { serverStatus: number }) => {
      if (Array.isArray(result)) answer.row = result;
      else answer.status = result.serverStatus;
    });
}

/** Closes `connection` at once, takes it out of its pool, and fails the commands that wait behind the running one. */
export function closeConnection(connection: Connection, error: Error): void {
  connection._command = null;
  connection._fatalError ??= error;
  connection.writePacket = () => {}; // LOAD DATA may still be sending its file.
  connection.destroy();
  connection.stream.destroy();
  for (let command; (command = connection._commands.shift()) !== undefined;) {
    if (command.onResult) {
      // Whoever called `end()` has what they asked for.
      command.onResult(command.constructor.name === "Quit" ? undefined : error);
    } else {
      if (command.listenerCount("error") > 0) command.emit("error", error);
      command.emit("end");
    }
  }
  if (connection.listenerCount("error") > 0) connection.emit("error", error);
}
