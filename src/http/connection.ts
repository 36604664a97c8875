import type { ServerResponse } from "node:http";
import type { ServerHttp2Session } from "node:http2";
import type { Socket } from "node:net";
import { watchAfterThrow } from "../core/cancellation/guesses.ts";
import type { TimerHandle } from "../core/handle.ts";
import type { Scope } from "../core/scope.ts";
import type { Exchange } from "./exchange.ts";
import { type RequestOwner, RequestTask } from "./request-task.ts";
import { dropNow, isOverChannel, moveToNode } from "./sockets/channel-socket.ts";
import { WriteHolder, type WriteRound } from "./sockets/hold-writes.ts";
import { closeAfterLastResponse } from "./sockets/node-internals.ts";

/** A server's only client leaves nothing to batch. After so many requests like that, Node's own socket is faster. */
const REQUESTS_ALONE = 200;
/** Seconds for which a client that was active a moment ago may go on sending, not knowing that the server has ended. */
const TIME_TO_NOTICE = 0.25;
/** Seconds that a new connection has to begin its request. Its client could not tell that a retry is safe. */
const TIME_TO_BEGIN = 0.25;
/** A client that pauses for longer between its requests is not waited for at shutdown. In seconds. */
const LONGEST_PAUSE = 1;

export interface ConnectionOwner {
  readonly lateWaits: Scope;
  readonly cancelOnDisconnect: boolean;
  readonly closing: boolean;
  /** While it is closing, the time until which a client that was active a moment ago may be waited for. */
  readonly waitsUntil: number;
  readonly endsUpgrades: boolean;
  readonly connections: number;
  readonly writeRound: WriteRound;
  /** It has no exchange open any more, and the server is closing. */
  turnedIdle(connection: Connection): void;
  connectionClosed(connection: Connection): void;
  taskEnded(): void;
}

/** One client of an HTTP server, with its requests whose exchanges are open, oldest first. */
export class Connection implements RequestOwner {
  readonly scope: Scope;
  readonly owner: ConnectionOwner;
  /** When it connected, until its first request. */
  #unusedSince: number | undefined;
  #session: ServerHttp2Session | undefined = undefined;
  readonly #open: RequestTask[] = [];
  #socket: Socket;
  #writes: WriteHolder | undefined = undefined;
  /** How much had been read when it last turned idle. More than that is the beginning of a request. */
  #readWhenIdle = 0;
  #requestsAlone = 0;
  /** The response that has been told to close the connection. */
  #last: Exchange | undefined = undefined;
  /** When it last turned idle. */
  #idleSince = -Infinity;
  /** The seconds for which it was idle before its newest request. */
  #pause = 0;
  /** Whether it was in use just before the shutdown, or during it. */
  #active = false;
  #lingering = false;
  #giveUpTimer: TimerHandle | undefined = undefined;

  constructor(owner: ConnectionOwner, scope: Scope, socket: Socket) {
    this.owner = owner;
    this.scope = scope;
    this.#socket = socket;
    this.#unusedSince = scope.loop.scheduler.clock.now();
    socket.on("close", this.#closed);
  }

  get lateWaits(): Scope {
    return this.owner.lateWaits;
  }

  /** Until then, a request may be on its way to it, which would be lost if it closed. */
  get expectsRequestUntil(): number {
    return this.#unusedSince === undefined
      ? Math.min(this.#activeUntil, this.owner.waitsUntil)
      : this.#unusedSince + TIME_TO_BEGIN;
  }

  get #activeUntil(): number {
    const usualPause = this.#pause < LONGEST_PAUSE ? Math.min(2 * this.#pause, LONGEST_PAUSE) : 0;
    return this.#idleSince + Math.max(TIME_TO_NOTICE, usualPause);
  }

  /** Whether its last response has begun, and has said that it is the last. */
  get #sentConnectionClose(): boolean {
    const response = this.#last?.peer as ServerResponse | undefined;
    return response !== undefined && (response.headersSent || this.#last!.answered) && !response.shouldKeepAlive;
  }

  /** Node knows better which sockets are `betweenRequests`, since it answers some requests itself. */
  isIdle(betweenRequests: Set<Socket>): boolean {
    const socket = this.#socket;
    // Closing a session spares its streams.
    if (this.#session !== undefined) return true;
    if (this.#open.length > 0) return false;
    return (
      (socket.bytesRead ?? 0) === this.#readWhenIdle || (betweenRequests.has(socket) && socket.writableLength === 0)
    );
  }

  /** From now on its bytes go through `socket`, which closes with the one under it. */
  secured(socket: Socket): void {
    this.#socket.off("close", this.#closed);
    this.#socket = socket.on("close", this.#closed);
  }

  /** It speaks HTTP/2. */
  sessionOpened(session: ServerHttp2Session): void {
    this.#session = session;
    if (!this.owner.closing) return;
    this.#unusedSince = this.#now();
    this.windDown();
  }

  /** Gives no task to a request that follows the last response, since nobody could answer it. */
  begin(exchange: Exchange): RequestTask | undefined {
    const { peer, upgraded } = exchange;
    if (this.#lingering || (this.#last !== undefined && this.#sentConnectionClose)) {
      // Node has taken its own listener off.
      if (upgraded) peer.on("error", () => {});
      return undefined;
    }
    const task = new RequestTask(this, exchange);
    if (this.#open.push(task) === 1) this.#pause = task.startedAt! - this.#idleSince;
    if (upgraded) this.#writes?.stop();
    else if (this.#unusedSince !== undefined && this.#session === undefined && !isOverChannel(this.#socket))
      this.#writes = new WriteHolder(this.owner.writeRound, this.#socket);
    this.#unusedSince = undefined;
    if (this.owner.closing) this.windDown();
    return task;
  }

  /** Has its newest response say that it is the last. An upgrade would never end, so it is cancelled. */
  windDown(): void {
    const task = this.#open.at(-1);
    this.#active ||= task !== undefined || this.#now() < this.#activeUntil;
    if (task === undefined || this.#session !== undefined) this.owner.turnedIdle(this);
    else if (!task.exchange.upgraded) this.#makeLast(task.exchange);
    if (!this.owner.endsUpgrades) return;
    for (const each of this.#open)
      if (each.exchange.upgraded && each.scope.requests === 0)
        each.cancelBecause("shutdown", "the server is shutting down");
  }

  /** What has been written is still sent. */
  close(): void {
    if (this.#session !== undefined) this.#closeSession(this.#session);
    else if (this.#lingering || this.#active) this.#lingeringClose();
    else this.#socket.destroy();
  }

  /** Nobody will read the rest of a body that is still arriving, so its connection cannot carry another request. */
  timingOut(exchange: Exchange): void {
    const { request } = exchange;
    if (this.#session !== undefined || request.complete) return;
    this.#makeLast(exchange);
    // Node tells a request nothing once it has been answered, and its reader would wait for good.
    const fail = (): void =>
      void (request.complete || request.destroy(Object.assign(new Error("aborted"), { code: "ECONNRESET" })));
    this.#socket.once("close", fail);
  }

  drop(): void {
    dropNow(this.#socket);
  }

  exchangeClosed(task: RequestTask): void {
    const { exchange } = task;
    const { request, answered } = exchange;
    const open = this.#open;
    if (open[0] === task) open.shift();
    else open.splice(open.indexOf(task), 1);
    if (!answered && this.owner.cancelOnDisconnect && task.scope.requests === 0 && !exchange.whole) {
      task.cancelBecause("disconnect", "the client has gone");
      // Node fails the reading of a body that was cut short.
      if (!request.complete) watchAfterThrow(task.scope.cancellation!);
    }
    if (open.length > 0) return;
    if (this.#session !== undefined) return this.#streamsEnded(this.#session);
    if (!answered) return;
    if (request.complete) this.#turnIdle();
    else request.once("end", () => open.length === 0 && this.#turnIdle());
  }

  taskEnded(): void {
    this.owner.taskEnded();
  }

  #now(): number {
    return this.scope.loop.scheduler.clock.now();
  }

  #makeLast(exchange: Exchange): void {
    if (this.#sentConnectionClose) return;
    if (this.#last !== undefined) (this.#last.peer as ServerResponse).shouldKeepAlive = true;
    const response = exchange.peer as ServerResponse;
    this.#last = response.shouldKeepAlive && !response.headersSent && !exchange.answered ? exchange : undefined;
    if (this.#last === undefined) return;
    response.shouldKeepAlive = false;
    closeAfterLastResponse(this.#socket, () => this.#lingeringClose());
  }

  /** Node sends GOAWAY, and ends the connection after its last stream. */
  #closeSession(session: ServerHttp2Session): void {
    session.close();
    if (this.#open.length === 0) this.#streamsEnded(session);
  }

  /** Some versions of Node wait without end for the client to close its side. */
  #streamsEnded(session: ServerHttp2Session): void {
    if (!this.owner.closing || !(session.closed || session.destroyed)) return;
    if (this.#socket.writableFinished) this.#dropUnlessClosed();
    else this.#socket.once("finish", () => this.#dropUnlessClosed());
  }

  #dropUnlessClosed(): void {
    const socket = this.#socket;
    if (!socket.destroyed)
      this.#giveUpTimer ??= this.scope.loop.facade.callLater(TIME_TO_NOTICE, () => socket.destroy());
  }

  /**
   * Ends its output, and reads on until the client closes too. Input that met a closed socket would reset the
   * connection, and with it the answers that the client has yet to read.
   */
  #lingeringClose(): void {
    if (this.#lingering) return;
    this.#lingering = true;
    this.#socket.end(() => this.#dropUnlessClosed());
  }

  #turnIdle(): void {
    this.#readWhenIdle = this.#socket.bytesRead ?? 0;
    this.#idleSince = this.#now();
    if (this.owner.closing) {
      this.#active = true;
      this.owner.turnedIdle(this);
    } else if (this.owner.connections > 1) this.#requestsAlone = 0;
    else if (++this.#requestsAlone === REQUESTS_ALONE) moveToNode(this.#socket);
  }

  /** Node 20 tells nothing to the responses that were waiting their turn. */
  readonly #closed = (): void => {
    this.#giveUpTimer?.cancel();
    for (const task of [...this.#open]) task.closing(task.exchange.peer);
    this.owner.connectionClosed(this);
  };
}
