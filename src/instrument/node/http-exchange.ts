/** One request of `node:http` that was made in a scope, until its answer has fully arrived or it is upgraded. */
import type { ClientRequest, ClientRequestArgs, IncomingMessage } from "node:http";
import { nextTick, setImmediate } from "../../base/real-timers.ts";
import type { Call } from "../base/call.ts";
import { inCallersScope, outsideScopes } from "../base/scopes.ts";
import { NodeBody } from "./node-body.ts";
import { identityOf, targetOf, timeoutHeader } from "./requests.ts";
import { beginRequest, isSharedRequest } from "./shared-requests.ts";
import { hasErrorListener, keepFromCrashing } from "./unhandled-errors.ts";

export interface Agent {
  addRequest(request: ClientRequest, options: ClientRequestArgs): void;
  requests?: Record<string, ClientRequest[] | undefined>;
}

interface Request extends ClientRequest {
  agent?: Agent | null;
  /** The head as text, once it has been rendered. */
  _header?: string | null;
  _headerSent?: boolean;
}

type Emit = (event: string | symbol, ...args: unknown[]) => boolean;
type Run = (callback: () => boolean) => boolean;

const runNow: Run = (callback) => callback();

function urlOf(request: Request, { port }: ClientRequestArgs): string {
  const { protocol, host, path } = request;
  const name = host.includes(":") && !host.startsWith("[") ? `[${host}]` : host;
  const isDefault = Number(port) === (protocol === "https:" ? 443 : 80);
  return targetOf(`${protocol}//${name}${isDefault ? "" : `:${port}`}`, path);
}

function addTimeoutHeader(request: Request, call: Call, url: string): void {
  const header = timeoutHeader(call, url);
  if (header === undefined) return;
  const { name } = header;
  if (!request.headersSent) return void request.setHeader(name, header.value(request.getHeader(name)));
  // Headers that were given as an array are rendered at once. With `Expect` they have been written too.
  const head = request._header;
  if (typeof head !== "string" || request._headerSent !== false || head.toLowerCase().includes(`\r\n${name}:`)) return;
  request._header = `${head.slice(0, -2)}${name}: ${header.value(undefined)}\r\n\r\n`;
}

/** Otherwise the agent would keep it, and open a socket for it. */
function leaveQueue(request: Request): void {
  const queues = request.agent?.requests;
  for (const [name, queue] of Object.entries(queues ?? {})) {
    const index = Array.isArray(queue) ? queue.indexOf(request) : -1;
    if (index < 0) continue;
    queue!.splice(index, 1);
    if (queue!.length === 0) delete queues![name];
  }
}

class Exchange {
  readonly #request: Request;
  readonly #call: Call | undefined;
  /** The socket has no scope, so the listeners of the request and its response are given their caller's. */
  readonly #run = inCallersScope(runNow);
  readonly #emit: Emit;
  #response: IncomingMessage | undefined = undefined;
  #body: NodeBody | undefined = undefined;
  #failed = false;
  #closed = false;

  constructor(request: Request, call: Call | undefined) {
    this.#request = request;
    this.#call = call;
    this.#emit = this.#bind(request);
    // A listener would change what Node does with an answer or an upgrade that nobody listens for.
    request.emit = (event: string | symbol, ...args: unknown[]) => this.#onEvent(event, args);
  }

  refuse(error: Error): void {
    this.#failed = true;
    // Until then it takes writes as usual, and goes nowhere.
    setImmediate(() => {
      this.#request.destroy(error);
      this.#emitError(error);
      this.#onEvent("close", []);
    });
  }

  stop(): void {
    const [request, response, call] = [this.#request, this.#response, this.#call!];
    if (request.destroyed || response?.complete === true || response?.destroyed === true) return;
    const error = call.error();
    this.#failed = true;
    if (hasErrorListener(request) && (this.#body?.hasReader ?? true)) call.fail();
    if (response !== undefined) {
      // `request.destroy` would end the body with another error, or as if it were whole if it has no length.
      this.#body!.stopping();
      this.#emitError(error);
      return void response.destroy(error);
    }
    const waits = request.socket == null;
    request.destroy(error);
    this.#emitError(error);
    if (!waits) return;
    // Node would say nothing until the request had its socket.
    leaveQueue(request);
    nextTick(() => this.#onEvent("close", []));
  }

  #bind(emitter: NodeJS.EventEmitter): Emit {
    const emit = (emitter as { emit: Emit }).emit;
    return (...args) => this.#run(() => emit.apply(emitter, args));
  }

  /** Others may have wrapped `emit` since, to see its events. */
  #emitError(error: Error): void {
    this.#failed = false;
    if (hasErrorListener(this.#request)) this.#request.emit("error", keepFromCrashing(error));
    this.#failed = true;
  }

  #onEvent(event: string | symbol, args: unknown[]): boolean {
    switch (event) {
      case "response":
        this.#adopt(args[0] as IncomingMessage);
        break;
      case "error":
        if (this.#failed) return true;
        break;
      case "close":
        if (this.#closed && this.#failed) return true;
        this.#closed = true;
        this.#call?.end();
        break;
      case "upgrade":
      case "connect":
        this.#call?.end();
    }
    return this.#emit(event, ...args);
  }

  #adopt(response: IncomingMessage): void {
    this.#response = response;
    response.emit = this.#bind(response);
    if (this.#call !== undefined) this.#body = new NodeBody(response, this.#call);
  }
}

/** `connect` hands the request to its agent. */
export function sendInScope(request: Request, options: ClientRequestArgs, connect: () => void): void {
  const url = urlOf(request, options);
  const { socketPath = "" } = options;
  const userAgent = request.getHeader("user-agent");
  const call = beginRequest(() => identityOf(request.method, url) + socketPath, url, userAgent);
  const exchange = new Exchange(request, call);
  const refusal = request.destroyed ? undefined : call?.refusal();
  if (refusal !== undefined) return exchange.refuse(refusal);
  if (call !== undefined && !socketPath) addTimeoutHeader(request, call, url);
  outsideScopes(connect);
  if (!request.destroyed) call?.watch(() => isSharedRequest(url, userAgent) || exchange.stop());
}
