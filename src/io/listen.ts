import type { Stats } from "node:fs";
import { requireInteger, show } from "../core/errors.ts";
import type { OptionNames } from "../core/options.ts";
import type { Steps } from "../core/strand.ts";
import { anyAddress } from "../drivers/address.ts";
import type { Family, Listener, ListenOptions } from "../drivers/driver.ts";
import { codeOf } from "../drivers/system-error.ts";
import type { ClientOptions, Clients } from "./clients.ts";
import { dialUnix } from "./dial.ts";
import { hostOf, type Network, type Port, requireHost, requirePath, requirePort, resolve } from "./network.ts";
import { Server } from "./server.ts";
import { SERVER_TLS_OPTIONS } from "./tls.ts";

interface CommonOptions extends ClientOptions {
  /** How many connections may wait to be accepted. 4096 by default; the system may cap it lower. */
  backlog?: number | null;
  /** With `false`, nothing is accepted until `startServing()` or `serveForever()`. */
  startServing?: boolean | null;
}

export interface ServerOptions extends CommonOptions {
  /** One or several names or addresses. Without it the server listens on every interface. */
  host?: string | readonly string[] | null;
  /** Another name for `host`. */
  hostname?: string | readonly string[] | null;
  /** With 0, the system picks one; see `server.addresses`. */
  port: Port;
  family?: Family | null;
  /** Lets several servers, in any process of this user, share the port. */
  reusePort?: boolean | null;
}

export interface UnixServerOptions extends CommonOptions {
  path: string;
}

const COMMON_OPTIONS: OptionNames<CommonOptions> = {
  backlog: true,
  startServing: true,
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
export const UNIX_SERVER_OPTIONS: OptionNames<UnixServerOptions> = { path: true, ...COMMON_OPTIONS };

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

export function* listenOnTcp(loop: Network, clients: Clients, options: ServerOptions): Steps<Server> {
  const port = requirePort(options.port, 0);
  const settings = listenOptions(options, options.reusePort ?? false);
  const family = options.family ?? undefined;
  const named = hostOf(options);
  const everywhere = named === undefined || named === "";
  const groups: string[][] = everywhere ? [(family ? [family] : ([4, 6] as const)).map(anyAddress)] : [];
  for (const host of everywhere ? [] : [named].flat()) {
    const found = yield* resolve(loop, { host: requireHost(host, "host"), port }, family);
    groups.push(found.map((each) => each.host));
  }
  if (groups.length === 0) throw new RangeError("host is an empty list: leave it out to listen on every interface");

  const server = new Server(loop, clients);
  const bound = new Map<string, Listener>();
  function* bind(host: string): Steps<Listener> {
    // Given port 0, all the addresses share the port that the first was given, where it is free.
    const [first] = bound.values();
    try {
      return yield* loop.driver.listen(
        { host, port: (first?.endpoint as { port: number } | undefined)?.port ?? port },
        settings,
        server,
      );
    } catch (error) {
      if (port !== 0 || first === undefined || codeOf(error) !== "EADDRINUSE") throw error;
      return yield* loop.driver.listen({ host, port }, settings, server);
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

function socketFile(path: string): Stats | undefined {
  try {
    const stats = process.getBuiltinModule("node:fs").lstatSync(path);
    return stats.isSocket() ? stats : undefined;
  } catch {
    return undefined;
  }
}

/** Removes the socket at `path`, unless it has been replaced since `seen`. */
function removeSocketFile(path: string, seen: Stats): void {
  const now = socketFile(path);
  if (now?.ino === seen.ino && now.dev === seen.dev) process.getBuiltinModule("node:fs").rmSync(path, { force: true });
}

export function* listenOnUnix(loop: Network, clients: Clients, options: UnixServerOptions): Steps<Server> {
  const path = requirePath(options.path);
  const settings = listenOptions(options, false);
  const onDisk = loop.driver.name !== "simulated";
  const old = onDisk ? socketFile(path) : undefined;
  if (old !== undefined) {
    // A file that a dead server left behind is removed. A live server keeps its socket, and binding then fails.
    try {
      (yield* dialUnix(loop, path)).destroy();
    } catch (error) {
      if (codeOf(error) === undefined) throw error;
      if (codeOf(error) === "ECONNREFUSED") removeSocketFile(path, old);
    }
  }
  const server = new Server(loop, clients);
  const listener = yield* loop.driver.listen(path, settings, server);
  const own = onDisk ? socketFile(path) : undefined;
  const absolute = process.getBuiltinModule("node:path").resolve(path);
  const close = (): void => {
    if (own !== undefined) removeSocketFile(absolute, own);
    listener.close();
  };
  return serve(server, [{ endpoint: path, fd: listener.fd, start: () => listener.start(), close }], options);
}
