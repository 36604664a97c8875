/** The way to a connection's server, for a cancel request. */
import net from "node:net";
import type { Duplex } from "node:stream";
import type { ConnectionOptions } from "node:tls";
import { type Route, socketTo } from "../../sql/postgresql-cancel.ts";

export interface PoolOptions {
  max: number;
  host: string[];
  port: number[];
  path?: string | false;
  ssl?: unknown;
  sslnegotiation?: unknown;
  fetch_types?: unknown;
  socket?: (options: PoolOptions, host: string | undefined, port: number | undefined) => Duplex | Promise<Duplex>;
}

export interface Place {
  host: string | undefined;
  port: number | undefined;
  /** The connection's own, if it is known. */
  socket: (net.Socket & { encrypted?: boolean; negotiated?: boolean; secure?: boolean }) | undefined;
}

function tlsOf({ ssl, sslnegotiation, socket: makeSocket }: PoolOptions, { host, socket }: Place): Route["tls"] {
  if (!ssl || ssl === "disable" || (socket !== undefined && socket.encrypted !== true)) return undefined;
  // The program's own socket may come with its TLS.
  if (makeSocket !== undefined && (socket?.negotiated === true || socket?.secure === true)) return undefined;
  const options: ConnectionOptions = host === undefined ? {} : net.isIP(host) === 0 ? { servername: host } : { host };
  if (ssl === "require" || ssl === "allow" || ssl === "prefer") options.rejectUnauthorized = false;
  else if (typeof ssl === "object") Object.assign(options, ssl);
  return { options, direct: sslnegotiation === "direct" };
}

export function routeOf(options: PoolOptions, place: Place): Route {
  const { host, port, socket } = place;
  const path = (options.socket === undefined && options.path) || undefined;
  function open(): Duplex | Promise<Duplex> {
    if (options.socket !== undefined) return options.socket(options, host, port);
    if (socket !== undefined || path !== undefined) return socketTo(socket ?? {}, path);
    return socketTo({
      ...(host !== undefined && { remoteAddress: host }),
      ...(port !== undefined && { remotePort: port }),
    });
  }
  return { open, tls: tlsOf(options, place), path, localPort: socket?.localPort };
}
