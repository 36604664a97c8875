/**
 * Tells when the reader of a pipe has gone, which Node finds out only by writing. The thread has one epoll set for this
 * while it watches any pipe. It is apart from the loops' pollers because an idle pipe must not keep the process alive.
 */
import { isPipeOrSocket } from "../../base/file-stats.ts";
import { ADD, DATA_WORD, DELETE, EVENT_WORDS } from "./epoll.ts";
import { optionalSyscalls } from "./probes.ts";
import { ReadinessWatch } from "./readiness.ts";
import type { Syscalls } from "./syscalls.ts";

/** With no other interest, this reports an error or a hang-up, once. */
const ONE_SHOT = 1 << 30;

class HangUps {
  readonly #syscalls: Syscalls;
  readonly #readiness: ReadinessWatch;
  readonly #event: Int32Array;
  readonly #eventAddress: number;
  /** By ticket, since Node may close a descriptor first, and its number may then be another pipe's. */
  readonly #callbacks = new Map<number, () => void>();
  readonly #latestTickets = new Map<number, number>();
  #lastTicket = 0;

  constructor(syscalls: Syscalls) {
    const { bytes, address } = syscalls.pinned(EVENT_WORDS * 4);
    this.#syscalls = syscalls;
    this.#event = new Int32Array(bytes.buffer);
    this.#eventAddress = address;
    this.#readiness = new ReadinessWatch(syscalls, () => this.#report());
  }

  watch(fd: number, onHangUp: () => void): () => void {
    const ticket = (this.#lastTicket = (this.#lastTicket + 1) | 0);
    this.#event[0] = ONE_SHOT;
    this.#event[DATA_WORD] = ticket;
    this.#callbacks.set(ticket, onHangUp);
    if (this.#syscalls.epollCtl(this.#readiness.fd, ADD, fd, this.#event) === 0) this.#latestTickets.set(fd, ticket);
    return () => this.#forget(fd, ticket);
  }

  #forget(fd: number, ticket: number): void {
    if (this.#latestTickets.get(fd) === ticket) {
      this.#latestTickets.delete(fd);
      this.#syscalls.epollCtl(this.#readiness.fd, DELETE, fd, null);
    }
    this.#callbacks.delete(ticket);
    if (this.#callbacks.size > 0) return;
    this.#readiness.close();
    current = undefined;
  }

  #report(): void {
    while (current === this && this.#syscalls.epollWait(this.#readiness.fd, this.#eventAddress, 1, 0) === 1)
      this.#callbacks.get(this.#event[DATA_WORD]!)?.();
  }
}

let current: HangUps | undefined;

/** Gives the function that ends the watch, to be called once; or `undefined` where only a write can tell. */
export function watchForHangUp(fd: number, onHangUp: () => void): (() => void) | undefined {
  const syscalls = optionalSyscalls();
  if (syscalls === undefined) return undefined;
  try {
    if (!isPipeOrSocket(fd)) return undefined;
    current ??= new HangUps(syscalls);
  } catch {
    return undefined; // Out of descriptors, the pipe still works.
  }
  return current.watch(fd, onHangUp);
}
