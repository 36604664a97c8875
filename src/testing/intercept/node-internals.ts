/**
 * What interception needs of Node's insides. No public interface can stand in for these, so where one is missing,
 * `requireInternals` refuses the option before anything is changed.
 */
import net, { type Socket } from "node:net";
import dns from "node:dns";
import http from "node:http";
import tls from "node:tls";
import { clearTimeout, setTimeout } from "../../base/real-timers.ts";
import { NotImplementedError } from "../../base/errors.ts";
import { symbolOn } from "../../base/symbols.ts";
import { parserListOf } from "../../http/sockets/node-internals.ts";
import { LONGEST_NODE_DELAY } from "../../scheduler/clock.ts";

type Callback = (...args: unknown[]) => unknown;

export interface NodeTimeout extends Pick<NodeJS.Timeout, "hasRef" | "ref" | "unref" | "refresh"> {
  _onTimeout: Callback | null;
  _timerArgs?: unknown[];
  _idleTimeout: number;
  _idleStart: number | null;
  _repeat: number | null;
  _destroyed: boolean;
}

export const timeouts = {
  /** The hook also shows one that is being started again, by which time Node has queued it. */
  isNew: (timeout: NodeTimeout): boolean => timeout._idleStart === null,
  isSet: (timeout: NodeTimeout): boolean => timeout._onTimeout != null && !timeout._destroyed,
  repeats: (timeout: NodeTimeout): boolean => timeout._repeat !== null,
  call: (timeout: NodeTimeout): unknown => timeout._onTimeout!(...(timeout._timerArgs ?? [])),

  /** The cache of HTTP's Date header, and the tick behind undici's coarse timers. If lost, neither is ever set again. */
  servesWholeProcess(timeout: NodeTimeout): boolean {
    const name = timeout._onTimeout?.name;
    return (name === "resetCache" && !timeout.hasRef()) || (name === "onTick" && timeout._idleTimeout === 499);
  },

  /** Keeps Node from firing it, and from waiting for it. Gives its delay. */
  park(timeout: NodeTimeout): number {
    const delay = Math.trunc(timeout._idleTimeout);
    timeout._idleTimeout = LONGEST_NODE_DELAY;
    timeout.unref();
    return delay;
  },

  /** As `park`, for an unref'd one that Node has queued already. `refresh` is that of Node's own class. */
  parkAgain(timeout: NodeTimeout, refresh: () => unknown): number {
    const delay = timeouts.park(timeout);
    refresh.call(timeout);
    return delay;
  },

  /** Undoes `park`, for one that is not queued. */
  unpark(timeout: NodeTimeout, delay: number, refed: boolean): void {
    timeout._idleTimeout = delay;
    if (refed) timeout.ref();
  },

  /** Leaves it as Node leaves one that has fired: `refresh` can still start it. */
  finish(timeout: NodeTimeout): void {
    const { _onTimeout, _timerArgs } = timeout;
    clearTimeout(timeout as unknown as NodeJS.Timeout);
    Object.assign(timeout, { _onTimeout, _timerArgs });
  },

  /** False if it was cleared. */
  revive(timeout: NodeTimeout): boolean {
    if (timeout._onTimeout != null) timeout._destroyed = false;
    return timeout._onTimeout != null;
  },
};

/** Offers what a tick or an immediate throws to `takes`, before it becomes an uncaught exception. */
export function guardCallback(
  resource: { callback?: Callback; _onImmediate?: Callback },
  takes: (error: unknown) => boolean,
): void {
  const key = "callback" in resource ? "callback" : "_onImmediate";
  const callback = resource[key]!;
  resource[key] = function guarded(this: unknown, ...args: unknown[]): void {
    try {
      callback.apply(this, args);
    } catch (error) {
      if (!takes(error)) throw error;
    }
  };
}

/** One of libuv's requests. */
export interface Request {
  oncomplete(...args: unknown[]): void;
}

/** Node's class for a stream that JavaScript implements. TLS, HTTP and HTTP/2 read one as they read a TCP handle. */
export declare class JSStream {
  readBuffer(chunk: Uint8Array): void;
  emitEOF(): void;
  finishWrite(request: Request, errno: number): void;
  finishShutdown(request: Request, errno: number): void;
}

function binding<T>(name: string): T {
  return (process as unknown as { binding(name: string): T }).binding(name);
}

export function jsStreamClass(): typeof JSStream {
  return binding<{ JSStream: typeof JSStream }>("js_stream").JSStream;
}

/** What `dns.lookup` and `dns.lookupService` call, however they were reached. */
export function lookupBinding(): object {
  return binding("cares_wrap");
}

/** What `dns.resolve`, and every `Resolver`, calls. */
export function resolverPrototype(): object {
  return Object.getPrototypeOf(Reflect.get(new dns.Resolver(), "_handle")) as object;
}

/** The key of the method that gives a socket another handle. */
export function reinitializeKey(): symbol {
  return symbolOn(net.Socket.prototype, "kReinitializeHandle")!;
}

/** `net.Socket`, from the inside. */
export interface InnerSocket extends Socket {
  _handle: (object & { _parent?: object; getpeername?: unknown }) | null;
  _reset(): void;
}

/** The handle that moves a socket's bytes, under its TLS if it has that. */
export function rawHandleOf({ _handle: handle }: InnerSocket): object | undefined {
  return handle?._parent ?? handle ?? undefined;
}

/** The socket that a handle calls back. */
export function ownerOf(handle: object): Socket | undefined {
  return Reflect.get(handle, ownerKey()) as Socket | undefined;
}

export function setOwner(handle: object, socket: Socket): void {
  Reflect.set(handle, ownerKey(), socket);
}

let knownOwnerKey: symbol | undefined;

function ownerKey(): symbol {
  if (knownOwnerKey !== undefined) return knownOwnerKey;
  const handle = {};
  new net.Socket({ handle, readable: false } as object);
  return (knownOwnerKey = symbolOn(handle, "owner_symbol")!);
}

/** Standard output and error do not count, whatever they lead to. */
export function isRealTcp(handle: object | undefined): boolean {
  return handle?.constructor.name === "TCP" && ![1, 2].includes(Reflect.get(handle, "fd") as number);
}

/** An HTTP server's parser for one connection. */
export interface Parser {
  socket?: Socket | null;
  /** Set once a request's headers are in. */
  incoming?: { complete: boolean } | null;
}

/** An HTTP server's parsers. `active` gives those that are in the middle of a request. */
export interface ParserList {
  active(): Parser[];
}

export function parserListPrototype(): object {
  const server = http.createServer();
  server.emit("listening");
  server.close();
  return Object.getPrototypeOf(parserListOf(server)) as object;
}

/** A parser is never collected before Node frees it, and keeps its socket, which keeps a whole simulation. */
export function releaseParser(socket: object | undefined): void {
  const owner = socket as { parser?: { _consumed?: boolean; unconsume(): void; remove(): void; close(): void } | null };
  const parser = owner?.parser;
  if (typeof parser?.unconsume !== "function") return;
  owner.parser = null;
  if (parser._consumed === true) parser.unconsume();
  if (Reflect.get(owner, "server") != null) parser.remove();
  parser.close();
}

function missingInternal(): string | undefined {
  const timeout = setTimeout(() => {}, 1);
  clearTimeout(timeout);
  const needs: [name: string, owner: () => object, keys: PropertyKey[]][] = [
    ["Timeout", () => timeout, ["_onTimeout", "_idleTimeout", "_idleStart", "_repeat", "_destroyed"]],
    ["JSStream", () => jsStreamClass().prototype, ["readBuffer", "emitEOF", "finishWrite", "finishShutdown"]],
    ["net.Socket", () => net.Socket.prototype, [reinitializeKey(), "_writeGeneric", "_onTimeout", "_reset"]],
    ["a socket's handle", () => ({ ...(ownerKey() && { owner: true }) }), ["owner"]],
    ["net.Server", () => net.Server.prototype, ["_listen2"]],
    ["tls.TLSSocket", () => tls.TLSSocket.prototype, ["_wrapHandle"]],
    ["http.ServerResponse", () => http.ServerResponse.prototype, ["_storeHeader"]],
    ["http.Server", parserListPrototype, ["active", "expired"]],
    ["dns.lookup", lookupBinding, ["getaddrinfo", "getnameinfo"]],
    ["dns.Resolver", resolverPrototype, ["queryA"]],
  ];
  return needs.find(([, owner, keys]) => {
    try {
      return !keys.every((key) => key in owner());
    } catch {
      return true;
    }
  })?.[0];
}

export function requireInternals(): void {
  const missing = missingInternal();
  if (missing === undefined) return;
  throw new NotImplementedError(
    `intercept cannot reach the inside of ${missing} here: it needs Node 20 to 26, without the permission model`,
  );
}
