import type { Flushable, Scheduler } from "../../scheduler/scheduler.ts";
import { isExiting, watchForExit } from "../exiting.ts";
import { type Batch, BATCH_CAPACITY } from "./batch.ts";
import { MESSAGE_FLAGS, type Syscalls } from "../system/syscalls.ts";

export interface Sender {
  readonly fd: number;
  /** How many of its bytes are in the outbox. Setting it to 0 withdraws them, and it must then stage no more. */
  staged: number;
  /** Where they begin and end, if they are in one piece. */
  stagedFrom: number;
  stagedTo: number;
  /** The earlier pieces, as from and to, if other senders' writes came in between. */
  earlierPieces: number[] | undefined;
  /** `leftover` is valid only during the call. This must not write to the outbox. */
  flushed(result: number, leftover: Uint8Array | undefined): void;
}

const MSG_MORE = 0x8000;
const CAPACITY = 1024 * 1024;
/** Larger writes are not worth copying: they go straight to the kernel. */
export const LARGEST_STAGED_WRITE = 16 * 1024;

/** Up to this length, a loop is faster than the call into Node that encodes a string. */
const SHORT_TEXT = 16;

function writeText(bytes: Buffer, at: number, text: string): number {
  if (text.length > SHORT_TEXT) return bytes.write(text, at);
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    if (code > 0x7f) return bytes.write(text, at);
    bytes[at + i] = code;
  }
  return text.length;
}

/** Holds the small writes of one burst, and sends them together at its end: one send a socket. */
export class Outbox {
  /** The second half is where a sender's scattered pieces are joined. */
  readonly #bytes: Buffer;
  readonly #address: number;
  readonly #syscalls: Syscalls;
  readonly #scheduler: Scheduler;
  readonly #batch: Batch;
  readonly #senders = new Array<Sender | undefined>(BATCH_CAPACITY);
  #count = 0;
  #used = 0;
  #writesInBurst = 0;
  #lastBurstWroteOnce = false;
  readonly #endOfBurst: Flushable = {
    flush: () => {
      this.#lastBurstWroteOnce = this.#writesInBurst === 1;
      this.#writesInBurst = 0;
      this.flush();
    },
  };

  constructor(syscalls: Syscalls, scheduler: Scheduler, batch: Batch) {
    ({ bytes: this.#bytes, address: this.#address } = syscalls.pinned(2 * CAPACITY));
    this.#syscalls = syscalls;
    this.#scheduler = scheduler;
    this.#batch = batch;
    watchForExit();
  }

  /** If not, flush first. A string takes at most three bytes for each of its units. */
  get hasRoom(): boolean {
    return this.#used + 3 * LARGEST_STAGED_WRITE <= CAPACITY && this.#count < BATCH_CAPACITY;
  }

  stage(sender: Sender, data: Uint8Array | string): void {
    const from = this.#used;
    let { length } = data;
    if (typeof data === "string") length = writeText(this.#bytes, from, data);
    else this.#bytes.set(data, from);
    if (sender.staged === 0) {
      this.#senders[this.#count++] = sender;
      sender.stagedFrom = from;
    } else if (sender.stagedTo !== from) {
      (sender.earlierPieces ??= []).push(sender.stagedFrom, sender.stagedTo);
      sender.stagedFrom = from;
    }
    sender.staged += length;
    sender.stagedTo = this.#used = from + length;
    if (this.#writesInBurst++ > 0) return;
    if (isExiting()) return this.#endOfBurst.flush();
    this.#scheduler.defer(this.#endOfBurst);
    // One request at a time leaves nothing to batch, and the peer can work while this burst finishes.
    if (this.#lastBurstWroteOnce) this.flush();
  }

  flush(): void {
    const senders = this.#senders;
    const batch = this.#batch;
    const count = this.#count;
    let joinAt = CAPACITY;
    for (let i = 0; i < count; i++) {
      const sender = senders[i]!;
      if (sender.staged === 0) {
        senders[i] = undefined;
        continue;
      }
      if (sender.earlierPieces !== undefined) joinAt = this.#join(sender, joinAt);
      batch.add(sender.fd, this.#address + sender.stagedFrom, sender.staged);
    }
    batch.run(true);
    this.#count = this.#used = 0;
    for (let i = 0, slot = 0; i < count; i++) {
      const sender = senders[i];
      if (sender === undefined) continue;
      senders[i] = undefined;
      this.#conclude(sender, batch.results[slot++]!);
    }
  }

  /** As `flush`, when `sender` is about to send more itself. The kernel then gives a header no packet of its own. */
  flushAheadOf(sender: Sender): void {
    const syscalls = this.#syscalls;
    if (sender.earlierPieces !== undefined) this.#join(sender, CAPACITY);
    const from = this.#address + sender.stagedFrom;
    this.#conclude(sender, syscalls.orError(syscalls.sendAt(sender.fd, from, sender.staged, MESSAGE_FLAGS | MSG_MORE)));
    this.flush();
  }

  #conclude(sender: Sender, result: number): void {
    const { staged, stagedFrom } = sender;
    sender.staged = 0;
    const leftover =
      result === staged ? undefined : this.#bytes.subarray(stagedFrom + Math.max(result, 0), stagedFrom + staged);
    sender.flushed(result, leftover);
  }

  #join(sender: Sender, at: number): number {
    const pieces = sender.earlierPieces!;
    pieces.push(sender.stagedFrom, sender.stagedTo);
    sender.earlierPieces = undefined;
    sender.stagedFrom = at;
    for (let i = 0; i < pieces.length; i += 2) {
      this.#bytes.copyWithin(at, pieces[i]!, pieces[i + 1]);
      at += pieces[i + 1]! - pieces[i]!;
    }
    return at;
  }
}
