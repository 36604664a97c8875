/** Questions that only the kernel can answer, for every driver. Each gives `undefined` where it cannot be asked. */
import { endsInOrder } from "./descriptor-tracker.ts";
import { AF_UNIX, encodeEndpoint, newSocket, sockaddr } from "./sockets.ts";
import { loadSyscalls, type Syscalls } from "./syscalls.ts";

const ECONNREFUSED = 111;
const [SOL_TCP, TCP_INFO] = [6, 11];
/** Places of `tcpi_unacked` and `tcpi_notsent_bytes` in `struct tcp_info`, in 32-bit words. */
const [UNACKNOWLEDGED, NOT_SENT] = [6, 36];

/** For what can be done without: koffi is not loaded into a thread that may be terminated at any moment. */
export function optionalSyscalls(): Syscalls | undefined {
  return endsInOrder() ? loadSyscalls() : undefined;
}

/** Whether the peer's system has acknowledged all that was written to a TCP socket. */
export function peerHasEverything(fd: number | undefined): boolean | undefined {
  if (fd === undefined) return undefined;
  const info = new Uint32Array(new ArrayBuffer(4 * (NOT_SENT + 1)));
  const size = new Uint32Array(new ArrayBuffer(4)).fill(info.byteLength);
  if (optionalSyscalls()?.getsockopt(fd, SOL_TCP, TCP_INFO, info, size) !== 0) return undefined;
  return info[UNACKNOWLEDGED] === 0 && info[NOT_SENT] === 0;
}

/**
 * Whether no socket is bound to a socket file. A stream's connect is refused by one that is not yet listening too, and
 * disturbs one that is. A datagram's is refused only if there is none.
 */
export function isAbandoned(path: string): boolean | undefined {
  const syscalls = optionalSyscalls();
  if (syscalls === undefined) return undefined;
  const fd = newSocket(syscalls, AF_UNIX, "datagram");
  const result = syscalls.orError(syscalls.connect(fd, sockaddr, encodeEndpoint(syscalls, path)));
  syscalls.close(fd);
  return result === -ECONNREFUSED;
}
