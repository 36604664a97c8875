/** What Node's resources mean for a virtual clock. All that a simulation reads from their insides is here. */
import { formatSeconds } from "../../base/duration.ts";
import { type InnerSocket, rawHandleOf } from "../intercept/node-internals.ts";

/** Work that ends by calling back once: file and DNS requests, connects, crypto jobs. */
const ONE_SHOT = /^FSREQ|(REQ|REQWRAP|REQUEST|CONNECTWRAP|QUERYWRAP)$/;
/** Sources that may call back at some time, or never. */
const OPEN_ENDED =
  /^(ZLIB|Timeout|TCPWRAP|PIPEWRAP|UDPWRAP|PROCESSWRAP|MESSAGEPORT|WORKER|TCPSERVERWRAP|PIPESERVERWRAP)$/;

export interface NodeResource {
  hasRef?(): boolean | undefined;
  getAsyncId?(): number;
  getsockname?(out: object): number;
  getpeername?(out: object): number;
  fd?: number;
  ondone?: unknown;
  buffer?: unknown;
  _destroyed?: boolean;
  _repeat?: number | null;
  _idleTimeout?: number;
}

const NAMES = {
  /** These two will end. */
  immediate: "setImmediate",
  job: "a file, crypto or thread job",
  /** These three keep Node alive, and may be what a foreign promise waits for. */
  socket: "a real socket",
  child: "a child, pipe or worker",
  timer: "a real timer",
  /** These two are nobody's to wait for: they never end, or do not keep Node alive. */
  server: "a real server",
  backgroundTimer: "a real timer",
} as const;

export type Kind = keyof typeof NAMES;

export interface RealThing {
  readonly kind: Kind;
  readonly resource: NodeResource;
}

export const ADVICE = "To simulate Node's own timers and sockets too, pass { intercept: true }.";

export function watchKindOf(type: string): "once" | "open" | undefined {
  return OPEN_ENDED.test(type) ? "open" : ONE_SHOT.test(type) ? "once" : undefined;
}

export function kindOf(type: string, resource: NodeResource): Kind | undefined {
  if (type === "ZLIB") return resource.buffer ? "job" : undefined;
  if (watchKindOf(type) === "once") return "job";
  const keepsNodeAlive = resource.hasRef?.() === true;
  if (type === "Timeout") return keepsNodeAlive && !resource._repeat ? "timer" : "backgroundTimer";
  // Standard output and error are opened on first use, and never say anything.
  if (!keepsNodeAlive || resource.fd === 1 || resource.fd === 2) return undefined;
  return type.endsWith("SERVERWRAP") ? "server" : type === "TCPWRAP" || type === "UDPWRAP" ? "socket" : "child";
}

/** A timer's delay. */
export function secondsOf({ resource }: RealThing): number | undefined {
  return resource._idleTimeout === undefined ? undefined : resource._idleTimeout / 1000;
}

export function describe(things: readonly RealThing[]): string {
  const names = things.map((thing) => {
    const seconds = secondsOf(thing);
    return NAMES[thing.kind] + (seconds === undefined ? "" : ` of ${formatSeconds(seconds)}`);
  });
  return [...new Set(names)].slice(0, 4).join(", ");
}

/** The handle under a real socket, with or without TLS. */
export function handleOf(socket: object | undefined): NodeResource | undefined {
  const handle: NodeResource | undefined = socket ? rawHandleOf(socket as InnerSocket) : undefined;
  return handle?.hasRef !== undefined && handle.getAsyncId !== undefined ? handle : undefined;
}

function portOf(resource: NodeResource, end: "getsockname" | "getpeername"): number | undefined {
  const address: { port?: number } = {};
  resource[end]?.(address);
  return address.port;
}

/** Whether each of `sockets` has one of the `servers` at an end, so that nobody outside can send on it. */
export function leadOnlyTo(sockets: readonly RealThing[], servers: readonly RealThing[]): boolean {
  const ports = new Set(servers.map(({ resource }) => portOf(resource, "getsockname") ?? -1));
  const clientPorts = new Set(sockets.map(({ resource }) => portOf(resource, "getsockname")));
  return sockets.every(({ resource }) => {
    const peer = portOf(resource, "getpeername") ?? 0;
    return ports.has(peer) || (ports.has(portOf(resource, "getsockname") ?? 0) && clientPorts.has(peer));
  });
}

interface OpenSocket {
  bytesWritten?: number;
  remotePort?: number;
  server?: unknown;
}

/** The real client connections that keep this thread alive, whoever opened them, with how much each has sent. */
export function clientTraffic(): Map<object, number | undefined> {
  const owners = (process as { _getActiveHandles?(): OpenSocket[] })._getActiveHandles?.() ?? [];
  const clients = owners.filter((owner) => owner.remotePort !== undefined && owner.server == null);
  return new Map(clients.map((client) => [client, client.bytesWritten]));
}

/** How many threads keep this one alive. A loader's does while it works on an `import()`, which no hook shows. */
export function busyThreads(): number {
  let count = 0;
  for (const kind of process.getActiveResourcesInfo()) if (kind === "MessagePort") count++;
  return count;
}
