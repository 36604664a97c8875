/** A fetch handler on `node:http`, for a simulation and wherever Node's parser is not to be had. */
import type { IncomingMessage, Server, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { nextTick } from "../../base/real-timers.ts";
import { captureAsyncContext, currentScope } from "../../core/current.ts";
import type { Exchange } from "../exchange.ts";
import type { RequestTask } from "../request-task.ts";
import { type FetchApp, HandlerCall, takesBody } from "./handler-call.ts";
import { refusalText } from "./head-text.ts";
import type { FixedBody } from "./light-response.ts";
import { statusOfError } from "./parser.ts";
import type { Reply } from "./reply.ts";
import { RequestBody } from "./request-body.ts";
import { reasonOf, type ResponseHead } from "./response-head.ts";

/** With so many requests waiting their turn, a connection is read no further. */
const MOST_WAITING = 4;

class NodeReply implements Reply {
  readonly #response: ServerResponse;
  readonly #exchange: Exchange;

  constructor(response: ServerResponse, exchange: Exchange) {
    this.#response = response;
    this.#exchange = exchange;
  }

  get open(): boolean {
    return this.#exchange.state === "open" && !this.#response.destroyed;
  }

  send(head: ResponseHead, body: FixedBody): void {
    this.#writeHead(head);
    // Node would write the head in the encoding of a string that follows it.
    this.#response.end(typeof body === "string" ? Buffer.from(body) : body);
  }

  begin(head: ResponseHead): void {
    this.#writeHead(head);
    this.#response.write(Buffer.alloc(0));
  }

  write(chunk: Uint8Array): boolean {
    return this.#response.write(chunk);
  }

  end(): void {
    this.#response.end();
  }

  destroy(): void {
    this.#response.destroy();
  }

  #writeHead(head: ResponseHead): void {
    const length = head.length === undefined ? [] : ["Content-Length", String(head.length)];
    if (head.closes) this.#response.shouldKeepAlive = false;
    this.#response.writeHead(head.status, reasonOf(head), [...head.headers, ...length]);
  }
}

function bodyOf(request: IncomingMessage): RequestBody {
  const body = new RequestBody(() => request.resume());
  request.on("data", (chunk: Buffer) => {
    body.push(new Uint8Array(chunk));
    if (body.full) request.pause();
  });
  request.on("end", () => body.end()).on("error", () => body.cutShort());
  return body;
}

function answer(app: FetchApp, task: RequestTask, request: IncomingMessage, response: ServerResponse): void {
  const { exchange } = task;
  const { method, url: target, rawHeaders: headers, socket } = request;
  const body = takesBody(method!) ? bodyOf(request) : void request.resume();
  const call = new HandlerCall(app, task, new NodeReply(response, exchange), body);
  response.on("drain", () => call.drained());
  response.on("close", () => {
    if (!exchange.whole) return call.abandoned();
    if (body === undefined || request.complete) return;
    body.release(task.loop.facade);
    // Node tells a request nothing once it has been answered.
    const cutShort = (): void => void (request.complete || body.cutShort());
    socket.once("close", cutShort);
    request.once("end", () => socket.off("close", cutShort));
  });
  const peer =
    socket.remoteAddress === undefined ? undefined : { host: socket.remoteAddress, port: socket.remotePort! };
  call.start({ method: method!, target: target!, headers }, peer);
}

/** The responses of one connection. Node would run its pipelined requests side by side, as many as the client sends. */
class Pipeline {
  readonly #socket: Socket;
  /** Those that have yet to close, oldest first. */
  readonly #responses = new Set<ServerResponse>();
  #newest: ServerResponse | undefined = undefined;
  #failure: number | undefined = undefined;

  constructor(socket: Socket) {
    this.#socket = socket;
  }

  /** Calls `begin` once the responses before this one have ended. */
  add(response: ServerResponse, begin: () => void): void {
    this.#responses.add((this.#newest = response));
    response.once("close", () => this.#closed(response));
    if (response.socket !== null) return begin();
    const asyncContext = captureAsyncContext();
    response.once("socket", () => nextTick(() => asyncContext.runInAsyncScope(begin)));
    // After the rest of this read, since Node resumes the socket at the end of each request.
    if (this.#responses.size > MOST_WAITING)
      nextTick(() => this.#responses.size > MOST_WAITING && this.#socket.pause());
  }

  /** The requests before the bad input get their answers first. */
  fail(status: number): void {
    const socket = this.#socket;
    this.#failure ??= status;
    const [current] = this.#responses;
    if (socket.writable && current?.req.complete === true) return void socket.pause();
    const newest = this.#newest;
    if (!socket.writable) return void (socket.writableEnded || socket.destroy());
    const wasAnswered = newest?.req.complete === false && newest.headersSent;
    socket.end(wasAnswered ? "" : refusalText(this.#failure), () => socket.destroy());
  }

  #closed(response: ServerResponse): void {
    this.#responses.delete(response);
    if (this.#newest === response && response.req.complete) this.#newest = undefined;
    if (this.#failure !== undefined) this.fail(this.#failure);
    else if (this.#responses.size === MOST_WAITING) this.#socket.resume();
  }
}

export function serveOverNodeHttp(server: Server, app: FetchApp): void {
  const pipelines = new WeakMap<Socket, Pipeline>();
  const pipelineOf = (socket: Socket): Pipeline =>
    pipelines.get(socket) ?? pipelines.set(socket, new Pipeline(socket)).get(socket)!;
  server.on("request", (request, response) => {
    const task = currentScope().task as RequestTask;
    pipelineOf(request.socket).add(response, () => {
      if (task.done() || task.exchange.state !== "open") return;
      task.startedAt = task.loop.scheduler.clock.now();
      answer(app, task, request, response);
    });
  });
  server.on("clientError", (error: NodeJS.ErrnoException, socket: Socket) => {
    if (/^HPE_|^ERR_HTTP_REQUEST_TIMEOUT$/.test(error.code ?? "")) pipelineOf(socket).fail(statusOfError(error));
    else socket.destroy();
  });
}
