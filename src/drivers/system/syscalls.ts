/** The C library, through koffi. Constants are those of Linux on x86-64 and arm64, which agree on all of them. */
import nodeModule from "node:module";
import type Koffi from "koffi";
import { distFolder, KEEP_EXTERNAL, otherRuntime, ownFile } from "../../base/package-location.ts";
import { NotImplementedError } from "../../base/errors.ts";
import type { Endpoint } from "../driver.ts";
import { systemError } from "../system-error.ts";
import { allowForHandover, unkillable } from "./kill-guard.ts";
import { disown, endsInOrder, useTracker, own } from "./descriptor-tracker.ts";
import { NodeDescriptorTracker } from "./node-descriptor-tracker.ts";

export const EINTR = 4;
export const ENOENT = 2;
export const EAGAIN = 11;
export const EINPROGRESS = 115;
/** Also the values of SOCK_NONBLOCK, SOCK_CLOEXEC and EPOLL_CLOEXEC. */
export const O_NONBLOCK = 0o4000;
export const O_CLOEXEC = 0o2000000;
/** MSG_DONTWAIT, and MSG_NOSIGNAL. */
export const MESSAGE_FLAGS = 0x40 | 0x4000;

const F_GETFL = 3;
const F_SETFL = 4;
const F_DUPFD_CLOEXEC = 1030;

type Memory = ArrayBufferView | null;

function opening<Args extends unknown[]>(call: (...args: Args) => number): (...args: Args) => number {
  return (...args) => unkillable(() => own(call(...args)));
}

export class Syscalls {
  /** @internal Users' type checks must not need koffi. */
  readonly koffi: typeof Koffi;
  readonly errno: () => number;
  readonly socket: (domain: number, type: number, protocol: number) => number;
  readonly socketpair: (domain: number, type: number, protocol: number, fds: Int32Array) => number;
  readonly pipe2: (fds: Int32Array, flags: number) => number;
  readonly bind: (fd: number, address: Memory, length: number) => number;
  readonly listen: (fd: number, backlog: number) => number;
  readonly accept4: (fd: number, address: Memory, length: Memory, flags: number) => number;
  readonly connect: (fd: number, address: Memory, length: number) => number;
  readonly shutdown: (fd: number, how: number) => number;
  readonly close: (fd: number) => number;
  readonly fcntl: (fd: number, command: number, argument: number) => number;
  readonly getsockname: (fd: number, address: Memory, length: Memory) => number;
  readonly getpeername: (fd: number, address: Memory, length: Memory) => number;
  readonly getsockopt: (fd: number, level: number, name: number, value: Memory, length: Memory) => number;
  readonly setsockopt: (fd: number, level: number, name: number, value: Memory, length: number) => number;
  /** These two take an address as a number, which koffi passes faster than a buffer. */
  readonly recvAt: (fd: number, address: number, length: number, flags: number) => number;
  readonly sendAt: (fd: number, address: number, length: number, flags: number) => number;
  readonly recvfrom: (fd: number, data: Memory, length: number, flags: number, from: Memory, size: Memory) => number;
  readonly sendto: (fd: number, data: Memory, length: number, flags: number, to: Memory, size: number) => number;
  readonly epollCreate: (flags: number) => number;
  readonly epollCtl: (epoll: number, operation: number, fd: number, event: Memory) => number;
  readonly epollWait: (epoll: number, events: number, most: number, timeout: number) => number;
  readonly mmap: (at: number, size: number, access: number, flags: number, fd: number, offset: number) => number;
  readonly munmap: (at: number, size: number) => number;
  readonly syscall: (number: number, a: number, b: number, c: number, d: number, e: number, f: number) => number;
  readonly waitpid: (pid: number, status: Memory, options: number) => number;
  readonly inetPton: (family: number, text: string, address: Memory) => number;
  readonly inetNtop: (family: number, address: Memory, text: Memory, size: number) => string;
  readonly interfaceIndex: (name: string) => number;

  /** @internal */
  constructor(koffi: typeof Koffi) {
    // The process's own symbols, so that glibc and musl both work.
    const libc = koffi.load(null);
    const bind = <F>(declaration: string): F => libc.func(declaration) as F;
    this.koffi = koffi;
    this.errno = koffi.errno;
    this.socket = opening(bind("int socket(int, int, int)"));
    const socketpair: Syscalls["socketpair"] = bind("int socketpair(int, int, int, void *)");
    this.socketpair = (domain, type, protocol, fds) =>
      unkillable(() => {
        const result = socketpair(domain, type, protocol, fds);
        if (result === 0) fds.set(fds.map(own));
        return result;
      });
    const pipe2: Syscalls["pipe2"] = bind("int pipe2(void *, int)");
    this.pipe2 = (fds, flags) => {
      allowForHandover(); // Both ends go to Node at once, so neither is tracked.
      return pipe2(fds, flags);
    };
    this.bind = bind("int bind(int, void *, uint32_t)");
    this.listen = bind("int listen(int, int)");
    this.accept4 = opening(bind("int accept4(int, void *, void *, int)"));
    this.connect = bind("int connect(int, void *, uint32_t)");
    this.shutdown = bind("int shutdown(int, int)");
    const close: (fd: number) => number = bind("int close(int)");
    this.close = (fd) => unkillable(() => close(disown(fd)));
    this.fcntl = bind("int fcntl(int, int, long)");
    this.getsockname = bind("int getsockname(int, void *, void *)");
    this.getpeername = bind("int getpeername(int, void *, void *)");
    this.getsockopt = bind("int getsockopt(int, int, int, void *, void *)");
    this.setsockopt = bind("int setsockopt(int, int, int, void *, uint32_t)");
    this.recvAt = bind("long recv(int, uintptr_t, size_t, int)");
    this.sendAt = bind("long send(int, uintptr_t, size_t, int)");
    this.recvfrom = bind("long recvfrom(int, void *, size_t, int, void *, void *)");
    this.sendto = bind("long sendto(int, void *, size_t, int, void *, uint32_t)");
    this.epollCreate = opening(bind("int epoll_create1(int)"));
    this.epollCtl = bind("int epoll_ctl(int, int, int, void *)");
    this.epollWait = bind("int epoll_wait(int, uintptr_t, int, int)");
    this.mmap = bind("long mmap(uintptr_t, size_t, int, int, int, long)");
    this.munmap = bind("int munmap(uintptr_t, size_t)");
    this.syscall = bind("long syscall(long, long, long, long, long, long, long)");
    this.waitpid = bind("int waitpid(int, void *, int)");
    this.inetPton = bind("int inet_pton(int, const char *, void *)");
    this.inetNtop = bind("const char *inet_ntop(int, void *, void *, uint32_t)");
    this.interfaceIndex = bind("uint32_t if_nametoindex(const char *)");
    if (endsInOrder()) return;
    const dup3: (from: number, to: number, flags: number) => number = bind("int dup3(int, int, int)");
    const copy = (fd: number, lowest: number): number => this.fcntl(fd, F_DUPFD_CLOEXEC, lowest);
    useTracker(new NodeDescriptorTracker({ replace: (from, to) => dup3(from, to, O_CLOEXEC), copy, close }));
  }

  /** Gives `result`, or throws the error that a negative one stands for. */
  check(result: number, syscall: string, endpoint?: Endpoint): number {
    if (result < 0) throw systemError(this.errno(), syscall, endpoint);
    return result;
  }

  /** As the kernel reports it: a count, or minus the error number. */
  orError(result: number): number {
    return result < 0 ? -this.errno() : result;
  }

  duplicate(fd: number): number {
    return this.fcntl(fd, F_DUPFD_CLOEXEC, 3);
  }

  makeNonBlocking(fd: number): void {
    this.check(this.fcntl(fd, F_SETFL, this.check(this.fcntl(fd, F_GETFL, 0), "fcntl") | O_NONBLOCK), "fcntl");
  }

  /** Memory that the kernel is given by address. It does not move, and lasts as long as `bytes` is held. */
  pinned(size: number): { bytes: Buffer; address: number } {
    const bytes = Buffer.from(new ArrayBuffer(size));
    return { bytes, address: Number(unkillable(() => this.koffi.address(bytes.buffer))) };
  }
}

let loaded: Syscalls | string | undefined;
let isLostToBundle = false;

function load(): Syscalls | string {
  if (process.platform !== "linux") return `this is ${process.platform}, not Linux`;
  if (process.arch !== "x64" && process.arch !== "arm64") return `${process.arch} is neither x64 nor arm64`;
  // Both load koffi, but then abort or hang: their handles are not libuv's.
  if (otherRuntime !== undefined) return `this is ${otherRuntime}, not Node`;
  try {
    return unkillable(() => new Syscalls(requireKoffi()));
  } catch (error) {
    const cause = String((error as Error).message).split("\n")[0];
    isLostToBundle = distFolder() === undefined;
    const remedy = isLostToBundle ? KEEP_EXTERNAL : "install without --omit=optional";
    return `the optional dependency koffi did not load (${cause}); ${remedy}`;
  }
}

function requireKoffi(): typeof Koffi {
  const koffi = nodeModule.createRequire(ownFile())("koffi") as typeof Koffi;
  // The one beside a bundle may be there for another package.
  if (!koffi.version.startsWith("3.")) throw new Error(`it is version ${koffi.version}, not 3`);
  return koffi;
}

/** Whether koffi would have loaded, had the library not been bundled. Ask after `loadSyscalls`. */
export function bundleLacksKoffi(): boolean {
  return isLostToBundle;
}

/** Loads koffi on first use. `undefined` where it cannot work. */
export function loadSyscalls(): Syscalls | undefined {
  loaded ??= load();
  return typeof loaded === "string" ? undefined : loaded;
}

export function requireSyscalls(feature: string): Syscalls {
  loaded ??= load();
  if (typeof loaded === "string") throw new NotImplementedError(`${feature} is not available: ${loaded}`);
  return loaded;
}
