import type { IncomingMessage, ServerResponse } from "node:http";
import type { Server as NetServer, Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { show } from "../base/errors.ts";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import { type AsyncContext, asyncContextWith } from "../core/current.ts";
import type { TimerHandle } from "../core/handle.ts";
import type { Scope } from "../core/scope.ts";
import type { Channel } from "../drivers/driver.ts";
import type { Clients } from "../net/clients.ts";
import { wrappedBy } from "../net/tls.ts";
import { afterPoll } from "../scheduler/clock.ts";
import { Connection, type ConnectionOwner } from "./connection.ts";
import { RequestTask } from "./request-task.ts";
import { type Home, receive, type Reception } from "./scoped-events.ts";
import { admit } from "./sockets/admit.ts";
import { WriteRound } from "./sockets/hold-writes.ts";
import { socketsBetweenRequests } from "./sockets/node-internals.ts";

/** A server of `node:http` or `node:https`, such as the one under Express or Fastify. */
export interface NodeHttpServer extends NetServer {
  /** Node's own method, which closes the connections that have no request in progress. */
  closeIdleConnections(): void;
}

export function requireHttpServer(server: unknown, demand: string): NodeHttpServer {
  if (typeof (server as NodeHttpServer | undefined)?.closeIdleConnections === "function")
    return server as NodeHttpServer;
  const advice = "with Express use http.createServer(app), and with Fastify app.server";
  throw new TypeError(`${demand} a node:http server, not ${show(server)}: ${advice}`);
}

/** Seconds that a new connection has to begin its request. Its client could not tell that a retry is safe. */
const TIME_TO_BEGIN = 0.25;

const CONNECTION = Symbol("asyncio-ts.connection");
type Known = Socket & { [CONNECTION]?: Connection };

/** The connections of one HTTP server and the tasks of their requests, whoever accepts them. */
export class HttpClients implements Clients, Reception, ConnectionOwner {
  readonly cancelOnDisconnect: boolean;
  /** Where the server's own listeners run. */
  readonly scope: CallbackScope;
  readonly lateWaits: CallbackScope;
  readonly writeRound: WriteRound;
  closing = false;
  /** Connections and requests so far. */
  readonly arrivals = { connections: 0, requests: 0 };
  readonly #server: NodeHttpServer;
  readonly #watchers: (() => void)[] = [];
  readonly #asyncContext: AsyncContext;
  readonly #stopReceiving: () => void;
  readonly #connections = new Set<Connection>();
  readonly #idle = new Set<Connection>();
  #tasks = 0;
  #cancelled = false;
  #sweepQueued = false;
  #nextSweep: TimerHandle | undefined;

  /** Its scopes are outside `caller`'s, so that requests outlive the caller's cancellation. */
  constructor(caller: Scope, server: NodeHttpServer, cancelOnDisconnect: boolean) {
    this.cancelOnDisconnect = cancelOnDisconnect;
    this.#server = server;
    this.writeRound = new WriteRound(caller.loop.scheduler);
    const open = (): CallbackScope => {
      const scope = new CallbackScope(caller.loop, caller.task, caller.context);
      scope.begin();
      scope.onRest({ run: () => this.#handlerEnded() });
      return scope;
    };
    this.scope = open();
    this.lateWaits = open();
    this.#asyncContext = asyncContextWith(this.scope);
    this.#stopReceiving = receive(server, this);
  }

  get connections(): number {
    return this.#connections.size;
  }

  /** The waits of the server's own listeners may be endless, so they count only once they have been cancelled. */
  get handlers(): number {
    return this.#tasks + Number(!this.lateWaits.atRest) + Number(this.#cancelled && !this.scope.atRest);
  }

  *requests(): Generator<RequestTask> {
    for (const task of this.scope.loop.tasks)
      if (task instanceof RequestTask && task.lateWaits === this.lateWaits) yield task;
  }

  whenFewer(callback: () => void): void {
    this.#watchers.push(callback);
  }

  accept(channel: Channel): void {
    this.#asyncContext.runInAsyncScope(admit, undefined, this.#server, channel);
  }

  /** Closes each connection once it has had the answers that it waits for. */
  close(): void {
    if (this.closing) return;
    this.closing = true;
    for (const connection of this.#connections) connection.windDown();
  }

  abort(): void {
    for (const connection of this.#connections) connection.drop();
  }

  cancelHandlers(): void {
    const message = "the server is shutting down";
    if (this.#cancelled) return;
    this.#cancelled = true;
    // Also those that were cancelled before: their time is up.
    for (const task of this.requests()) task.cancelBecause("shutdown", message);
    for (const scope of [this.scope, this.lateWaits]) {
      scope.cancelFor(scope.newCause("shutdown"), message);
      scope.cancellation?.end(); // Nobody need be there to hear it, so it is not watched.
    }
  }

  /** Gives the server back as it was. */
  release(): void {
    this.#stopReceiving();
    this.#nextSweep?.cancel();
    this.scope.close();
    this.lateWaits.close();
  }

  connected(socket: Known, secured: boolean): Scope {
    const under = secured ? (wrappedBy(socket as TLSSocket) as Known | undefined)?.[CONNECTION] : undefined;
    under?.secured(socket);
    return (socket[CONNECTION] = under ?? this.#connectionOf(socket)).scope;
  }

  /** A parser's error holds the input that caused it, whose memory may be used again. */
  clientFailed(error: { rawPacket?: unknown } | undefined): void {
    if (Buffer.isBuffer(error?.rawPacket)) error.rawPacket = Buffer.from(error.rawPacket);
  }

  requested(request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean): Home | undefined {
    const task = this.#connectionOf(request.socket).begin(request, peer, upgraded);
    if (task === undefined) return undefined;
    this.#tasks++;
    this.arrivals.requests++;
    return task;
  }

  turnedIdle(connection: Connection): void {
    this.#idle.add(connection);
    this.#sweepWhenQuiet();
  }

  connectionClosed(connection: Connection): void {
    this.#connections.delete(connection);
    this.#idle.delete(connection);
    this.#tellWatchers();
  }

  taskEnded(): void {
    this.#tasks--;
    this.#handlerEnded();
  }

  /** Nobody waits for the handlers while there are connections, and a pool would send a message for each request. */
  #handlerEnded(): void {
    if (this.#connections.size === 0) this.#tellWatchers();
  }

  #tellWatchers(): void {
    for (const watcher of this.#watchers) watcher();
  }

  #connectionOf(socket: Known): Connection {
    const known = socket[CONNECTION];
    if (known?.owner === this) return known;
    const connection = new Connection(this, this.scope.withContext(this.scope.values()), socket);
    this.arrivals.connections++;
    if (!socket.destroyed) this.#connections.add(connection);
    if (this.closing) connection.windDown();
    return (socket[CONNECTION] = connection);
  }

  /** A connection that looks idle may have a request waiting in the kernel, until a poll has brought none. */
  #sweepWhenQuiet(): void {
    if (this.#sweepQueued) return;
    this.#sweepQueued = true;
    const { requests } = this.arrivals;
    afterPoll(() => {
      this.#sweepQueued = false;
      if (this.arrivals.requests === requests) this.#sweep();
      else this.#sweepWhenQuiet();
    });
  }

  #sweep(): void {
    const { face, scheduler } = this.scope.loop;
    const now = scheduler.clock.now();
    const betweenRequests = socketsBetweenRequests(this.#server);
    let wait = 0;
    for (const connection of this.#idle) {
      const left = (connection.unusedSince ?? -Infinity) + TIME_TO_BEGIN - now;
      wait = Math.max(wait, left);
      if (left > 0) continue;
      this.#idle.delete(connection);
      if (connection.isIdle(betweenRequests)) connection.close();
    }
    this.#nextSweep?.cancel();
    if (wait > 0 && this.scope.open) this.#nextSweep = face.callLater(wait, () => this.#sweepWhenQuiet());
  }
}
