/**
 * What serving HTTP on a driver needs of the inside of `node:net`. `internalsAreAsExpected` tries it out, and where it
 * fails, servers keep Node's own sockets.
 */
import { AsyncLocalStorage } from "node:async_hooks";
import type { ServerResponse } from "node:http";
import net, { type AddressInfo, type Server, type Socket } from "node:net";
import { otherRuntime } from "../../base/package-location.ts";
import { symbolOn } from "../../base/symbols.ts";
import { socketFromDescriptor } from "../../drivers/node/socket-channel.ts";
import { disown } from "../../drivers/system/descriptor-tracker.ts";

export const NODE_MAJOR = Number.parseInt(process.versions.node);

/** libuv's object for a socket. */
export interface Handle {
  close(...args: unknown[]): void;
  ref(): void;
  unref(): void;
  getsockname?(out: object): number;
}

/** `net.Socket`, with the members that a subclass must replace declared as they really are. */
export declare class SocketInternals extends (Object as unknown as new () => Socket) {
  // @ts-expect-error -- Node's types call it a property
  get pending(): boolean;
  // @ts-expect-error -- likewise
  get bufferSize(): number;
  // @ts-expect-error -- likewise
  get bytesRead(): number;
  _peername?: Partial<AddressInfo>;
  _sockname?: Partial<AddressInfo>;
  _getpeername(): Partial<AddressInfo>;
  _getsockname(): Partial<AddressInfo>;
  get _bytesDispatched(): number;
}

interface ServerInternals {
  _handle: Handle | null;
  _connections: number;
  _unref?: boolean;
  _emitCloseIfDrained(): void;
}

const inside = (server: Server): ServerInternals => server as unknown as ServerInternals;

/** Where Node itself keeps a socket's handle. */
export const HANDLE = {
  get: (socket: object): Handle | null => Reflect.get(net.Socket.prototype, "_handle", socket) as Handle | null,
  set: (socket: object, handle: unknown): void => void Reflect.set(net.Socket.prototype, "_handle", handle, socket),
};

/** The key under which a handle knows the socket that it calls back. */
function ownerKey(handle: object, owner: object): symbol | undefined {
  return Object.getOwnPropertySymbols(handle).find((key) => Reflect.get(handle, key) === owner);
}

function takeHandle(donor: Socket, newOwner: object): Handle {
  const handle = HANDLE.get(donor)!;
  HANDLE.set(donor, null);
  Reflect.set(handle, ownerKey(handle, donor)!, newOwner);
  return handle;
}

/** Gives a socket that has no handle one on `fd`, not yet reading. */
export function attachDescriptor(socket: object, fd: number): void {
  HANDLE.set(socket, takeHandle(socketFromDescriptor(fd), socket));
}

/** A handle that owns a listening descriptor, and accepts nothing. */
export function idleHandle(server: Server, fd: number): Handle {
  return takeHandle(new net.Socket({ fd: disown(fd), readable: false, writable: false }), server);
}

/** A server counts as listening while it has a handle. Gives the one before. */
export function swapHandle(server: Server, handle: Handle): Handle | null {
  const before = inside(server)._handle;
  inside(server)._handle = handle;
  if (inside(server)._unref === true) handle.unref();
  return before;
}

/** For a server whose clients another thread accepts. It counts as listening on `address` from now on. */
export function pretendToListen(server: Server, address: Partial<AddressInfo>, close: () => void): void {
  const getsockname = (out: object): number => (Object.assign(out, address), 0);
  swapHandle(server, { close, ref() {}, unref() {}, getsockname });
  server.emit("listening");
}

/** Has `bytesWritten` count a write that has not been made yet, as for a socket that is connecting. Making it undoes this. */
export function countAsPending(socket: Socket, data: unknown, encoding: unknown): void {
  const inner = socket as { _pendingData?: unknown; _pendingEncoding?: unknown };
  inner._pendingData = data;
  inner._pendingEncoding = typeof encoding === "string" ? encoding : "";
}

/** Has the HTTP parser read the socket's handle itself, as under `listen()`. Otherwise it keeps listening for `data`. */
export function parseFromHandle(socket: Socket): void {
  const handle = HANDLE.get(socket) as { isStreamBase?: boolean; _consumed?: boolean } | null;
  const { parser } = socket as { parser?: { _consumed?: boolean; consume?(handle: object): void } };
  if (handle?.isStreamBase !== true || parser?.consume === undefined || parser._consumed !== false) return;
  parser._consumed = handle._consumed = true;
  parser.consume(handle);
}

export function connectionCount(server: Server): number {
  return inside(server)._connections;
}

/** The server counts `socket`, and does not emit `close` before it has been destroyed. */
export function connectionBegan(server: Server, socket: object): void {
  inside(server)._connections++;
  Object.assign(socket, { server, _server: server });
}

/** As a socket of Node's own does when it is destroyed. */
export function connectionEnded(socket: object): void {
  const server = (socket as { _server?: ServerInternals | null })._server;
  if (server == null) return;
  server._connections--;
  server._emitCloseIfDrained();
}

export function internalsAreAsExpected(server: Server): boolean {
  const { prototype } = net.Socket;
  const handle = {};
  const trial = new net.Socket({ handle, readable: false } as object);
  return (
    typeof inside(server)._connections === "number" &&
    typeof inside(server)._emitCloseIfDrained === "function" &&
    Object.getOwnPropertyDescriptor(prototype, "_handle")?.set !== undefined &&
    ["_getpeername", "_getsockname", "_bytesDispatched"].every((name) => name in prototype) &&
    HANDLE.get(trial) === handle &&
    ownerKey(handle, trial) !== undefined
  );
}

/** Where an HTTP server keeps the parsers of its connections, once it listens. */
export function parserListOf(server: Server): unknown {
  const key = symbolOn(server, "http.server.connections");
  return key && Reflect.get(server, key);
}

/** The sockets on which the server's parsers are not in the middle of a request; none if that cannot be told. */
export function socketsBetweenRequests(server: Server): Set<Socket> {
  const parsers = parserListOf(server) as { idle?(): { socket: Socket }[] } | undefined;
  return new Set(parsers?.idle?.().map(({ socket }) => socket));
}

/** From Node 24 on, unless a flag says otherwise. Before, a value was kept on the parser, for its next request to find. */
const CONTEXT_IS_IN_FRAMES =
  NODE_MAJOR >= 24 && otherRuntime === undefined && !("_enable" in AsyncLocalStorage.prototype);

/** Whether `request` comes straight from the server's parser, which puts the async context back when its call returns. */
export function parserRestoresContext(server: object, request: unknown): boolean {
  const { socket } = request as { socket: { server?: unknown; parser?: { incoming?: unknown } | null } };
  return CONTEXT_IS_IN_FRAMES && socket.server === server && socket.parser?.incoming === request;
}

/** Takes the place of Node's way to close a connection after its last response. If Node changes that, its own is used. */
export function closeAfterLastResponse(socket: Socket, close: () => void): void {
  socket.destroySoon = close;
}

interface ResponseInternals {
  _header?: string | null;
  _headerSent?: boolean;
  _hasBody?: boolean;
}

/** `headersSent` is true as soon as the head has been made. Without this member, an answer is whole only once it is ended. */
export function isHeadWritten(response: ServerResponse): boolean {
  return (response as ResponseInternals)._headerSent === true;
}

/** The length that a response's head has announced, or `Infinity`. Headers given to `writeHead` are kept nowhere else. */
export function bodyLengthOf(response: ServerResponse): number {
  const { _header, _hasBody } = response as ResponseInternals;
  if (_hasBody === false) return 0;
  if (response.chunkedEncoding) return Infinity;
  return Number(/\r\ncontent-length: *(\d+) *\r\n/i.exec(_header ?? "")?.[1] ?? Infinity);
}

/** For a response that has been ended. Node's own `setHeader` and `writeHead` then no longer throw, and send nothing. */
export function forgetHead(response: ServerResponse): void {
  if ("_header" in response) response._header = null;
}
