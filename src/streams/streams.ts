import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { requireFunction } from "../base/errors.ts";
import { Listener } from "../core/future.ts";
import type { Steps } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import { type ClientOptions, LocalClients } from "../net/clients.ts";
import {
  type Connection,
  CONNECTION_OPTIONS,
  type ConnectionOptions,
  createConnection,
  createUnixConnection,
  UNIX_CONNECTION_OPTIONS,
  type UnixConnectionOptions,
} from "../net/connect.ts";
import {
  listenOnTcp,
  listenOnUnix,
  requireOptions,
  SERVER_OPTIONS,
  type ServerOptions,
  UNIX_SERVER_OPTIONS,
  type UnixServerOptions,
} from "../net/listen.ts";
import { currentNetwork, type Network } from "../net/network.ts";
import type { Server } from "../net/server.ts";
import { StreamProtocol } from "./stream-protocol.ts";
import { limitOf, READER_OPTIONS, type ReaderOptions, StreamReader } from "./stream-reader.ts";
import { StreamWriter } from "./stream-writer.ts";
import { checkOptionsWithTls } from "../net/tls.ts";
import type { Transport } from "../transports/transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

/** Serves one connection. It may be an async, plain or generator function. */
export type ConnectionHandler = (reader: StreamReader, writer: StreamWriter) => unknown;

/** The two halves of a connection. */
export interface Streams {
  /** Receives from the peer. */
  reader: StreamReader;
  /** Sends to the peer, and closes the connection. */
  writer: StreamWriter;
}

export const START_SERVER_OPTIONS = { ...SERVER_OPTIONS, ...READER_OPTIONS };
const KNOWN_OPTIONS = {
  startServer: START_SERVER_OPTIONS,
  startUnixServer: { ...UNIX_SERVER_OPTIONS, ...READER_OPTIONS },
  openConnection: { ...CONNECTION_OPTIONS, ...READER_OPTIONS },
  openUnixConnection: { ...UNIX_CONNECTION_OPTIONS, ...READER_OPTIONS },
};

/** A handler may pass its writer on and return. If it only forgot to close, the connection goes when the writer does. */
const forgottenWriters = new FinalizationRegistry<WeakRef<Transport>>((reference) => {
  const transport = reference.deref();
  if (transport === undefined || transport.closing) return;
  transport.loop.resources.reportIfLeftOpen(transport);
  transport.close();
});

class HandlerProtocol extends StreamProtocol<StreamReader> {
  readonly #clients: LocalClients;
  readonly #handler: ConnectionHandler;
  #handling = true;

  constructor(clients: LocalClients, handler: ConnectionHandler, options: ReaderOptions) {
    super(new StreamReader(options));
    this.#clients = clients;
    this.#handler = handler;
  }

  override connectionMade(transport: Transport): void {
    super.connectionMade(transport);
    const writer = new StreamWriter(this, true);
    const handler = this.#handler;
    const task = transport.loop.facade.createTask(() => handler(this.reader!, writer), {
      name: handler.name || "handler",
    });
    this.#clients.addHandler(task, transport);
    new Listener(task, () => this.#handlerEnded(task, writer));
  }

  /** A handler gets to answer a TLS client that has already sent close_notify. */
  override eofReceived(): boolean {
    return super.eofReceived() || this.#handling;
  }

  #handlerEnded(task: Task<unknown>, writer: StreamWriter): void {
    const { transport } = this;
    this.#handling = false;
    if (task.failed()) {
      const message = "Exception in a connection's handler";
      transport.loop.facade.callExceptionHandler({ message, exception: task.exception(), task, transport });
    }
    if (task.failed() || task.cancelled() || (this.reader!.eof && !transport.canWriteEof())) transport.close();
    this.#clients.handlerEnded(task);
    if (!transport.closing) forgottenWriters.register(writer, new WeakRef(transport));
  }
}

export function handlerClients(
  loop: LoopCore,
  handler: ConnectionHandler,
  options: ClientOptions & ReaderOptions,
): LocalClients {
  requireFunction(handler, "a connection handler");
  const readerOptions = { limit: limitOf(options) };
  const clients: LocalClients = new LocalClients(
    loop,
    () => new HandlerProtocol(clients, handler, readerOptions),
    options,
  );
  return clients;
}

function* serve<Options extends ClientOptions & ReaderOptions>(
  caller: keyof typeof KNOWN_OPTIONS,
  listen: (network: Network, clients: LocalClients, options: Options) => Steps<Server>,
  handler: ConnectionHandler,
  options: Options,
): Steps<Server> {
  checkOptionsWithTls(caller, options, KNOWN_OPTIONS[caller]);
  const network = currentNetwork();
  return yield* listen(network, handlerClients(network.loop, handler, requireOptions(options)), options);
}

function* open<Options extends ReaderOptions>(
  caller: keyof typeof KNOWN_OPTIONS,
  connect: (
    network: Network,
    factory: () => StreamProtocol<StreamReader>,
    options: Options,
  ) => Steps<Connection<StreamProtocol<StreamReader>>>,
  options: Options,
): Steps<Streams> {
  checkOptionsWithTls(caller, options, KNOWN_OPTIONS[caller]);
  const reader = new StreamReader({ limit: requireOptions(options).limit });
  const { protocol } = yield* connect(currentNetwork(), () => new StreamProtocol(reader), options);
  return { reader, writer: new StreamWriter(protocol) };
}

/**
 * Listens on TCP, and runs `handler` as a task for each connection. If a handler fails or is cancelled, its
 * connection closes; if it returns, the connection stays open until its writer is closed.
 *
 * A connection that a handler leaves open and forgets closes only when its writer is garbage collected. A client's
 * failed TLS handshake is reported only in debug mode. If the process runs out of descriptors, the server reports that
 * once and recovers by itself.
 *
 * Workers of `node:cluster` that listen on the same port or path share it: the primary listens, and hands the
 * connections out. `worker.disconnect()` closes a worker's shared servers, and the primary removes a shared socket's
 * file when the last worker has closed it. A worker binds for itself with `exclusive`, `reusePort` or port 0, and on
 * Node 20 for an abstract name. `cleanupSocket: false` needs `exclusive` there. Datagram endpoints are shared only by
 * `reusePort`.
 *
 * If cancelled: nothing is left listening.
 */
export function startServer(handler: ConnectionHandler, options: ServerOptions & ReaderOptions): Coroutine<Server> {
  return fromSteps(serve("startServer", listenOnTcp, handler, options));
}

/**
 * As `startServer`, on a Unix socket. A stale socket file is replaced, and the file is removed on close unless
 * `cleanupSocket` is false. Any other file at the path gives `EADDRINUSE`. Node 20 pads abstract names, so its own
 * `node:net` cannot reach a server that has one.
 *
 * If cancelled: nothing is left listening.
 */
export function startUnixServer(
  handler: ConnectionHandler,
  options: UnixServerOptions & ReaderOptions,
): Coroutine<Server> {
  return fromSteps(serve("startUnixServer", listenOnUnix, handler, options));
}

/**
 * Connects over TCP. If every address fails, the error lists them all.
 *
 * A name's addresses are tried in turn, alternating IPv6 and IPv4. There is no connect timeout, so wrap the call in
 * `timeout`. Nagle's algorithm is off. The contents of `tls` go to Node unchecked.
 *
 * If cancelled: every socket that it opened is closed.
 */
export function openConnection(options: ConnectionOptions & ReaderOptions): Coroutine<Streams> {
  return fromSteps(open("openConnection", createConnection, options));
}

/**
 * Connects to a Unix socket.
 *
 * If cancelled: the socket is closed.
 */
export function openUnixConnection(options: UnixConnectionOptions & ReaderOptions): Coroutine<Streams> {
  return fromSteps(open("openUnixConnection", createUnixConnection, options));
}
