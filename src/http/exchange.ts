import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { bodyLengthOf, forgetHead, isHeadWritten } from "./sockets/node-internals.ts";
import { ignoreLateAnswer, noticeAnswer, unwrapped } from "./late-answer.ts";

const REASONS = { 503: "Service Unavailable", 504: "Gateway Timeout" } as const;

export type OwnStatus = keyof typeof REASONS;

type Method = (this: unknown, ...args: unknown[]) => unknown;

const EXCHANGE = Symbol("asyncio-ts.exchange");

/** A request with what its handler answers on: a response, an HTTP/2 stream, or the connection of an upgrade. */
export abstract class Exchange {
  readonly request: IncomingMessage;
  readonly peer: ServerResponse | Socket;
  state: "open" | "ending" | "closed" = "open";
  /** The library has ended it in place of its handler. */
  takenOver = false;
  #answeredLate = false;
  #onAnswer: (() => void) | undefined = undefined;
  /** Takes the place of Node's `end` once the handler's answer is dropped. */
  #lateEnd: Method | undefined = undefined;

  constructor(request: IncomingMessage, peer: ServerResponse | Socket) {
    this.request = request;
    this.peer = peer;
  }

  get upgraded(): boolean {
    return false;
  }

  /** Whether its response has been ended, by anyone. */
  abstract get answered(): boolean;

  /** Whether the head of its response has been sent. */
  abstract get begun(): boolean;

  /** Whether the handler has given all of its answer, though it may have yet to end the response. */
  get whole(): boolean {
    return this.answered && !this.takenOver;
  }

  get answeredByHandler(): boolean {
    return this.#answeredLate || this.whole;
  }

  /**
   * Call it before the handler, if it matters when that has answered. Later would be too late: in
   * `response.end(await work())`, the method is looked up before the wait.
   */
  watchHandler(): void {
    const peer = this.peer as unknown as { [EXCHANGE]: Exchange; end: Method };
    if (Object.hasOwn(peer, "end")) return;
    peer[EXCHANGE] = this;
    peer.end = Exchange.#watchedEnd;
  }

  static readonly #watchedEnd: Method = function (chunk, encoding, callback) {
    const exchange = (this as { [EXCHANGE]: Exchange })[EXCHANGE];
    if (exchange.#onAnswer !== undefined) exchange.#handlerAnswered();
    const end = exchange.#lateEnd ?? (Object.getPrototypeOf(this) as { end: Method }).end;
    return end.call(this, chunk, encoding, callback);
  };

  /** Ends it in place of a handler that has not. `error` is for the writes that the handler still makes. */
  end(status: OwnStatus, error: () => Error): void {
    this.state = "ending";
    if (this.answered) return;
    this.takenOver = true;
    this.takeOver(status, error);
  }

  /** Calls `callback`, in place of any earlier one, when the handler ends a response that has closed without it. */
  whenHandlerAnswers(callback: () => void): void {
    if (this.#onAnswer === undefined && !this.upgraded) noticeAnswer(this.peer, () => this.#handlerAnswered());
    this.#onAnswer = callback;
  }

  protected abstract takeOver(status: OwnStatus, error: () => Error): void;

  /** From now on, the handler's answer is dropped. */
  protected ignoreHandler(status: OwnStatus, error: () => Error): void {
    this.#onAnswer ??= () => {};
    ignoreLateAnswer(this.peer, { status, error, onAnswer: () => this.#handlerAnswered() });
    this.#lateEnd = Reflect.get(this.peer, "end") as Method;
  }

  #handlerAnswered(): void {
    this.#answeredLate = true;
    this.#onAnswer!();
  }
}

export class UpgradeExchange extends Exchange {
  declare readonly peer: Socket;

  override get upgraded(): boolean {
    return true;
  }

  get answered(): boolean {
    return false;
  }

  get begun(): boolean {
    return true;
  }

  protected takeOver(): void {
    const socket = this.peer;
    if (socket.writableFinished) socket.destroy();
    else socket.end().once("finish", () => socket.destroy());
  }
}

type Write = (this: CountedResponse, chunk: unknown, encoding?: unknown, callback?: unknown) => boolean;

const BYTES = Symbol("asyncio-ts.bytes");
type CountedResponse = ServerResponse & { [BYTES]?: number };

/** Middleware such as compression wraps this in turn, so it sees the bytes that are sent. */
const countingWrite: Write = function (chunk, encoding, callback) {
  const accepted = (Object.getPrototypeOf(this) as { write: Write }).write.call(this, chunk, encoding, callback);
  if (this.chunkedEncoding || this.destroyed) return accepted;
  const named = typeof encoding === "string" ? (encoding as BufferEncoding) : undefined;
  this[BYTES] = (this[BYTES] ?? 0) + Buffer.byteLength(chunk as string, named);
  return accepted;
};

/** HTTP/1. */
export class ResponseExchange extends Exchange {
  declare readonly peer: CountedResponse;

  get answered(): boolean {
    // The handler of one that was taken over is shown another `writableEnded`.
    return this.peer.finished;
  }

  get begun(): boolean {
    return isHeadWritten(this.peer);
  }

  override get whole(): boolean {
    const response = this.peer;
    if (this.takenOver) return false;
    return response.finished || (isHeadWritten(response) && (response[BYTES] ?? 0) >= bodyLengthOf(response));
  }

  override watchHandler(): void {
    super.watchHandler();
    if (!Object.hasOwn(this.peer, "write")) this.peer.write = countingWrite as ServerResponse["write"];
  }

  protected takeOver(status: OwnStatus, error: () => Error): void {
    const response = this.peer;
    if (response.headersSent) {
      // Only the loss of its connection can tell a client that a response which has begun is not whole.
      response.destroy();
      return this.whenHandlerAnswers(() => {});
    }
    for (const name of response.getHeaderNames()) response.removeHeader(name);
    unwrapped(response, "writeHead")(status, REASONS[status], { "content-length": 0 });
    unwrapped(response, "end")();
    forgetHead(response);
    this.ignoreHandler(status, error);
  }
}
