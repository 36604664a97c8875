import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { watchAfterThrow } from "../core/cancellation/guesses.ts";
import type { TimerHandle } from "../core/handle.ts";
import type { Scope } from "../core/scope.ts";
import { Exchange } from "./exchange.ts";
import { type RequestOwner, RequestTask } from "./request-task.ts";
import { dropNow, isOverChannel, moveToNode } from "./sockets/channel-socket.ts";
import { WriteHolder, type WriteRound } from "./sockets/hold-writes.ts";
import { closeAfterLastResponse } from "./sockets/node-internals.ts";

/** A server's only client leaves nothing to batch. After so many requests like that, Node's own socket is faster. */
const REQUESTS_ALONE = 200;
/** Seconds for which a client that was active a moment ago may go on sending, not knowing that the server has ended. */
const TIME_TO_NOTICE = 0.25;

export interface ConnectionOwner {
  readonly lateWaits: Scope;
  readonly cancelOnDisconnect: boolean;
  readonly closing: boolean;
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
  unusedSince: number | undefined;
  readonly #open: RequestTask[] = [];
  #socket: Socket;
  #writes: WriteHolder | undefined = undefined;
  /** How much had been read when it last turned idle. More than that is the beginning of a request. */
  #readWhenIdle = 0;
  #requestsAlone = 0;
  /** The response that has been told to close the connection. */
  #last: ServerResponse | undefined = undefined;
  /** When its newest request began or, during shutdown, ended. */
  #activeAt = -Infinity;
  #parting = false;
  #giveUpTimer: TimerHandle | undefined = undefined;

  constructor(owner: ConnectionOwner, scope: Scope, socket: Socket) {
    this.owner = owner;
    this.scope = scope;
    this.#socket = socket;
    this.unusedSince = scope.loop.scheduler.clock.now();
    socket.on("close", this.#closed);
  }

  get lateWaits(): Scope {
    return this.owner.lateWaits;
  }

  /** Node knows better which sockets are `betweenRequests`, since it answers some requests itself. */
  isIdle(betweenRequests: Set<Socket>): boolean {
    const socket = this.#socket;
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

  /** Gives no task to a request that follows the last response, since nobody could answer it. */
  begin(request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean): RequestTask | undefined {
    const last = this.#last;
    if (this.#parting || (last !== undefined && (last.headersSent || last.writableEnded) && !last.shouldKeepAlive)) {
      // Node has taken its own listener off.
      if (upgraded) peer.on("error", () => {});
      return undefined;
    }
    const task = new RequestTask(this, new Exchange(request, peer, upgraded));
    this.#open.push(task);
    this.#activeAt = task.startedAt!;
    if (upgraded) this.#writes?.stop();
    else if (this.unusedSince !== undefined && !isOverChannel(this.#socket))
      this.#writes = new WriteHolder(this.owner.writeRound, this.#socket);
    this.unusedSince = undefined;
    if (this.owner.closing) this.windDown();
    return task;
  }

  /** Has its newest response say that it is the last. An upgrade would never end, so it is cancelled. */
  windDown(): void {
    const task = this.#open.at(-1);
    if (task === undefined) return this.owner.turnedIdle(this);
    const { peer, upgraded } = task.exchange;
    if (upgraded)
      return void (task.scope.requests === 0 && task.cancelBecause("shutdown", "the server is shutting down"));
    if (this.#last !== undefined) this.#last.shouldKeepAlive = true;
    const response = peer as ServerResponse;
    this.#last = response.shouldKeepAlive && !response.headersSent ? response : undefined;
    if (this.#last === undefined) return;
    response.shouldKeepAlive = false;
    closeAfterLastResponse(this.#socket, () => this.#part());
  }

  /** What has been written is still sent. */
  close(): void {
    if (this.#parting || this.scope.loop.scheduler.clock.now() < this.#activeAt + TIME_TO_NOTICE) this.#part();
    else this.#socket.destroy();
  }

  drop(): void {
    dropNow(this.#socket);
  }

  exchangeClosed(task: RequestTask): void {
    const { request, answered } = task.exchange;
    const open = this.#open;
    if (open[0] === task) open.shift();
    else open.splice(open.indexOf(task), 1);
    if (!answered && this.owner.cancelOnDisconnect && task.scope.requests === 0) {
      task.cancelBecause("disconnect", "the client has gone");
      // Node fails the reading of a body that was cut short.
      if (!request.complete) watchAfterThrow(task.scope.cancellation!);
    }
    if (open.length > 0 || !answered) return;
    if (request.complete) this.#turnIdle();
    else request.once("end", () => open.length === 0 && this.#turnIdle());
  }

  taskEnded(): void {
    this.owner.taskEnded();
  }

  /**
   * Ends its output, and reads on until the client closes too. Input that met a closed socket would reset the
   * connection, and with it the answers that the client has yet to read.
   */
  #part(): void {
    if (this.#parting) return;
    this.#parting = true;
    const socket = this.#socket;
    socket.end(() => {
      if (!socket.destroyed) this.#giveUpTimer = this.scope.loop.face.callLater(TIME_TO_NOTICE, () => socket.destroy());
    });
  }

  #turnIdle(): void {
    this.#readWhenIdle = this.#socket.bytesRead ?? 0;
    if (this.owner.closing) {
      this.#activeAt = this.scope.loop.scheduler.clock.now();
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
