/**
 * Node reports death by a signal that it has no name for, such as a real-time one, as an exit with status 0. From
 * Linux 6.15 a pidfd keeps the true status after Node has reaped the child.
 */
import { unkillable } from "../drivers/system/kill-guard.ts";
import { own } from "../drivers/system/descriptor-tracker.ts";
import type { Syscalls } from "../drivers/system/syscalls.ts";

const SYS_PIDFD_OPEN = 434;
/** `_IOWR(0xff, 11, …)` for the first version of `struct pidfd_info`, which has 16 words. */
const PIDFD_GET_INFO = 0xc040ff0b;
const PIDFD_INFO_EXIT = 8;
const [MASK_WORD, STATUS_WORD, WORDS] = [0, 15, 16];
const SIGNAL_BITS = 0x7f;

let ioctl: ((fd: number, request: number, info: Int32Array) => number) | undefined;
let kernelKeepsStatus = true;

export class ExitRecord {
  readonly #syscalls: Syscalls;
  #fd: number;

  /** Must be made in the same synchronous run as the spawn, before Node can reap the child. */
  constructor(syscalls: Syscalls, pid: number) {
    this.#syscalls = syscalls;
    this.#fd = kernelKeepsStatus ? unkillable(() => own(syscalls.syscall(SYS_PIDFD_OPEN, pid, 0, 0, 0, 0, 0))) : -1;
  }

  /** The signal that killed the child, which has been reaped. `undefined` if none did, or the kernel cannot say. */
  fatalSignal(): number | undefined {
    if (this.#fd < 0) return undefined;
    ioctl ??= unkillable(() => this.#syscalls.koffi.load(null).func("int ioctl(int, unsigned long, void *)"));
    const info = new Int32Array(new ArrayBuffer(WORDS * 4));
    info[MASK_WORD] = PIDFD_INFO_EXIT;
    kernelKeepsStatus = ioctl(this.#fd, PIDFD_GET_INFO, info) === 0 && (info[MASK_WORD] & PIDFD_INFO_EXIT) !== 0;
    return (kernelKeepsStatus && info[STATUS_WORD]! & SIGNAL_BITS) || undefined;
  }

  close(): void {
    if (this.#fd >= 0) this.#syscalls.close(this.#fd);
    this.#fd = -1;
  }
}
