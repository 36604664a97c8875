import { requireInteger, show } from "../../base/errors.ts";
import { checkOptions } from "../../base/options.ts";
import type { Address, Endpoint, Family } from "../../drivers/driver.ts";
import { adopt, disown } from "../../drivers/system/descriptor-tracker.ts";
import {
  AF_INET,
  AF_INET6,
  AF_UNIX,
  bindSocket,
  getOption,
  nameOf,
  newSocket,
  OPTIONS,
  setOption,
  SOCKET_FLAGS,
  SOCKET_TYPES,
} from "../../drivers/system/sockets.ts";
import { requireSyscalls, type Syscalls } from "../../drivers/system/syscalls.ts";
import { systemError } from "../../drivers/system-error.ts";
import type { Descriptors } from "./descriptors.ts";
import { type GivenAddress, requireAddress, requirePath } from "../../transports/addresses.ts";

/** IPv4, IPv6 or a Unix socket. */
export type SocketFamily = Family | "unix";
/** For `setOption` and `getOption`. Sizes are bytes; `keepAliveIdle` and `keepAliveInterval` are whole seconds. */
export type SocketOption = Exclude<keyof typeof OPTIONS, "error">;
/** A path for Unix sockets; `{ host, port }` for the others. */
export type SocketAddress<F extends SocketFamily> = F extends "unix" ? string : Address;
/** A path for Unix sockets; a `GivenAddress` for the others. */
export type GivenSocketAddress<F extends SocketFamily> = F extends "unix" ? string : GivenAddress;

const DOMAINS = { 4: AF_INET, 6: AF_INET6, unix: AF_UNIX };
const DIRECTIONS = { read: 0, write: 1, both: 2 };

function choose<T>(table: Record<string, T>, key: string | number, what: string): T {
  if (Object.hasOwn(table, key)) return table[key]!;
  throw new RangeError(`${what} must be one of ${Object.keys(table).join(", ")}, not ${show(key)}`);
}

/**
 * A non-blocking socket, for the loop's `sock*` calls. It needs Linux and koffi. Whoever makes it must close it.
 *
 * In a `Worker` of your own, it needs `trackUnmanagedFds`, which is on by default, and a descriptor given as `fd` stays
 * open unless the thread closes it. A pool's thread closes that one too when it ends.
 *
 * `Socket`, `addReader` and, on Node 20, `reusePort` load koffi on first use. If a `Worker` of your own is terminated
 * during those few milliseconds, the process aborts. Use them in a pool, or let that first call return before you
 * terminate.
 */
export class Socket<F extends SocketFamily = SocketFamily> implements Disposable {
  /** 4, 6 or `"unix"`. */
  readonly family: F;
  /** Whether it carries a stream of bytes, or datagrams. */
  readonly type: "stream" | "datagram";
  /** @internal */
  readonly syscalls: Syscalls = requireSyscalls("Socket");
  readonly #watchers = new Set<Descriptors>();
  #fd: number;

  /** An IPv4 stream socket by default. With `fd`, it takes over a socket that is already open. */
  constructor(
    options?: {
      /** 4, 6 or `"unix"`. 4 by default. */
      family?: F | null;
      /** `"stream"` by default. */
      type?: "stream" | "datagram" | null;
      /** An open socket to take over and make non-blocking. Give its `family` and `type` too. */
      fd?: number | null;
    } | null,
  ) {
    checkOptions("Socket", options, { family: true, type: true, fd: true });
    this.family = options?.family ?? (4 as F);
    this.type = options?.type ?? "stream";
    const domain = choose(DOMAINS, this.family, "family");
    choose(SOCKET_TYPES, this.type, "type");
    if (options?.fd != null) {
      this.syscalls.makeNonBlocking(requireInteger(options.fd, "fd", 0));
      adopt(options.fd);
    }
    this.#fd = options?.fd ?? newSocket(this.syscalls, domain, this.type);
  }

  /** Two Unix sockets connected to each other. */
  static pair(
    options?: {
      /** `"stream"` by default. */
      type?: "stream" | "datagram" | null;
    } | null,
  ): [Socket<"unix">, Socket<"unix">] {
    const syscalls = requireSyscalls("Socket");
    checkOptions("Socket.pair", options, { type: true });
    const type = options?.type ?? "stream";
    const fds = new Int32Array(new ArrayBuffer(8));
    syscalls.check(
      syscalls.socketpair(AF_UNIX, choose(SOCKET_TYPES, type, "type") | SOCKET_FLAGS, 0, fds),
      "socketpair",
    );
    return [new Socket({ family: "unix", type, fd: fds[0] }), new Socket({ family: "unix", type, fd: fds[1] })];
  }

  /** The descriptor, or -1 once it is closed. */
  fileno(): number {
    return this.#fd;
  }

  /** Gives this end its address. The host must be an IP address. */
  bind(address: GivenSocketAddress<F>): void {
    bindSocket(this.syscalls, this.#fd, this.endpoint(address, 0));
  }

  /** Lets clients connect, for `loop.sockAccept`. Up to `backlog` may wait: 4096 by default. */
  listen(backlog?: number | null): void {
    this.syscalls.check(this.syscalls.listen(this.#fd, requireInteger(backlog ?? 4096, "backlog", 0)), "listen");
  }

  /** The address of this end. */
  getSockName(): SocketAddress<F> {
    return this.#name("getsockname");
  }

  /** The address of the other end. Throws if the socket is not connected. */
  getPeerName(): SocketAddress<F> {
    return this.#name("getpeername");
  }

  /** Sets one of the system's options, as `setsockopt` does. */
  setOption(option: SocketOption, value: number | boolean): void {
    choose(OPTIONS, option, "a socket option");
    this.syscalls.check(setOption(this.syscalls, this.#fd, option, Number(value)), "setsockopt");
  }

  /** Reads one of the system's options. A switch that is off gives 0. */
  getOption(option: SocketOption): number {
    choose(OPTIONS, option, "a socket option");
    return getOption(this.syscalls, this.#fd, option);
  }

  /** Ends receiving, sending or both. The socket must still be closed. */
  shutdown(direction: "read" | "write" | "both"): void {
    this.syscalls.check(this.syscalls.shutdown(this.#fd, choose(DIRECTIONS, direction, "direction")), "shutdown");
  }

  /** Gives the descriptor up without closing it. */
  detach(): number {
    const fd = this.#fd;
    if (fd < 0) throw systemError("EBADF", "detach");
    this.#fd = -1;
    for (const descriptors of this.#watchers) descriptors.forget(fd);
    this.#watchers.clear();
    return disown(fd);
  }

  /** Closes it. Calls that are waiting on it throw EBADF. */
  close(): void {
    if (this.#fd >= 0) this.syscalls.close(this.detach());
  }

  /** Closes it. */
  [Symbol.dispose](): void {
    this.close();
  }

  /** @internal `descriptors` is told before the socket closes. */
  watchedBy(descriptors: Descriptors): void {
    this.#watchers.add(descriptors);
  }

  /** @internal */
  endpoint(address: GivenAddress | string, lowestPort: number): Endpoint {
    return this.family === "unix"
      ? requirePath(address as string)
      : requireAddress(address as GivenAddress, "the address", lowestPort);
  }

  #name(side: "getsockname" | "getpeername"): SocketAddress<F> {
    const name = nameOf(this.syscalls, this.#fd, side);
    if (name === undefined) throw systemError(this.syscalls.errno(), side);
    return name as SocketAddress<F>;
  }
}
