import type { Batch } from "./batch.ts";
import type { Syscalls } from "../system/syscalls.ts";

export interface Recipient {
  readonly fd: number;
  readonly wantsInput: boolean;
  /** The bytes, valid only during the call, or the result of a receive that brought none. */
  deliver(outcome: Uint8Array | number): void;
}

const AREA_SIZE = 4 * 1024 * 1024;
/** The most read from one socket in one wake-up, so that a fast sender cannot crowd out the rest. */
const LARGEST_READ = 256 * 1024;
const MOST_AT_ONCE = 64;
/** Slots a power of two apart would all compete for the same cache lines. */
const SKEW = 1024 + 64;

/** One a thread: a round of reads never nests in another. Only the pages that get used are ever backed by memory. */
let area: { bytes: Buffer; address: number } | undefined;

/** Collects the sockets that are readable in one wake-up, and reads them all together. */
export class Inbox {
  readonly #memory: ArrayBufferLike;
  readonly #address: number;
  readonly #batch: Batch;
  readonly #waiting: (Recipient | undefined)[] = [];
  #count = 0;

  constructor(syscalls: Syscalls, batch: Batch) {
    area ??= syscalls.pinned(AREA_SIZE + MOST_AT_ONCE * SKEW);
    this.#memory = area.bytes.buffer;
    this.#address = area.address;
    this.#batch = batch;
  }

  add(recipient: Recipient): void {
    this.#waiting[this.#count++] = recipient;
  }

  receiveAll(): void {
    const count = this.#count;
    this.#count = 0;
    for (let from = 0; from < count; from += MOST_AT_ONCE) this.#receive(from, Math.min(from + MOST_AT_ONCE, count));
  }

  #receive(from: number, to: number): void {
    const waiting = this.#waiting;
    const batch = this.#batch;
    const size = Math.min(LARGEST_READ, (AREA_SIZE / (to - from)) & ~4095);
    const stride = size + SKEW;
    for (let i = from; i < to; i++) {
      const recipient = waiting[i]!;
      if (recipient.wantsInput) batch.add(recipient.fd, this.#address + batch.count * stride, size);
      else waiting[i] = undefined;
    }
    batch.run(false);
    for (let i = from, slot = 0; i < to; i++) {
      const recipient = waiting[i];
      if (recipient === undefined) continue;
      waiting[i] = undefined;
      const result = batch.results[slot]!;
      recipient.deliver(result > 0 ? new Uint8Array(this.#memory, slot * stride, result) : result);
      slot++;
    }
  }
}
