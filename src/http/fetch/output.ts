import { toBytes } from "../../drivers/bytes.ts";
import type { Channel } from "../../drivers/driver.ts";
import type { Scheduler } from "../../scheduler/scheduler.ts";
import { sendIfDue } from "../one-by-one.ts";
import { recycleBody } from "./body-copies.ts";

/** Past this, no stream is read further and no request is begun. A larger write is not copied. */
const MOST_UNSENT = 64 * 1024;

/** What one connection sends. */
export class Output {
  readonly #channel: Channel;
  readonly #scheduler: Scheduler;
  readonly #onSent: () => void;
  #lent: Uint8Array | undefined = undefined;
  #awaited = false;
  #closed = false;

  /** `onSent` may be called from inside any connection's write. */
  constructor(channel: Channel, scheduler: Scheduler, onSent: () => void) {
    this.#channel = channel;
    this.#scheduler = scheduler;
    this.#onSent = onSent;
  }

  write(data: Uint8Array | string): void {
    const channel = this.#channel;
    if (this.#closed || data.length === 0) return;
    if (data.length <= MOST_UNSENT || channel.lend === undefined) return channel.write(data);
    const bytes = toBytes(data);
    channel.lend(bytes);
    this.#lent = bytes;
    this.#recycle();
  }

  writeLatin1(text: string, isAscii: boolean): void {
    this.write(isAscii ? text : Buffer.from(text, "latin1"));
  }

  /** Call it after a run of writes. */
  sendIfDue(): void {
    if (!this.#closed) sendIfDue(this.#channel, this.#scheduler);
  }

  /** If not, `onSent` is called once the system has taken everything. */
  hasRoom(): boolean {
    if (this.#channel.unsent > MOST_UNSENT) this.#channel.flush();
    return (this.#channel.unsent <= MOST_UNSENT && this.#lent === undefined) || this.isSent();
  }

  /** If not, `onSent` is called once it is. */
  isSent(): boolean {
    const sent = this.#channel.unsent === 0;
    this.#awaited ||= !sent;
    return sent;
  }

  /** The channel has sent some. */
  sent(): void {
    this.#recycle();
    if (!this.#awaited || this.#channel.unsent > 0) return;
    this.#awaited = false;
    this.#onSent();
  }

  /** Later writes are dropped. */
  close(): void {
    this.#closed = true;
    // Node may still be reading it.
    this.#lent = undefined;
  }

  #recycle(): void {
    if (this.#lent === undefined || this.#closed || this.#channel.unsent > 0) return;
    recycleBody(this.#lent);
    this.#lent = undefined;
  }
}
