/**
 * Node calls the listeners of a request in the async context of its connection, or of whichever request last used that.
 * Here an object's own `emit` is replaced, so that they run in the request's scope. No prototype is touched.
 */
import type { EventEmitter } from "node:events";
import type { IncomingHttpHeaders, IncomingMessage, ServerResponse } from "node:http";
import type { ServerHttp2Session, ServerHttp2Stream } from "node:http2";
import type { Socket } from "node:net";
import { symbolOn } from "../base/symbols.ts";
import { callInScope, inheritedScope } from "../core/current.ts";
import type { Scope } from "../core/scope.ts";

type Emit = (this: unknown, event: string | symbol, ...args: unknown[]) => boolean;

/** Where an object's events belong. */
export interface Home {
  readonly scope: Scope;
  /** Called before the listeners of a `close` event, and gives the scope for them. */
  closing?(emitter: EventEmitter): Scope;
}

/** Gives each of a server's connections and requests a home. */
export interface Reception {
  connected?(socket: Socket, secured: boolean): Scope;
  /** For HTTP/2. */
  sessionOpened?(session: ServerHttp2Session): void;
  streamOpened?(stream: ServerHttp2Stream, headers: IncomingHttpHeaders): Home | undefined;
  /** Gives the scope for the listeners of the server's `close`. */
  serverClosed?(): Scope | undefined;
  clientFailed?(error: unknown): void;
  /** `peer` is the response, or the socket of an upgrade. With `undefined`, the application never sees the request. */
  requested(request: IncomingMessage, peer: ServerResponse | Socket, upgraded: boolean): Home | undefined;
}

const HOME = Symbol("asyncio-ts.home");
const OWN_EMIT = Symbol("asyncio-ts.emit");

interface Housed extends EventEmitter {
  [HOME]?: Home;
  [OWN_EMIT]?: Emit;
}

/** Looked up each time, since Express swaps prototypes, and tracers patch them. */
function plainEmit(emitter: Housed): Emit {
  return emitter[OWN_EMIT] ?? (Object.getPrototypeOf(emitter) as { emit: Emit }).emit;
}

function replaceEmit(emitter: Housed, emit: Emit): void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on the same object
  if (Object.hasOwn(emitter, "emit")) emitter[OWN_EMIT] = emitter.emit;
  emitter.emit = emit;
}

function emitAtHome(this: Housed, ...args: Parameters<Emit>): boolean {
  const home = this[HOME]!;
  const scope = (args[0] === "close" && home.closing?.(this)) || home.scope;
  const emit = plainEmit(this);
  if (inheritedScope() === scope || this.listenerCount(args[0]) === 0) return emit.apply(this, args);
  return emitIn(scope, this, emit, args);
}

/** Apart from its callers, so that they need make no closure and no array unless they come here. */
function emitIn(scope: Scope, emitter: unknown, emit: Emit, args: Parameters<Emit>): boolean {
  return callInScope(scope, () => emit.apply(emitter, args));
}

export function house(emitter: Housed, home: Home): void {
  if (emitter[HOME] === undefined) replaceEmit(emitter, emitAtHome as Emit);
  emitter[HOME] = home;
}

/** A pipelined response's writes are made by the one before it, whose scope their callbacks would inherit. */
function houseQueuedWrites(response: ServerResponse, home: Home): void {
  // eslint-disable-next-line @typescript-eslint/unbound-method -- it is called on the same object
  const { assignSocket } = response;
  response.assignSocket = (socket) => callInScope(home.scope, () => assignSocket.call(response, socket));
}

/**
 * The package ws inflates messages through one queue for the process, and so emits them in the async context of other
 * connections. It leaves its object on the socket, before it reads any.
 */
function houseWebSocket(socket: Housed, home: Home): void {
  const look = (event: unknown): void => {
    if (event !== "data") return;
    const key = symbolOn(socket, "websocket");
    const webSocket = key && (Reflect.get(socket, key) as Housed | undefined);
    if (typeof webSocket?.emit === "function") house(webSocket, home);
  };
  socket.on("newListener", look);
}

/** In order of precedence. A server keeps its replaced `emit` for good, since others may have wrapped that in turn. */
const receptions = new WeakMap<EventEmitter, Reception[]>();

function admit(reception: Reception, event: unknown, subject: unknown, peer: unknown): Scope | "refused" | undefined {
  switch (event) {
    case "request":
    case "checkContinue":
    case "checkExpectation":
    case "upgrade":
    case "connect": {
      const request = subject as IncomingMessage & Housed;
      // The application may pass a request on, or emit something of its own making.
      if (request?.socket == null || request[HOME] !== undefined || typeof (peer as Socket)?.on !== "function") return;
      const upgraded = event === "upgrade" || event === "connect";
      const home = reception.requested(request, peer as Socket, upgraded);
      if (home === undefined) return "refused";
      house(request, home);
      house(peer as Socket, home);
      if (upgraded) houseWebSocket(peer as Socket, home);
      else if ((peer as ServerResponse).socket === null) houseQueuedWrites(peer as ServerResponse, home);
      return home.scope;
    }
    case "stream": {
      const stream = subject as ServerHttp2Stream | undefined;
      const home = stream?.session && reception.streamOpened?.(stream, peer as IncomingHttpHeaders);
      if (home !== undefined) house(stream!, home);
      return home?.scope;
    }
    case "session":
      reception.sessionOpened?.(subject as ServerHttp2Session);
      return undefined;
    case "close":
      return reception.serverClosed?.();
    case "connection":
    case "secureConnection":
      return reception.connected?.(subject as Socket, event === "secureConnection");
    case "clientError":
      reception.clientFailed?.(subject);
      return undefined;
    default:
      return undefined;
  }
}

function receptionsOf(server: Housed): Reception[] {
  const known = receptions.get(server);
  if (known !== undefined) return known;
  const list: Reception[] = [];
  receptions.set(server, list);
  replaceEmit(server, function (this: unknown, ...args) {
    const emit = plainEmit(server);
    const scope = list[0] && admit(list[0], args[0], args[1], args[2]);
    if (scope === undefined) return emit.apply(this, args);
    return scope !== "refused" && emitIn(scope, this, emit, args);
  });
  return list;
}

/** Takes the server's requests until the returned function is called. */
export function receive(server: EventEmitter, reception: Reception): () => void {
  const list = receptionsOf(server);
  list.unshift(reception);
  return () => void (list.includes(reception) && list.splice(list.indexOf(reception), 1));
}

/** Takes the server's requests whenever nothing else does. */
export function receiveByDefault(server: EventEmitter, reception: Reception): void {
  receptionsOf(server).push(reception);
}
