/**
 * ioredis. No ordinary command is withheld, since it may release a lock: its caller stops waiting when the grace ends.
 * A blocking command is refused, withdrawn, or stopped at the server.
 */
import type { Socket } from "node:net";
import type { Instrumentation } from "../base/instrumentation.ts";
import type { Patches } from "../base/patches.ts";
import { inCallersScope, inScope, outsideScopes } from "../base/scopes.ts";
import { blockingCalls, isUnblocked } from "./ioredis/blocking-call.ts";
import { beginCommand, beginPipeline, beginQueued, leadsToBlockingCall } from "./ioredis/callers.ts";
import { blocks, changeBy, changeSession, noteScript, sessionOf } from "./ioredis/commands.ts";
import { Connection, ownCommands } from "./ioredis/connection.ts";
import type { Client, Command, Commander, Ioredis } from "./ioredis/members.ts";

/** Two copies of this library that each held commands back could change their order. */
const INSTRUMENTED = Symbol.for("asyncio-ts.ioredis");

function keepingScope(callback: unknown): unknown {
  return typeof callback === "function" ? inCallersScope(callback as () => unknown) : callback;
}

/** What `Redis` and `Cluster` have in common. */
function patchCommander<Type extends Commander>(
  prototype: Type,
  patches: Patches,
  send: (commander: Type, command: Command, isPipelined: boolean, original: () => unknown) => unknown,
): void {
  const base: Commander = prototype;
  patches.wrap(
    base,
    "sendCommand",
    (sendCommand) =>
      function (this: Commander, ...args) {
        const [command, batch] = args;
        const original = (): unknown => sendCommand.apply(this, args);
        if (!inScope()) return send(this as Type, command, batch != null, original);
        if (batch == null) beginCommand(this, command);
        // Leaving the scope costs more than all the rest, and an ordinary command on a ready connection is only a write.
        const isPlain = !this.isCluster && this.status === "ready" && batch == null && !blocks(command);
        if (isPlain) return send(this as Type, command, false, original);
        return outsideScopes(() => send(this as Type, command, batch != null, original));
      },
  );
  patches.wrap(
    base,
    "connect",
    (connect) =>
      function (this: Commander, callback) {
        const scoped = keepingScope(callback);
        return outsideScopes(() => connect.call(this, scoped));
      },
  );
  patches.wrap(
    base,
    "defineCommand",
    (defineCommand) =>
      function (this: Commander, ...args) {
        noteScript(this, args[0]);
        defineCommand.apply(this, args);
      },
  );
}

function patchClient({ prototype, Command }: Ioredis, patches: Patches): void {
  const connections = new WeakMap<Socket, Connection>();
  const busy = new Set<Connection>();
  patches.onUndo(() => busy.forEach((connection) => connection.retire()));

  /** Asks the server which connection this is, ahead of its first cancellable blocking command. */
  function prepare(client: Client, socket: Socket): void {
    if (connections.has(socket) || client.status !== "ready" || sessionOf(socket).inMulti) return;
    const question = new Command("client", ["info"], { replyEncoding: "utf8" });
    question.promise.catch(() => {});
    ownCommands.add(question);
    client.sendCommand(question);
    const { commandQueue } = client;
    if (commandQueue.peekAt(commandQueue.length - 1)?.command !== question) return;
    connections.set(socket, new Connection(client, socket, question.promise, busy));
  }

  patchCommander(prototype, patches, (client, command, isPipelined, original) => {
    const socket = client.stream;
    const call = blocks(command) ? blockingCalls.get(command) : undefined;
    call?.beforeSending();
    if (call?.withdrawn === true && !isPipelined) return command.promise;
    if (socket !== undefined && (isPipelined ? leadsToBlockingCall.has(command) : call !== undefined)) {
      prepare(client, socket);
    }
    const change = changeBy(command);
    if (change !== undefined) {
      changeSession(client, change);
      if (socket !== undefined && client.status === "ready") changeSession(socket, change);
    }
    if (socket === undefined || (call === undefined && busy.size === 0)) return original();

    const connection = connections.get(socket);
    if (call === undefined && connection?.busy !== true) return original();
    const { toWritable } = command;
    const intercepted: Command["toWritable"] = (destination) => {
      const bytes = toWritable.call(command, destination);
      // An automatic pipeline can land inside a MULTI that was given after it.
      if (call?.withdrawn === false && (connection === undefined || sessionOf(socket).inMulti)) call.leaveAlone();
      return connection === undefined ? bytes : connection.write(command, bytes);
    };
    command.toWritable = intercepted;
    try {
      return original();
    } finally {
      if (command.toWritable === intercepted) command.toWritable = toWritable;
    }
  });

  patches.wrap(
    prototype,
    "disconnect",
    (disconnect) =>
      function (this: Client, ...args) {
        outsideScopes(() => {
          if (this.stream !== undefined) connections.get(this.stream)?.retire();
          disconnect.apply(this, args);
        });
      },
  );

  // The errors that this library brings about are none of `reconnectOnError`'s business.
  patches.wrap(
    prototype,
    "handleReconnection",
    (handleError) =>
      function (error, item) {
        const { command } = item;
        const call = blockingCalls.get(command);
        if (ownCommands.has(command) || call?.withdrawn === true) return command.reject(error);
        if (isUnblocked(error)) {
          if (call?.stopped === true) return command.reject(error);
          if (connections.get(this.stream!)?.mayGetStrayUnblock === true) return void this.sendCommand(command);
        }
        handleError.call(this, error, item);
      },
  );
}

function patchCluster({ Cluster }: Ioredis, patches: Patches): void {
  patchCommander(Cluster.prototype, patches, (cluster, command, isPipelined, original) => {
    if (!isPipelined && blocks(command) && blockingCalls.get(command)?.withdrawn === true) return command.promise;
    const change = changeBy(command);
    if (change !== undefined) changeSession(cluster, change);
    return original();
  });
  // A transaction or an automatic pipeline is only put together once the cluster knows its slots.
  patches.wrap(
    Cluster.prototype,
    "delayUntilReady",
    (delay) =>
      function (this: unknown, callback) {
        delay.call(this, keepingScope(callback));
      },
  );
}

function patchPipeline({ Pipeline, ScanStream }: Ioredis, patches: Patches): void {
  patches.wrap(
    Pipeline.prototype,
    "sendCommand",
    (sendCommand) =>
      function (command) {
        if (inScope()) beginQueued(this, command);
        return sendCommand.call(this, command);
      },
  );
  patches.wrap(
    Pipeline.prototype,
    "exec",
    (exec) =>
      function (...args) {
        if (!inScope() || this._transactions > 0) return exec.apply(this, args);
        beginPipeline(this);
        const callback = keepingScope(args[0]);
        return outsideScopes(() => exec.call(this, callback));
      },
  );
  // An `error` event that nobody listens to would end the process.
  patches.wrap(
    ScanStream.prototype,
    "_read",
    (read) =>
      function () {
        if (this.listenerCount("error") > 0) read.call(this);
        else outsideScopes(() => read.call(this));
      },
  );
}

export const ioredis: Instrumentation = {
  name: "ioredis",
  versions: { from: "5.0.0", below: "7.0.0" },
  identify(exports) {
    const { prototype, Cluster, Command } = exports as Partial<Ioredis>;
    const isRedis = typeof exports === "function" && typeof Cluster === "function" && typeof Command === "function";
    return isRedis && prototype !== undefined && Object.hasOwn(prototype, "sendCommand") ? prototype : undefined;
  },
  patch(exports, patches) {
    const Redis = exports as Ioredis;
    if (INSTRUMENTED in Redis.prototype) throw new Error("another copy of asyncio-ts has instrumented it");
    patches.set(Redis.prototype as { [INSTRUMENTED]?: true }, INSTRUMENTED, true);
    patchClient(Redis, patches);
    patchCluster(Redis, patches);
    patchPipeline(Redis, patches);
  },
};
