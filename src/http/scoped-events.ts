/**
 * Node calls the listeners of a request in the async context of its connection, or of whichever request last used that.
 * Here an object's own `emit` is replaced, so that they run in the request's scope. No prototype is touched.
 */
import type { EventEmitter } from "node:events";
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import type { ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import { symbolOn } from "../base/symbols.ts";
import { callInScope, enterScope, inheritedScope } from "../core/current.ts";
import type { Scope } from "../core/scope.ts";
import { parserRestoresContext } from "./sockets/node-internals.ts";

type Emit = (this: unknown, event: string | symbol, ...args: unknown[]) => boolean;

/** Supplies the scope in which the listeners of a request, response or socket run. */
export interface EventOwner {
  readonly scope: Scope;
  /** Called before the listeners of a `close` event, and gives the scope for them. */
  closing?(emitter: EventEmitter): Scope;
  /** Called with the chunk of each `data` event. */
  read?(chunk: unknown): void;
}

/** Called before a server emits an event, to choose the scope for each of its connections and requests. */
export interface ServerHooks {
  connected?(socket: Socket, secured: boolean): Scope;
  /** For HTTP/2. */
  sessionOpened?(session: ServerHttp2Session): void;
  streamOpened?(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): EventOwner | undefined;
  /** Gives the scope for the listeners of the server's `close`. */
  serverClosed?(): Scope | undefined;
  clientFailed?(error: unknown): void;
  /** `peer` is the response, or the socket of an upgrade. With `undefined`, the application never sees the request. */
  requested(request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean): EventOwner | undefined;
}

const BINDING = Symbol("asyncio-ts.binding");

interface BoundEmitter extends EventEmitter {
  [BINDING]?: { owner: EventOwner };
}

/** Looked up each time, since Express swaps prototypes, and tracers patch them. */
function inheritedEmit(emitter: unknown): Emit {
  return (Object.getPrototypeOf(emitter) as { emit: Emit }).emit;
}

function ownEmit(emitter: EventEmitter): Emit | undefined {
  return Object.hasOwn(emitter, "emit") ? (emitter as { emit: Emit }).emit : undefined;
}

/** A separate function, so that its callers allocate no closure and no array on their fast path. */
function emitIn(scope: Scope, emitter: unknown, emit: Emit, ...args: Parameters<Emit>): boolean {
  return callInScope(scope, () => emit.apply(emitter, args));
}

/** From now on, the listeners of `emitter` run in the scope of `owner`. */
export function bindEvents(emitter: BoundEmitter, owner: EventOwner): void {
  if (emitter[BINDING] !== undefined) return void (emitter[BINDING].owner = owner);
  const [binding, own] = [(emitter[BINDING] = { owner }), ownEmit(emitter)];
  // A closure, since reading a property of so many kinds of object is slow.
  emitter.emit = function (this: EventEmitter, ...args: Parameters<Emit>): boolean {
    const { owner } = binding;
    if (args[0] === "data") owner.read?.(args[1]);
    const scope = (args[0] === "close" && owner.closing?.(this)) || owner.scope;
    const emit = own ?? inheritedEmit(this);
    if (inheritedScope() === scope || this.listenerCount(args[0]) === 0) return emit.apply(this, args);
    return emitIn(scope, this, emit, ...args);
  };
}

/** A pipelined response's writes are made by the one before it, whose scope their callbacks would inherit. */
function bindQueuedWrites(response: ServerResponse, owner: EventOwner): void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on the same object
  const { assignSocket } = response;
  response.assignSocket = (socket) => callInScope(owner.scope, () => assignSocket.call(response, socket));
}

/**
 * The package ws inflates messages through one queue for the process, and so emits them in the async context of other
 * connections. It leaves its object on the socket, before it reads any.
 */
function bindWebSocket(socket: BoundEmitter, owner: EventOwner): void {
  const look = (event: unknown): void => {
    if (event !== "data") return;
    const key = symbolOn(socket, "websocket");
    const webSocket = key && (Reflect.get(socket, key) as BoundEmitter | undefined);
    if (typeof webSocket?.emit === "function") bindEvents(webSocket, owner);
  };
  socket.on("newListener", look);
}

/** In order of precedence. A server keeps its replaced `emit` for good, since others may have wrapped that in turn. */
const hooksByServer = new WeakMap<EventEmitter, ServerHooks[]>();

function callHook(hooks: ServerHooks, event: unknown, subject: unknown, peer: unknown): Scope | "refused" | undefined {
  switch (event) {
    case "request":
    case "checkContinue":
    case "checkExpectation":
    case "upgrade":
    case "connect": {
      const request = subject as IncomingMessage & BoundEmitter;
      // The application may pass a request on, or emit something of its own making.
      if (request?.socket == null || request[BINDING] !== undefined || typeof (peer as Socket)?.on !== "function")
        return;
      const upgraded = event === "upgrade" || event === "connect";
      const owner = hooks.requested(request, peer as Socket, upgraded);
      if (owner === undefined) return "refused";
      bindEvents(request, owner);
      bindEvents(peer as Socket, owner);
      if (upgraded) bindWebSocket(peer as Socket, owner);
      else if ((peer as ServerResponse).socket === null) bindQueuedWrites(peer as ServerResponse, owner);
      return owner.scope;
    }
    case "stream": {
      const stream = subject as ServerHttp2Stream | undefined;
      const owner = stream?.session && hooks.streamOpened?.(stream, peer as IncomingHttpHeaders);
      if (owner !== undefined) bindEvents(stream!, owner);
      return owner?.scope;
    }
    case "session":
      hooks.sessionOpened?.(subject as ServerHttp2Session);
      return undefined;
    case "close":
      return hooks.serverClosed?.();
    case "connection":
    case "secureConnection":
      return hooks.connected?.(subject as Socket, event === "secureConnection");
    case "clientError":
      hooks.clientFailed?.(subject);
      return undefined;
    default:
      return undefined;
  }
}

function hooksOf(server: BoundEmitter): ServerHooks[] {
  const known = hooksByServer.get(server);
  if (known !== undefined) return known;
  const list: ServerHooks[] = [];
  hooksByServer.set(server, list);
  const own = ownEmit(server);
  server.emit = function (this: unknown, ...args: Parameters<Emit>): boolean {
    const emit = own ?? inheritedEmit(server);
    const scope = list[0] && callHook(list[0], args[0], args[1], args[2]);
    if (scope === undefined) return emit.apply(this, args);
    if (scope === "refused") return false;
    if (args[0] !== "request" || !parserRestoresContext(server, args[1])) return emitIn(scope, this, emit, ...args);
    // Leaving a scope costs as much as entering it.
    enterScope(scope);
    return emit.apply(this, args);
  };
  return list;
}

/** These hooks replace any earlier ones until the returned function is called. */
export function addServerHooks(server: EventEmitter, hooks: ServerHooks): () => void {
  const list = hooksOf(server);
  list.unshift(hooks);
  return () => void (list.includes(hooks) && list.splice(list.indexOf(hooks), 1));
}

/** These hooks apply whenever the server has no others. */
export function addFallbackHooks(server: EventEmitter, hooks: ServerHooks): void {
  hooksOf(server).push(hooks);
}
