import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import type { ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { CallbackScope } from "../core/cancellation/callback-scope.ts";
import { type AsyncContext, asyncContextWith } from "../core/current.ts";
import type { TimerHandle } from "../core/handle.ts";
import type { Scope } from "../core/scope.ts";
import type { Channel } from "../drivers/driver.ts";
import type { Clients } from "../net/clients.ts";
import { wrappedBy } from "../net/tls.ts";
import { afterPoll } from "../scheduler/clock.ts";
import type { ClientConnection, ConnectionOwner } from "./client-connection.ts";
import { Connection } from "./connection.ts";
import type { AnyHttpServer } from "./http-server.ts";
import { Http2Exchange } from "./http2-exchange.ts";
import { type NodeExchange, ResponseExchange, UpgradeExchange } from "./node-exchange.ts";
import type { RequestSettings } from "./request-settings.ts";
import { RequestTask } from "./request-task.ts";
import { type EventOwner, addServerHooks, type ServerHooks } from "./scoped-events.ts";
import { admit } from "./sockets/admit.ts";
import { WriteRound } from "./sockets/hold-writes.ts";
import { socketsBetweenRequests } from "./sockets/node-internals.ts";

/** Seconds between two looks at the idle connections, at the least. There may be many. */
const SWEEP_INTERVAL = 0.02;

const CONNECTION = Symbol("asyncio-ts.connection");
type Known = Socket & { [CONNECTION]?: Connection | undefined };

/** The connections of one HTTP server and the tasks of their requests, whoever accepts them. */
export class HttpClients implements Clients, ServerHooks, ConnectionOwner {
  readonly cancelOnDisconnect: boolean;
  /** Whether any request can have a deadline. */
  readonly limitsRequests: boolean;
  /** Where the server's own listeners run. */
  readonly scope: CallbackScope;
  readonly lateWaits: CallbackScope;
  /** Where the code runs that follows the server's close. It is waited for, but never cancelled. */
  readonly afterClose: CallbackScope;
  readonly writeRound: WriteRound;
  closing = false;
  endsUpgrades = false;
  /** Called while it closes, once no more requests are expected. Upgrades are cancelled when it calls back. */
  beforeUpgradesEnd: ((done: () => void) => void) | undefined = undefined;
  /** Takes the connections that a driver has accepted, in place of the server. */
  takeChannel: ((channel: Channel) => void) | undefined = undefined;
  /** Connections and requests so far. */
  readonly arrivals = { connections: 0, requests: 0 };
  readonly #server: AnyHttpServer;
  readonly #settings: RequestSettings;
  readonly #watchers: (() => void)[] = [];
  readonly #asyncContext: AsyncContext;
  readonly #removeHooks: () => void;
  readonly #connections = new Set<ClientConnection>();
  readonly #idle = new Set<ClientConnection>();
  /** While it is closing, the time until which a client that was active a moment ago may be waited for. */
  #waitsUntil = Infinity;
  #tasks = 0;
  #cancelled = false;
  #sweepQueued = false;
  #nextSweep: TimerHandle | undefined;
  #lastRequestsTimer: TimerHandle | undefined;

  /** Its scopes are outside `caller`'s, so that requests outlive the caller's cancellation. */
  constructor(caller: Scope, server: AnyHttpServer, settings: RequestSettings) {
    this.cancelOnDisconnect = settings.cancelOnDisconnect;
    this.#settings = settings;
    this.limitsRequests = settings.timeout !== Infinity || settings.timeoutHeader !== undefined;
    this.#server = server;
    this.writeRound = new WriteRound(caller.loop.scheduler);
    const open = (): CallbackScope => {
      const scope = new CallbackScope(caller.loop, caller.task, caller.context);
      scope.begin();
      scope.onDrained({ run: () => this.#handlerEnded() });
      return scope;
    };
    this.scope = open();
    this.lateWaits = open();
    this.afterClose = open();
    this.#asyncContext = asyncContextWith(this.scope);
    this.#removeHooks = addServerHooks(server, this);
  }

  get connections(): number {
    return this.#connections.size;
  }

  /** The waits of the server's own listeners may be endless, so they count only once they have been cancelled. */
  get handlers(): number {
    const others = this.#cancelled ? this.scope : this.afterClose;
    return this.#tasks + Number(!this.lateWaits.drained) + Number(!others.drained);
  }

  *requests(): Generator<RequestTask> {
    for (const task of this.scope.loop.tasks)
      if (task instanceof RequestTask && task.lateWaits === this.lateWaits) yield task;
  }

  whenFewer(callback: () => void): void {
    this.#watchers.push(callback);
  }

  accept(channel: Channel): void {
    if (this.takeChannel === undefined) this.#asyncContext.runInAsyncScope(admit, undefined, this.#server, channel);
    else if (this.#server.listening) this.#asyncContext.runInAsyncScope(this.takeChannel, undefined, channel);
    else channel.destroy();
  }

  add(connection: ClientConnection): void {
    this.arrivals.connections++;
    this.#connections.add(connection);
    if (this.closing) connection.windDown();
  }

  /** Something other than Node's server reads `socket` from now on, and has been added in its place. */
  forget(socket: Known): void {
    this.connectionClosed(socket[CONNECTION]!);
    socket[CONNECTION] = undefined;
  }

  /** Closes each connection once it has had the answers that it waits for. */
  close(_onlyUnattended: boolean, forGood?: boolean): void {
    if (this.closing) return;
    this.closing = true;
    const { facade } = this.scope.loop;
    const beforeUpgradesEnd = forGood === true ? this.beforeUpgradesEnd : undefined;
    this.#waitsUntil = facade.time() + this.#settings.grace / 2;
    this.endsUpgrades = beforeUpgradesEnd === undefined;
    for (const connection of this.#connections) connection.windDown();
    if (beforeUpgradesEnd === undefined) return;
    let last = facade.time();
    for (const { pace } of this.#idle) last = Math.max(last, pace.expectsRequestUntil(this.#waitsUntil));
    const run = (): void => beforeUpgradesEnd(() => this.#endUpgrades());
    this.#lastRequestsTimer = facade.callAt(Math.min(last, this.#waitsUntil), run);
  }

  /** The server listens anew, and keeps its connections. Only the requests in progress are still this one's. */
  giveUpConnections(): void {
    this.#removeHooks();
    this.#connections.clear();
    this.#idle.clear();
  }

  abort(): void {
    for (const connection of this.#connections) connection.drop();
  }

  cancelHandlers(): void {
    const message = "the server is shutting down";
    if (this.#cancelled) return;
    this.#cancelled = true;
    // Also those that were cancelled before: their time is up.
    for (const task of this.requests()) {
      task.stopAwaitingHandler();
      task.cancelBecause("shutdown", message);
    }
    for (const scope of [this.scope, this.lateWaits]) {
      scope.cancelFor(scope.newCause("shutdown"), message);
      scope.cancellation?.end(); // There may be no code to deliver it to, so it is not watched.
    }
  }

  /** Gives the server back as it was. */
  release(): void {
    this.#removeHooks();
    this.#nextSweep?.cancel();
    this.#lastRequestsTimer?.cancel();
    for (const scope of [this.scope, this.lateWaits, this.afterClose]) scope.close();
  }

  serverClosed(): Scope {
    return this.afterClose;
  }

  sessionOpened(session: ServerHttp2Session): void {
    this.#connectionOf(session.socket).sessionOpened(session);
  }

  /** With a listener of `request`, Node makes a request and a response of the stream, and those get the task. */
  streamOpened(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): EventOwner | undefined {
    return this.#server.listenerCount("request") > 0 ? undefined : this.#begin(Http2Exchange.ofStream(stream, headers));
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

  requested(request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean): EventOwner | undefined {
    const stream = request.httpVersionMajor === 2 && (request as { stream?: ServerHttp2Stream }).stream;
    if (stream) return this.#begin(new Http2Exchange(request, peer, stream, upgraded));
    return this.#begin(upgraded ? new UpgradeExchange(request, peer) : new ResponseExchange(request, peer));
  }

  turnedIdle(connection: ClientConnection): void {
    if (!this.#connections.has(connection)) return;
    this.#idle.add(connection);
    this.#sweepWhenQuiet();
  }

  connectionClosed(connection: ClientConnection): void {
    this.#connections.delete(connection);
    this.#idle.delete(connection);
    this.#tellWatchers();
  }

  taskBegan(): void {
    this.#tasks++;
    this.arrivals.requests++;
  }

  taskEnded(): void {
    this.#tasks--;
    this.#handlerEnded();
  }

  #begin(exchange: NodeExchange): EventOwner | undefined {
    const { request } = exchange;
    const task = this.#connectionOf(request.socket).begin(exchange);
    if (task === undefined || exchange.upgraded) return task;
    const { timeoutHeader } = this.#settings;
    task.limit(this.#settings, request, timeoutHeader && request.headers[timeoutHeader]);
    return task;
  }

  #endUpgrades(): void {
    if (this.endsUpgrades) return;
    this.endsUpgrades = true;
    for (const connection of this.#connections) connection.windDown();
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
    if (!socket.destroyed) this.add(connection);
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
    const { facade, scheduler } = this.scope.loop;
    const now = scheduler.clock.now();
    const betweenRequests = socketsBetweenRequests(this.#server);
    let wait = Infinity;
    for (const connection of this.#idle) {
      const left = connection.pace.expectsRequestUntil(this.#waitsUntil) - now;
      if (left > 0) {
        wait = Math.min(wait, left);
        continue;
      }
      this.#idle.delete(connection);
      if (connection.isIdle(betweenRequests)) connection.close();
    }
    this.#nextSweep?.cancel();
    if (wait === Infinity || !this.scope.open) return;
    this.#nextSweep = facade.callLater(Math.max(wait, SWEEP_INTERVAL), () => this.#sweepWhenQuiet());
  }
}
