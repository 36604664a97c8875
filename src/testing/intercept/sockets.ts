/** Gives the sockets and servers of a simulation simulated handles, and keeps real and simulated ones apart. */
import dgram from "node:dgram";
import net, { type Server } from "node:net";
import tls from "node:tls";
import { NotImplementedError, RuntimeError } from "../../base/errors.ts";
import { ListenerHandle } from "./listener-handle.ts";
import { type InnerSocket, isRealTcp, rawHandleOf, reinitializeKey, setOwner } from "./node-internals.ts";
import { type Original, patch } from "./patch.ts";
import { linkOf, StreamLink } from "./stream-handle.ts";
import type { World } from "./world.ts";

type Handle = { close(): void } | undefined;

function newHandle(world: World): object {
  return new StreamLink(world, world.machine).handle;
}

function connect(this: InnerSocket, world: World, original: Original, ...args: unknown[]): unknown {
  if (this.destroyed || this._handle === null) {
    // What Node does for a socket that connects again, which would drop the new handle if it came afterwards.
    Object.assign(this, { _handle: null, _peername: null });
    (Reflect.get(net.Socket.prototype, reinitializeKey()) as Original).call(this, newHandle(world));
  } else if (isRealTcp(rawHandleOf(this))) {
    throw refusal("a socket that was made outside it");
  }
  return original(...args);
}

/** Node makes another handle for each further address of a name. */
function reinitialize(this: InnerSocket, world: World, original: Original, handle: Handle): unknown {
  if (!isRealTcp(handle)) return original(handle);
  handle!.close();
  return original(newHandle(world));
}

function wrapInTls(
  this: InnerSocket,
  world: World,
  original: Original,
  wrap: unknown,
  given: Handle,
  ...rest: unknown[]
): unknown {
  const unconnected = given == null || (wrap == null && isRealTcp(given));
  if (unconnected) given?.close();
  const handle = unconnected ? newHandle(world) : given;
  if (unconnected) setOwner(handle, this);
  const link = linkOf(handle);
  if (link !== undefined) link.secureSocket = this;
  return original(wrap, handle, ...rest);
}

function refusal(subject: string): RuntimeError {
  return new RuntimeError(
    `a simulation with intercept cannot use ${subject}: make clients and pools inside the work that it runs`,
  );
}

function write(this: InnerSocket, world: World, original: Original, ...args: unknown[]): unknown {
  const handle = rawHandleOf(this);
  const link = linkOf(handle);
  if (world.live && (link === undefined ? isRealTcp(handle) : link.world !== world)) {
    const error = refusal(link === undefined ? "a real connection" : "a connection of another simulation");
    world.fail(error);
    return (args.at(-1) as (error: Error) => void)(error);
  }
  const result = original(...args);
  if (this._handle === handle) link?.finishWriteIfSent();
  return result;
}

/** Node's own refuses any handle but its own. */
function resetAndDestroy(this: InnerSocket, _world: World, original: Original): unknown {
  if (linkOf(this._handle) === undefined) return original();
  if (this.connecting) return this.once("connect", () => this._reset());
  this._reset();
  return this;
}

function listen(this: Server & { _handle: unknown }, world: World, original: Original, ...args: unknown[]): unknown {
  const [address, port, , , fd, flags] = args as [string | null, number, unknown, unknown, unknown, number | undefined];
  if (this._handle != null || typeof fd === "number") throw refusal("a real descriptor or handle to listen on");
  this._handle = new ListenerHandle(world, port === -1 ? address! : { host: address || "::", port }, flags ?? 0);
  return original(...args);
}

function timedOut(this: InnerSocket, world: World, original: Original): unknown {
  if (this.listenerCount("timeout") > 0) world.log(`had a socket time out, after ${this.timeout} ms idle`);
  return original();
}

function refuseDatagrams(): never {
  throw new NotImplementedError(
    "node:dgram is not simulated, and would reach the real network: use createDatagramEndpoint(), or a mock",
  );
}

export function hookSockets(): void {
  const { prototype } = net.Socket;
  patch(prototype, "connect", connect);
  patch(prototype, reinitializeKey(), reinitialize);
  patch(prototype, "_writeGeneric", write);
  patch(prototype, "resetAndDestroy", resetAndDestroy);
  patch(prototype, "_onTimeout", timedOut);
  patch(tls.TLSSocket.prototype, "_wrapHandle", wrapInTls);
  patch(net.Server.prototype, "_listen2", listen);
  for (const name of ["bind", "connect", "send"]) patch(dgram.Socket.prototype, name, refuseDatagrams);
}
