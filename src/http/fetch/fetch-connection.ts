/**
 * One client of `serveFetch`, on a driver's channel. Its requests run one at a time, in their order.
 *
 * The channel and the parser call in at any moment, so those calls only note what has happened. `#advance` acts on it,
 * in a turn of its own.
 */
import { callInScope, captureAsyncContext, enterScope } from "../../core/current.ts";
import type { Scope } from "../../core/scope.ts";
import type { Channel, ChannelOwner, Endpoint } from "../../drivers/driver.ts";
import type { Job, Scheduler } from "../../scheduler/scheduler.ts";
import { type ClientConnection, ClientPace, type ConnectionOwner, TIME_TO_NOTICE } from "../client-connection.ts";
import { takeTurn, whenCodeStops } from "../one-by-one.ts";
import { type RequestOwner, RequestTask } from "../request-task.ts";
import { throwUncaught } from "../sockets/uncaught.ts";
import { ConnectionTimer } from "./connection-timer.ts";
import type { ExchangeOwner, FetchExchange } from "./fetch-exchange.ts";
import { type FetchApp, HandlerCall } from "./handler-call.ts";
import { keepAliveLines, refusalText } from "./head-text.ts";
import { Input } from "./input.ts";
import { Output } from "./output.ts";
import type { Llhttp, RequestHead } from "./parser.ts";
import { headerIn } from "./request-url.ts";
import { plainHead } from "./response-head.ts";

export interface FetchServer {
  readonly app: FetchApp;
  readonly llhttp: Llhttp;
  readonly clients: ConnectionOwner & { readonly scope: Scope };
  /** Gives the connection to `node:http`, with the bytes that followed `head`. */
  upgrade(channel: Channel, head: RequestHead, rest: Buffer | undefined): void;
}

/** Node keeps an idle connection for a second longer than it says, so that a request sent just in time is not lost. */
export const KEEP_ALIVE_MARGIN = 1;
const CONTINUE = /(?:^|\W)100-continue(?:$|\W)/i;

export class FetchConnection implements ClientConnection, RequestOwner, ExchangeOwner, ChannelOwner {
  readonly scope: Scope;
  readonly owner: ConnectionOwner;
  readonly scheduler: Scheduler;
  readonly pace: ClientPace;
  readonly output: Output;
  readonly keepAliveLines: string;
  readonly #server: FetchServer;
  readonly #channel: Channel;
  readonly #peer: Endpoint | undefined;
  readonly #input: Input;
  readonly #timer: ConnectionTimer;
  readonly #asyncContext = captureAsyncContext();
  /** While "ending" it sends what is left. While "lingering" it drops input, which would reset a closed socket. */
  #state: "open" | "ending" | "lingering" | "dropped" | "gone" = "open";
  #task: RequestTask<FetchExchange> | undefined = undefined;
  #turnQueued = false;
  /** Whether it was in use just before the shutdown, or during it. */
  #active = false;
  #lingersUntil = Infinity;

  constructor(server: FetchServer, channel: Channel) {
    const { clients, app } = (this.#server = server);
    const { headersTimeout, keepAliveTimeout } = app.settings;
    this.owner = clients;
    this.scope = clients.scope.withContext(clients.scope.values());
    const scheduler = (this.scheduler = this.scope.loop.scheduler);
    this.pace = new ClientPace(scheduler.clock.now());
    this.keepAliveLines = keepAliveLines(keepAliveTimeout);
    this.#channel = channel;
    this.#peer = channel.info("peername") as Endpoint | undefined;
    this.output = new Output(channel, scheduler, () => this.#outputSent());
    this.#input = new Input(this, channel, scheduler.clock, server.llhttp, app.settings);
    const shortest = Math.min(headersTimeout, keepAliveTimeout + KEEP_ALIVE_MARGIN);
    this.#timer = new ConnectionTimer(scheduler, shortest, (now) => this.#enforceLimits(now));
    channel.open(this);
    if (this.#state === "open") this.#input.resume();
  }

  get isEnding(): boolean {
    return this.owner.closing && this.#input.waiting.length === 0 && this.#input.unparsed === undefined;
  }

  get #isBetweenRequests(): boolean {
    const input = this.#input;
    return this.#task === undefined && input.arriving === undefined && input.waiting.length === 0;
  }

  readonly #turn: Job = { run: () => takeTurn(this) };

  readonly wake = (): void => {
    if (this.#turnQueued) return;
    this.#turnQueued = true;
    whenCodeStops(this.#turn);
  };

  run(): void {
    this.#turnQueued = false;
    try {
      this.#asyncContext.runInAsyncScope(this.#advance, this);
    } catch (error) {
      this.drop();
      throwUncaught(error);
    }
  }

  receivedInPlace(bytes: Uint8Array): void {
    if (this.#state !== "open") return;
    this.#input.add(bytes);
    if (this.#turnQueued) return;
    this.#turnQueued = true;
    takeTurn(this);
  }

  received(chunk: Buffer): void {
    this.receivedInPlace(chunk);
  }

  inputEnded(): void {
    this.#input.ended = true;
    this.#input.setReading(false);
    this.wake();
  }

  sent(): void {
    this.output.sent();
  }

  closed(): void {
    this.#state = "dropped";
    this.output.close();
    this.wake();
  }

  responded(): void {
    const task = this.#task!;
    const { exchange } = task;
    const input = this.#input;
    if (exchange.takenOver) whenCodeStops({ run: () => this.#abandon(task, exchange) });
    else exchange.body?.release(this.scope.loop.facade);
    task.exchangeClosed();
    this.pace.idleSince = this.scheduler.clock.now();
    if (exchange.isLast && this.#state === "open") this.#state = "ending";
    const isQuiet = input.waiting.length === 0 && input.failure === undefined && input.upgrade === undefined;
    if (!isQuiet || exchange.isLast || this.owner.closing) this.wake();
  }

  exchangeClosed(): void {
    this.#task = undefined;
  }

  isIdle(): boolean {
    return this.#state === "open" && this.#isBetweenRequests && this.#input.partialSince === undefined;
  }

  windDown(): void {
    this.#active ||= this.scheduler.clock.now() < this.pace.activeUntil;
    if (this.#isBetweenRequests) this.owner.turnedIdle(this);
  }

  close(): void {
    if (this.#active || !this.output.isSent()) this.#end();
    else this.drop();
  }

  drop(): void {
    if (this.#state === "dropped" || this.#state === "gone") return;
    this.closed();
    this.#channel.flush();
    this.#channel.destroy();
  }

  #advance(): void {
    if (this.#state === "open") this.#serve();
    if (this.#state === "ending") this.#finishOutput();
    if (this.#state === "lingering" && this.#input.ended) this.drop();
    if (this.#state === "dropped") this.#leave();
  }

  #serve(): void {
    const input = this.#input;
    if (this.#task === undefined && input.waiting.length > 0 && this.output.hasRoom())
      this.#begin(input.waiting.shift()!);
    else if (this.#input.ended) return this.#end(input.endsCleanly() ? undefined : 400);
    else if (input.failure !== undefined) this.#refuseBadInput(input.failure);
    else if (this.#task !== undefined) this.#checkRoom(this.#task.exchange);
    else if (this.#isBetweenRequests) this.#turnIdle();
    if (this.#state !== "open") return;
    if (input.resume() || input.ended) this.wake();
  }

  #begin(exchange: FetchExchange): void {
    const { head } = exchange;
    const task = (this.#task = new RequestTask(this, exchange));
    this.pace.requested(task.startedAt!);
    // In a later turn, so that the handler has its chance to answer first, as it has if the bad bytes come later.
    if (this.#input.failure !== undefined) this.wake();
    if (head.isHttp11) {
      if (headerIn(head.headers, "host") === undefined)
        return exchange.send({ ...plainHead(400, "", []), length: 0, closes: true }, null);
      const expectation = headerIn(head.headers, "expect");
      if (expectation !== undefined && !CONTINUE.test(expectation))
        return exchange.send({ ...plainHead(417, "", []), length: 0 }, null);
      if (expectation !== undefined) this.output.write("HTTP/1.1 100 Continue\r\n\r\n");
    }
    enterScope(task.scope);
    (exchange.call = new HandlerCall(this.#server.app, task, exchange, exchange.body)).start(head, this.#peer);
  }

  #checkRoom({ call, begun }: FetchExchange): void {
    if (begun && this.output.hasRoom()) call?.drained();
  }

  /** The requests before the bad bytes get their answers first. */
  #refuseBadInput(status: number): void {
    const exchange = this.#task?.exchange;
    if (exchange?.received === true) this.#checkRoom(exchange);
    else if (this.#input.waiting.length === 0) this.#end(status);
  }

  #turnIdle(): void {
    const { upgrade, unparsed } = this.#input;
    if (upgrade === undefined) {
      this.#active ||= this.owner.closing;
      if (this.owner.closing) this.owner.turnedIdle(this);
    } else if (upgrade.method === "CONNECT") this.#end();
    else if (this.output.isSent()) {
      this.#server.upgrade(this.#channel, upgrade, unparsed);
      this.#leave();
    }
  }

  #outputSent(): void {
    if (this.#task === undefined) this.pace.idleSince = this.scheduler.clock.now();
    this.wake();
  }

  /** Takes no more requests. `status` tells the client why, unless that would break into a response or repeat one. */
  #end(status?: number): void {
    if (this.#state !== "open") return;
    const exchange = this.#task?.exchange ?? this.#input.arriving;
    if (status !== undefined && exchange?.begun !== true) this.output.write(refusalText(status));
    this.#state = "ending";
    this.output.close();
    this.wake();
  }

  #finishOutput(): void {
    this.#abandonRequest();
    this.#input.setReading(true);
    if (!this.output.isSent()) return;
    this.#state = "lingering";
    this.#channel.endOutput();
    this.#timer.checkAt((this.#lingersUntil = this.scheduler.clock.now() + TIME_TO_NOTICE));
  }

  #leave(): void {
    this.#state = "gone";
    this.#abandonRequest();
    this.#input.close();
    this.#timer.stop();
    this.owner.connectionClosed(this);
  }

  #abandonRequest(): void {
    const task = this.#task;
    const exchange = task?.exchange;
    task?.exchangeClosed();
    if (exchange?.whole === false) this.#abandon(task!, exchange);
    this.#input.arriving?.body?.cutShort();
  }

  #abandon(task: RequestTask, { call }: FetchExchange): void {
    callInScope(task.closing(), () => call?.abandoned());
  }

  /** Gives the time at which a limit will next be reached, if the client does nothing. */
  #enforceLimits(now: number): number {
    if (this.#state === "lingering" && now >= this.#lingersUntil) this.drop();
    if (this.#state !== "open") return this.#state === "lingering" ? this.#lingersUntil : Infinity;
    const [input, { pace }] = [this.#input, this];
    const { headersTimeout, requestTimeout, keepAliveTimeout } = this.#server.app.settings;
    // What follows the request in progress may be waiting for the server, and not the server for it.
    if (input.waiting.length > 0 || this.#task?.exchange.received === true) return Infinity;
    const since = pace.unusedSince ?? input.partialSince ?? Infinity;
    const tooSlowAt =
      input.arriving === undefined ? Math.max(since, pace.idleSince) + headersTimeout : since + requestTimeout;
    const isIdle = this.#task === undefined && pace.unusedSince === undefined && this.output.isSent();
    const tooIdleAt = isIdle
      ? Math.max(pace.idleSince, input.partialAt) + keepAliveTimeout + KEEP_ALIVE_MARGIN
      : Infinity;
    if (now >= tooSlowAt) this.#end(408);
    else if (now >= tooIdleAt) this.#end();
    return Math.min(tooSlowAt, tooIdleAt);
  }
}
