import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { Exchange, type OwnStatus } from "./exchange.ts";
import { bodyLengthOf, forgetHead, isHeadWritten } from "./sockets/node-internals.ts";
import { ignoreLateAnswer, noticeAnswer, unwrapped } from "./late-answer.ts";

const REASONS = { 503: "Service Unavailable", 504: "Gateway Timeout" } as const;

type Method = (this: unknown, ...args: unknown[]) => unknown;

/** A request of Node's, with what its handler answers on: a response, an HTTP/2 stream, or the connection of an upgrade. */
export abstract class NodeExchange extends Exchange {
  readonly request: IncomingMessage;
  readonly peer: ServerResponse | Socket;
  /** Takes the place of Node's `end` once the handler's answer is dropped. */
  #lateEnd: Method | undefined = undefined;

  constructor(request: IncomingMessage, peer: ServerResponse | Socket) {
    super();
    this.request = request;
    this.peer = peer;
  }

  get method(): string | undefined {
    return this.request.method;
  }

  get target(): string {
    return this.request.url ?? "";
  }

  get received(): boolean {
    return this.request.complete;
  }

  override endsWith(emitter: unknown): boolean {
    return emitter === this.peer;
  }

  /** Later would be too late: in `response.end(await work())`, the method is looked up before the wait. */
  override watchHandler(): void {
    const peer = this.peer as unknown as { end: Method };
    if (Object.hasOwn(peer, "end")) return;
    peer.end = (chunk, encoding, callback) => {
      if (this.expectsLateAnswer) this.handlerAnsweredLate();
      const end = this.#lateEnd ?? (Object.getPrototypeOf(peer) as typeof peer).end;
      return end.call(peer, chunk, encoding, callback);
    };
  }

  override whenHandlerAnswers(callback: () => void): void {
    if (!this.expectsLateAnswer && !this.upgraded) noticeAnswer(this.peer, () => this.handlerAnsweredLate());
    super.whenHandlerAnswers(callback);
  }

  /** From now on, the handler's answer is dropped. */
  protected ignoreHandler(status: OwnStatus, error: () => Error): void {
    if (!this.expectsLateAnswer) super.whenHandlerAnswers(() => {});
    ignoreLateAnswer(this.peer, { status, error, onAnswer: () => this.handlerAnsweredLate() });
    this.#lateEnd = Reflect.get(this.peer, "end") as Method;
  }
}

export class UpgradeExchange extends NodeExchange {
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
export class ResponseExchange extends NodeExchange {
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
