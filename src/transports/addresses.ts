/** The checking of the addresses that programs give. */
import { requireInteger, show } from "../base/errors.ts";
import { warnOnce } from "../base/warnings.ts";
import { familyOf } from "../drivers/address.ts";
import type { Address, Family } from "../drivers/driver.ts";

/** A number, or its digits as they come from the environment or a URL. */
export type Port = number | string;

/** An address as a program may give it: `hostname` is another name for `host`. */
export type GivenAddress = {
  /** The port, as a number or its digits. */
  port: Port;
} & (
  | {
      /** A name or an IP address. */
      host: string;
      /** Another name for `host`, so that a `URL` with a port can be given. */
      hostname?: string | null;
    }
  | { hostname: string }
);

export function requireHost(host: string, what: string): string {
  if (typeof host !== "string") throw new TypeError(`${what} must be a name or an IP address, not ${show(host)}`);
  const bare = /^\[.*:.*\]$/.test(host) ? host.slice(1, -1) : host;
  if (familyOf(bare) !== undefined || /^[^\s\0/:]+$/.test(bare)) return bare;
  throw new RangeError(`${what} must be a name or an IP address, with no scheme, port or spaces, not ${show(host)}`);
}

/** `host` or `hostname`, whichever is given. */
export function hostOf<Host>(given: { host?: Host | null; hostname?: Host | null; port?: unknown }): Host | undefined {
  const { host, hostname } = given;
  if (hostname == null || hostname === "") return host ?? undefined;
  if (host == null || host === "" || host === hostname) return hostname;
  if (typeof hostname === "string" && host === `${hostname}:${String(given.port)}`) return hostname; // As in a URL.
  const message = `host is ${show(host)} and hostname is ${show(hostname)}, so hostname is ignored`;
  warnOnce("ASYNCIO_TWO_HOSTS", message, "They are two names for one option: give only one.");
  return host;
}

export function requirePort(port: Port, lowest: number): number {
  if (typeof port === "number") return requireInteger(port, "port", lowest, 65_535);
  if (typeof port === "string" && /^\s*\d+\s*$/.test(port)) return requirePort(Number(port), lowest);
  throw new TypeError(`port must be a number or a string of digits, not ${show(port)}`);
}

export function requireAddress(address: GivenAddress, what: string, lowestPort: number): Address {
  if (typeof address !== "object" || address === null || Array.isArray(address)) {
    throw new TypeError(`${what} must be an object like { host: "127.0.0.1", port: 8888 }, not ${show(address)}`);
  }
  return { host: requireHost(hostOf(address)!, "host"), port: requirePort(address.port, lowestPort) };
}

export function requireFamily(family: Family): Family {
  if (family === 4 || family === 6) return family;
  throw new RangeError(`family must be 4 or 6, not ${show(family)}`);
}

export function requirePath(path: string): string {
  if (typeof path !== "string" || path === "") throw new TypeError(`path must be a file's name, not ${show(path)}`);
  if (path.includes("\0", 1)) throw new RangeError(`path cannot hold a NUL character: ${show(path)}`);
  const most = process.platform === "linux" ? 107 : process.platform === "win32" ? 256 : 103;
  if (Buffer.byteLength(path) <= most) return path;
  throw new RangeError(`the path of a Unix socket has at most ${most} bytes, so ${show(path)} is too long`);
}
