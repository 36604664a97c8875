import type { ServerResponse } from "node:http";
import type { ServerHttp2Session } from "node:http2";
import type { Socket } from "node:net";
import type { TimerHandle } from "../core/handle.ts";
import type { Scope } from "../core/scope.ts";
import { type ClientConnection, ClientPace, type ConnectionOwner, TIME_TO_NOTICE } from "./client-connection.ts";
import type { NodeExchange } from "./node-exchange.ts";
import { type RequestOwner, RequestTask } from "./request-task.ts";
import { dropNow, isOverChannel, moveToNode } from "./sockets/channel-socket.ts";
import { WriteHolder, type WriteRound } from "./sockets/hold-writes.ts";
import { closeAfterLastResponse } from "./sockets/node-internals.ts";

/** A server's only client leaves nothing to batch. After so many requests like that, Node's own socket is faster. */
const REQUESTS_ALONE = 200;

type NodeTask = RequestTask<NodeExchange>;

/** One client of a server of Node's, with its requests whose exchanges are open, oldest first. */
export class Connection implements ClientConnection, RequestOwner {
  readonly scope: Scope;
  readonly owner: ConnectionOwner & { readonly writeRound: WriteRound };
  readonly pace: ClientPace;
  #session: ServerHttp2Session | undefined = undefined;
  readonly #open: NodeTask[] = [];
  #socket: Socket;
  #writes: WriteHolder | undefined = undefined;
  /** How much had been read when it last turned idle. More than that is the beginning of a request. */
  #readWhenIdle = 0;
  #requestsAlone = 0;
  /** The response that has been told to close the connection. */
  #last: NodeExchange | undefined = undefined;
  /** Whether it was in use just before the shutdown, or during it. */
  #active = false;
  #lingering = false;
  #giveUpTimer: TimerHandle | undefined = undefined;

  constructor(owner: Connection["owner"], scope: Scope, socket: Socket) {
    this.owner = owner;
    this.scope = scope;
    this.#socket = socket;
    this.pace = new ClientPace(this.#now());
    socket.on("close", this.#closed);
  }

  /** Whether its last response has begun, and has said that it is the last. */
  get #sentConnectionClose(): boolean {
    const response = this.#last?.peer as ServerResponse | undefined;
    return response !== undefined && (response.headersSent || this.#last!.answered) && !response.shouldKeepAlive;
  }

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
    this.pace.unusedSince = this.#now();
    this.windDown();
  }

  /** Gives no task to a request that follows the last response, since nobody could answer it. */
  begin(exchange: NodeExchange): NodeTask | undefined {
    const { peer, upgraded } = exchange;
    if (this.#lingering || (this.#last !== undefined && this.#sentConnectionClose)) {
      // Node has taken its own listener off.
      if (upgraded) peer.on("error", () => {});
      return undefined;
    }
    const task = new RequestTask(this, exchange);
    if (upgraded) this.#writes?.stop();
    else if (this.pace.unusedSince !== undefined && this.#session === undefined && !isOverChannel(this.#socket))
      this.#writes = new WriteHolder(this.owner.writeRound, this.#socket);
    if (this.#open.push(task) === 1) this.pace.requested(task.startedAt!);
    if (this.owner.closing) this.windDown();
    return task;
  }

  /** Has its newest response say that it is the last. An upgrade would never end, so it is cancelled. */
  windDown(): void {
    const task = this.#open.at(-1);
    this.#active ||= task !== undefined || this.#now() < this.pace.activeUntil;
    if (task === undefined || this.#session !== undefined) this.owner.turnedIdle(this);
    else if (!task.exchange.upgraded) this.#makeLast(task.exchange);
    if (!this.owner.endsUpgrades) return;
    for (const each of this.#open)
      if (each.exchange.upgraded && each.scope.requests === 0)
        each.cancelBecause("shutdown", "the server is shutting down");
  }

  close(): void {
    if (this.#session !== undefined) this.#closeSession(this.#session);
    else if (this.#lingering || this.#active) this.#lingeringClose();
    else this.#socket.destroy();
  }

  /** Nobody will read the rest of a body that is still arriving, so its connection cannot carry another request. */
  timingOut(exchange: NodeExchange): void {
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

  exchangeClosed(task: NodeTask): void {
    const { request, answered } = task.exchange;
    const open = this.#open;
    if (open.length === 1) open.pop();
    else if (open[0] === task) open.shift();
    else open.splice(open.indexOf(task), 1);
    if (open.length > 0) return;
    if (this.#session !== undefined) return this.#streamsEnded(this.#session);
    if (!answered) return;
    if (request.complete) this.#turnIdle();
    else request.once("end", () => open.length === 0 && this.#turnIdle());
  }

  #now(): number {
    return this.scope.loop.scheduler.clock.now();
  }

  #makeLast(exchange: NodeExchange): void {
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
    this.pace.idleSince = this.#now();
    if (this.owner.closing) {
      this.#active = true;
      this.owner.turnedIdle(this);
    } else if (this.owner.connections > 1) this.#requestsAlone = 0;
    else if (++this.#requestsAlone === REQUESTS_ALONE) moveToNode(this.#socket);
  }

  /** Node 20 tells nothing to the responses that were waiting their turn. */
  readonly #closed = (): void => {
    this.#giveUpTimer?.cancel();
    for (const task of [...this.#open]) task.exchangeClosed();
    this.owner.connectionClosed(this);
  };
}
