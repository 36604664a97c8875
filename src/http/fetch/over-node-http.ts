/** A fetch handler on `node:http`, for a simulation and wherever Node's parser is not to be had. */
import type { IncomingMessage, ServerResponse } from "node:http";
import type { Socket } from "node:net";
import { nextTick } from "../../base/real-timers.ts";
import { callInScope, currentScope } from "../../core/current.ts";
import type { Exchange } from "../exchange.ts";
import type { RequestTask } from "../request-task.ts";
import { type FetchApp, HandlerCall, takesBody } from "./handler-call.ts";
import type { FixedBody } from "./light-response.ts";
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
  const call = new HandlerCall(task, new NodeReply(response, exchange), body);
  response.on("drain", () => call.drained());
  response.on("close", () => {
    if (!exchange.whole) return call.abandoned();
    if (body === undefined || request.complete) return;
    body.release();
    // Node tells a request nothing once it has been answered.
    const cutShort = (): void => void (request.complete || body.cutShort());
    socket.once("close", cutShort);
    request.once("end", () => socket.off("close", cutShort));
  });
  const peer =
    socket.remoteAddress === undefined ? undefined : { host: socket.remoteAddress, port: socket.remotePort! };
  call.start(app, { method: method!, target: target!, headers }, peer);
}

const waitingOn = new WeakMap<Socket, number>();

function countWaiting(socket: Socket, change: number): void {
  const count = (waitingOn.get(socket) ?? 0) + change;
  waitingOn.set(socket, count);
  // After the rest of this read, since Node resumes the socket at the end of each request.
  if (count >= MOST_WAITING) nextTick(() => waitingOn.get(socket)! >= MOST_WAITING && socket.pause());
  else if (count === MOST_WAITING - 1 && change < 0) socket.resume();
}

/** The listener of `request`. It runs in the request's task. */
export function requestListener(app: FetchApp): (request: IncomingMessage, response: ServerResponse) => void {
  return (request, response) => {
    const scope = currentScope();
    const task = scope.task as RequestTask;
    if (response.socket !== null) return answer(app, task, request, response);
    // Node would run pipelined requests side by side, as many as a client sends.
    const begin = (): void => {
      countWaiting(request.socket, -1);
      if (task.done() || task.exchange.state !== "open") return;
      task.startedAt = task.loop.scheduler.clock.now();
      callInScope(scope, () => answer(app, task, request, response));
    };
    countWaiting(request.socket, 1);
    response.once("socket", () => nextTick(begin));
  };
}
