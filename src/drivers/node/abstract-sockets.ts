/**
 * Linux's abstract Unix sockets, whose names begin with a NUL. Node 20 pads such a name with NULs to 108 bytes, which
 * makes it another name than every other program means by it. There, the socket is made here and handed to Node.
 */
import type { Endpoint } from "../driver.ts";
import { optionalSyscalls } from "../system/probes.ts";
import { AF_UNIX, boundSocket, encodeEndpoint, newSocket, sockaddr } from "../system/sockets.ts";

export function isAbstract(endpoint: Endpoint): boolean {
  return typeof endpoint === "string" && endpoint.startsWith("\0");
}

export function nodeWouldPad(endpoint: Endpoint): boolean {
  return isAbstract(endpoint) && Number.parseInt(process.versions.node) < 22;
}

/** A socket bound to exactly this name, unless Node can or must make it. */
export function bindExactly(endpoint: Endpoint): number | undefined {
  const syscalls = nodeWouldPad(endpoint) ? optionalSyscalls() : undefined;
  return syscalls && boundSocket(syscalls, endpoint, "stream", false);
}

/** A socket connected to exactly this name. If there is none, the server may be Node's own, so Node gets to try. */
export function connectExactly(endpoint: Endpoint): number | undefined {
  const syscalls = nodeWouldPad(endpoint) ? optionalSyscalls() : undefined;
  if (syscalls === undefined) return undefined;
  const fd = newSocket(syscalls, AF_UNIX, "stream");
  if (syscalls.connect(fd, sockaddr, encodeEndpoint(syscalls, endpoint)) === 0) return fd;
  syscalls.close(fd);
  return undefined;
}
