import { resolve as absolutePath } from "node:path";
import { requireInteger, show } from "../base/errors.ts";
import type { OptionNames } from "../base/options.ts";
import type { Steps } from "../core/strand.ts";
import { anyAddress } from "../drivers/address.ts";
import type { Family, Listener, ListenOptions } from "../drivers/driver.ts";
import { nodeWouldPad } from "../drivers/node/abstract-sockets.ts";
import { codeOf } from "../drivers/system-error.ts";
import type { ClientOptions, Clients } from "./clients.ts";
import { hasPrimary, listenThroughPrimary } from "./cluster.ts";
import { Server } from "./server.ts";
import { removeIfStale, removeSocketFile, socketFile } from "./socket-files.ts";
import { SERVER_TLS_OPTIONS } from "./tls.ts";
import { hostOf, type Port, requireFamily, requireHost, requirePath, requirePort } from "../transports/addresses.ts";
import { type Network, resolve } from "./network.ts";

interface CommonOptions extends ClientOptions {
  /** How many connections may wait to be accepted. 4096 by default; the system may cap it lower. */
  backlog?: number | null;
  /** With `false`, nothing is accepted until `startServing()` or `serveForever()`. */
  startServing?: boolean | null;
  /** In a worker of `node:cluster`: binds for this worker alone, instead of sharing the address with the others. */
  exclusive?: boolean | null;
}

export interface ServerOptions extends CommonOptions {
  /** One or several names or addresses. Without it the server listens on every interface. */
  host?: string | readonly string[] | null;
  /** Another name for `host`. */
  hostname?: string | readonly string[] | null;
  /** The port to listen on. With 0, the system picks one; see `server.addresses`. */
  port: Port;
  /** Listens only on IPv4, or only on IPv6. By default on both. */
  family?: Family | null;
  /** Lets several servers, in any process of this user, share the port. */
  reusePort?: boolean | null;
}

export interface UnixServerOptions extends CommonOptions {
  /** The socket's file. On Linux, a leading `"\0"` names an abstract socket. */
  path: string;
  /** With `false`, the socket's file is left in place when the server closes. */
  cleanupSocket?: boolean | null;
}

const COMMON_OPTIONS: OptionNames<CommonOptions> = {
  backlog: true,
  startServing: true,
  exclusive: true,
  keepAlive: true,
  ...SERVER_TLS_OPTIONS,
};
export const SERVER_OPTIONS: OptionNames<ServerOptions> = {
  host: true,
  hostname: true,
  port: true,
  family: true,
  reusePort: true,
  ...COMMON_OPTIONS,
};
export const UNIX_SERVER_OPTIONS: OptionNames<UnixServerOptions> = {
  path: true,
  cleanupSocket: true,
  ...COMMON_OPTIONS,
};

/** What binding gives where a whole family is turned off. */
const FAMILY_MISSING = ["EAFNOSUPPORT", "EADDRNOTAVAIL"];

function listenOptions(options: CommonOptions, reusePort: boolean): ListenOptions {
  return { backlog: requireInteger(options.backlog ?? 4096, "backlog", 0, 2 ** 31 - 1), reusePort };
}

export function requireOptions<T>(options: T): T {
  if (typeof options === "object" && options !== null) return options;
  throw new TypeError(`give the address as options, like { host, port } or { path }, not ${show(options)}`);
}

function serve(server: Server, listeners: Listener[], options: CommonOptions): Server {
  server.listenOn(listeners);
  if (options.startServing !== false) server.start();
  return server;
}

export function* listenOnTcp(network: Network, clients: Clients, options: ServerOptions): Steps<Server> {
  const port = requirePort(options.port, 0);
  const settings = listenOptions(options, options.reusePort ?? false);
  const family = options.family ?? undefined;
  const named = hostOf(options);
  const everywhere = named === undefined || named === "";
  const groups: string[][] = everywhere ? [(family ? [requireFamily(family)] : ([4, 6] as const)).map(anyAddress)] : [];
  for (const host of everywhere ? [] : [named].flat()) {
    const found = yield* resolve(network, { host: requireHost(host, "host"), port }, family);
    groups.push(found.map((each) => each.host));
  }
  if (groups.length === 0) throw new RangeError("host is an empty list: leave it out to listen on every interface");

  const server = new Server(network.loop, clients);
  const bound = new Map<string, Listener>();
  const shared = port !== 0 && !settings.reusePort && !options.exclusive && hasPrimary(network);
  function* bind(host: string): Steps<Listener> {
    if (shared) return yield* listenThroughPrimary(network, { host, port }, settings, server);
    // Given port 0, all the addresses share the port that the first was given, where it is free.
    const [first] = bound.values();
    try {
      return yield* network.driver.listen(
        { host, port: (first?.endpoint as { port: number } | undefined)?.port ?? port },
        settings,
        server,
      );
    } catch (error) {
      if (port !== 0 || first === undefined || codeOf(error) !== "EADDRINUSE") throw error;
      return yield* network.driver.listen({ host, port }, settings, server);
    }
  }
  try {
    for (const hosts of groups) {
      let missing: unknown;
      for (const host of hosts.filter((each) => !bound.has(each))) {
        try {
          bound.set(host, yield* bind(host));
        } catch (error) {
          if (!FAMILY_MISSING.includes(codeOf(error)!)) throw error;
          missing = error;
        }
      }
      if (!hosts.some((host) => bound.has(host))) throw missing;
    }
  } catch (error) {
    for (const listener of bound.values()) listener.close();
    throw error;
  }
  return serve(server, [...bound.values()], options);
}

export function* listenOnUnix(network: Network, clients: Clients, options: UnixServerOptions): Steps<Server> {
  const path = requirePath(options.path);
  const settings = listenOptions(options, false);
  const onDisk = network.driver.name !== "simulated";
  if (onDisk) yield* removeIfStale(network, path);
  const server = new Server(network.loop, clients);
  if (!options.exclusive && !nodeWouldPad(path) && hasPrimary(network)) {
    if (options.cleanupSocket === false)
      throw new RangeError(
        "a cluster's primary always removes a shared socket's file: cleanupSocket: false needs exclusive: true",
      );
    return serve(server, [yield* listenThroughPrimary(network, path, settings, server)], options);
  }
  const listener = yield* network.driver.listen(path, settings, server);
  const own = onDisk && options.cleanupSocket !== false ? socketFile(path) : undefined;
  const absolute = absolutePath(path);
  const close = (): void => {
    if (own !== undefined) removeSocketFile(absolute, own);
    listener.close();
  };
  return serve(server, [{ endpoint: path, fd: listener.fd, start: () => listener.start(), close }], options);
}
