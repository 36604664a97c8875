/** Socket addresses and options, in the kernel's terms. */
import { show } from "../../base/errors.ts";
import { familyOf } from "../address.ts";
import type { Endpoint } from "../driver.ts";
import { systemError } from "../system-error.ts";
import { O_CLOEXEC, O_NONBLOCK, type Syscalls } from "./syscalls.ts";

export const AF_UNIX = 1;
export const AF_INET = 2;
export const AF_INET6 = 10;
export const SOCKET_TYPES = { stream: 1, datagram: 2 };
export type SocketType = keyof typeof SOCKET_TYPES;
export const SOCKET_FLAGS = O_NONBLOCK | O_CLOEXEC;

/** Level and name. */
export const OPTIONS = {
  reuseAddress: [1, 2],
  error: [1, 4],
  broadcast: [1, 6],
  sendBufferSize: [1, 7],
  receiveBufferSize: [1, 8],
  keepAlive: [1, 9],
  reusePort: [1, 15],
  noDelay: [6, 1],
  keepAliveIdle: [6, 4],
  keepAliveInterval: [6, 5],
  keepAliveCount: [6, 6],
  ipv6Only: [41, 26],
} as const;
export type OptionName = keyof typeof OPTIONS;

// Made on ArrayBuffers of their own, since V8 may move a small typed array.
const integer = new Int32Array(new ArrayBuffer(4));
const integerSize = new Uint32Array(new ArrayBuffer(4));

export function setOption(syscalls: Syscalls, fd: number, option: OptionName, value: number): number {
  integer[0] = value;
  return syscalls.setsockopt(fd, OPTIONS[option][0], OPTIONS[option][1], integer, 4);
}

export function getOption(syscalls: Syscalls, fd: number, option: OptionName): number {
  integerSize[0] = 4;
  syscalls.check(syscalls.getsockopt(fd, OPTIONS[option][0], OPTIONS[option][1], integer, integerSize), "getsockopt");
  return integer[0]!;
}

/** The one `struct sockaddr` of this thread, and its length, for a system call to read or to fill. */
export const sockaddr = Buffer.from(new ArrayBuffer(128));
export const sockaddrLength = new Uint32Array(new ArrayBuffer(4));
const ipv6Part = sockaddr.subarray(8, 24);
const ipv6Text = Buffer.from(new ArrayBuffer(46));

export function domainOf(endpoint: Endpoint): number {
  return typeof endpoint === "string" ? AF_UNIX : endpoint.host.includes(":") ? AF_INET6 : AF_INET;
}

/** Fills `sockaddr`, and gives its length. */
export function encodeEndpoint(syscalls: Syscalls, endpoint: Endpoint): number {
  sockaddr.fill(0).writeUInt16LE(domainOf(endpoint), 0);
  if (typeof endpoint === "string") {
    if (Buffer.byteLength(endpoint) > 107) throw systemError("ENAMETOOLONG", "bind", endpoint);
    return 2 + sockaddr.write(endpoint, 2);
  }
  const { host, port } = endpoint;
  const family = familyOf(host);
  if (family === undefined) throw new RangeError(`${show(host)} is not an IP address: resolve it with getAddrInfo()`);
  sockaddr.writeUInt16BE(port, 2);
  if (family === 4) {
    sockaddr.set(host.split(".").map(Number), 4);
    return 16;
  }
  const [address, zone] = host.split("%");
  syscalls.inetPton(AF_INET6, address!, ipv6Part);
  if (zone !== undefined) sockaddr.writeUInt32LE(Number(zone) || syscalls.interfaceIndex(zone), 24);
  return 28;
}

/** Readies `sockaddr` for a system call that fills it. */
export function emptySockaddr(): Buffer {
  sockaddrLength[0] = sockaddr.length;
  return sockaddr;
}

export function decodeEndpoint(syscalls: Syscalls): Endpoint {
  const length = sockaddrLength[0]!;
  const domain = length < 2 ? AF_UNIX : sockaddr.readUInt16LE(0);
  if (domain === AF_UNIX) return sockaddr.toString("utf8", 2, Math.max(length, 2)).replace(/(?<=.)\0+$/, "");
  const port = sockaddr.readUInt16BE(2);
  if (domain === AF_INET) return { host: `${sockaddr[4]}.${sockaddr[5]}.${sockaddr[6]}.${sockaddr[7]}`, port };
  const zone = sockaddr.readUInt32LE(24);
  return { host: syscalls.inetNtop(AF_INET6, ipv6Part, ipv6Text, ipv6Text.length) + (zone ? `%${zone}` : ""), port };
}

export function nameOf(syscalls: Syscalls, fd: number, side: "getsockname" | "getpeername"): Endpoint | undefined {
  return syscalls[side](fd, emptySockaddr(), sockaddrLength) < 0 ? undefined : decodeEndpoint(syscalls);
}

export function bindSocket(syscalls: Syscalls, fd: number, endpoint: Endpoint): void {
  syscalls.check(syscalls.bind(fd, sockaddr, encodeEndpoint(syscalls, endpoint)), "bind", endpoint);
}

/** Gives up a socket's connection, or its attempt at one: connecting to the family AF_UNSPEC does that. */
export function disconnect(syscalls: Syscalls, fd: number): void {
  syscalls.connect(fd, sockaddr.fill(0), 16);
}

export function newSocket(syscalls: Syscalls, domain: number, type: SocketType): number {
  const fd = syscalls.check(syscalls.socket(domain, SOCKET_TYPES[type] | SOCKET_FLAGS, 0), "socket");
  // Accepted sockets inherit this from their listener.
  if (domain !== AF_UNIX && type === "stream") setOption(syscalls, fd, "noDelay", 1);
  return fd;
}

/** A socket bound as a server's should be. */
export function boundSocket(syscalls: Syscalls, endpoint: Endpoint, type: SocketType, reusePort: boolean): number {
  const domain = domainOf(endpoint);
  const fd = newSocket(syscalls, domain, type);
  try {
    if (domain !== AF_UNIX && type === "stream") setOption(syscalls, fd, "reuseAddress", 1);
    if (domain === AF_INET6 && type === "stream") setOption(syscalls, fd, "ipv6Only", 1);
    if (reusePort) syscalls.check(setOption(syscalls, fd, "reusePort", 1), "setsockopt");
    bindSocket(syscalls, fd, endpoint);
    return fd;
  } catch (error) {
    syscalls.close(fd);
    throw error;
  }
}
