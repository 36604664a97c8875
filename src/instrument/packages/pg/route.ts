/** How a client reached its server, so that a cancel request can go the same way. */
import net, { type Socket } from "node:net";
import type { ConnectionOptions } from "node:tls";
import { setTimeout } from "../../../base/real-timers.ts";
import type { Patches } from "../../base/patches.ts";
import { type Route, socketTo } from "../../sql/postgresql-cancel.ts";
import type { Client, Connection } from "./internals.ts";

/** Milliseconds that a stream of the program's own is given to connect. */
const CONNECT_LIMIT = 5000;

type StreamFactory = (config: object) => Socket;

const factories = new WeakMap<Connection, StreamFactory>();
/** The streams that factories have made for clients. A factory may give the same one each time. */
const inUse = new WeakSet<object>();

/** pg does not keep the `stream` option. A connection has it as its `stream` for a moment, and then what it made. */
export function noticeStreamFactories(prototype: Connection, patches: Patches): void {
  if (Object.hasOwn(prototype, "stream")) return;
  Object.defineProperty(prototype, "stream", {
    configurable: true,
    get(this: Connection) {
      return factories.get(this);
    },
    set(this: Connection, value: Socket | StreamFactory) {
      if (typeof value === "function") {
        factories.set(this, value);
        return;
      }
      if (factories.has(this) && typeof value === "object" && value !== null) inUse.add(value);
      Object.defineProperty(this, "stream", { value, writable: true, configurable: true, enumerable: true });
    },
  });
  patches.onUndo(() => Reflect.deleteProperty(prototype, "stream"));
}

function tlsOf({ connection: { ssl, sslNegotiation }, host }: Client): Route["tls"] {
  if (!ssl) return undefined;
  // pg makes the key unenumerable.
  const options: ConnectionOptions = typeof ssl === "object" ? { host, ...ssl, key: ssl.key } : { host };
  if (net.isIP(host) === 0) options.servername = host;
  return { options, direct: sslNegotiation === "direct" };
}

function connected(socket: Socket): Socket | Promise<Socket> {
  if (socket.connecting) return socket;
  return new Promise((resolve, reject) => {
    socket.once("connect", () => resolve(socket)).on("error", reject);
    setTimeout(() => socket.destroy(), CONNECT_LIMIT).unref();
  });
}

export function routeOf(client: Client): Route {
  const { connection, host, port } = client;
  const { stream, ssl } = connection;
  const { remoteAddress, remotePort, localPort } = stream;
  const path = host.startsWith("/") ? `${host}/.s.PGSQL.${port}` : undefined;
  const factory = factories.get(connection);
  const tls = tlsOf(client);

  function open(): Socket | Promise<Socket> {
    const socket = factory?.call(connection, { ssl, stream: factory });
    if (socket === undefined || inUse.has(socket)) {
      // A stream that the program gave has one route that is known: that of a plain socket.
      const isPlain = stream instanceof net.Socket && (tls !== undefined || !("encrypted" in stream));
      if (!isPlain) throw new Error("there is no way to open another stream like this client's");
      return socketTo({ remoteAddress, remotePort }, path) as Socket;
    }
    const connectsAsTold = socket.connect === net.Socket.prototype.connect;
    if (path !== undefined) socket.connect(path);
    else socket.connect(port, connectsAsTold ? (remoteAddress ?? host) : host);
    return connected(socket);
  }
  return { open, tls, localPort, path: factory === undefined ? path : undefined };
}
