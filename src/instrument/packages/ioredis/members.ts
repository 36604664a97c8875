/** The members of ioredis that are relied on. They are the same in versions 5 and 6. */
import type { Socket } from "node:net";

export interface Command {
  name: string;
  args: unknown[];
  promise: Promise<unknown>;
  /** Both are the command's own properties, which ioredis wraps and replaces as it retries. */
  resolve: (reply: unknown) => unknown;
  reject: (error: Error) => void;
  /** Since version 6. A cluster does not send a command that has it. */
  isSettled?: boolean;
  /** Called each time that the command is really written. */
  toWritable: (this: Command, socket: unknown) => string | Buffer;
}

export type CommandClass = new (name: string, args: string[], options: { replyEncoding: "utf8" }) => Command;

export interface Options {
  host?: string;
  path?: string;
  tls?: object | boolean;
  sentinels?: unknown;
  enableTLSForSentinelMode?: boolean;
  Connector?: unknown;
  enableAutoPipelining?: boolean;
  enableOfflineQueue?: boolean;
  autoResendUnfulfilledCommands?: boolean;
  retryStrategy?: unknown;
  maxRetriesPerRequest?: number | null;
}

/** A `Redis` or a `Cluster`. */
export interface Commander {
  isCluster: boolean;
  status: string;
  options: Options;
  /** What `defineCommand` has added, by name. */
  scriptsSet?: object;
  /** `batch` is given for the commands of a pipeline, which writes them all at its last. */
  sendCommand(this: this, command: Command, batch?: unknown, node?: unknown): unknown;
  connect(this: this, callback?: unknown): Promise<void>;
  disconnect(this: this, reconnect?: boolean): void;
  defineCommand(this: this, name: string, definition: unknown): void;
}

/** A `Redis`: one connection. A cluster has one for each node. */
export interface Client extends Commander {
  manuallyClosing: boolean;
  stream: Socket | undefined;
  condition?: { subscriber: unknown } | null;
  /** What has been written and not answered, oldest first. Each reply goes to the oldest. */
  commandQueue: {
    length: number;
    peekAt(index: number): { command: Command & { pipelineIndex?: number } } | undefined;
  };
  /** Gets every error reply, and asks the option `reconnectOnError`. */
  handleReconnection(this: Client, error: Error, item: { command: Command }): void;
  duplicate(override: object): Client;
  call(name: string, ...args: string[]): Promise<unknown>;
  on(event: string, listener: (...args: unknown[]) => void): unknown;
}

export interface Pipeline {
  redis: Commander;
  _queue: Command[];
  /** While above 0, `exec` only queues an EXEC. */
  _transactions: number;
  promise: Promise<unknown>;
  resolve: (results: unknown) => void;
  reject: (error: Error) => void;
  sendCommand(this: Pipeline, command: Command): unknown;
  exec(this: Pipeline, callback?: unknown): unknown;
}

export interface ScanStream {
  _read(this: ScanStream): void;
  listenerCount(event: string): number;
}

export interface Ioredis {
  prototype: Client;
  Cluster: { prototype: Commander & { delayUntilReady(this: unknown, callback: unknown): void } };
  Pipeline: { prototype: Pipeline };
  ScanStream: { prototype: ScanStream };
  Command: CommandClass;
}
