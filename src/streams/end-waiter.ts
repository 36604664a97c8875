import { PARK, type Polled } from "../core/strand.ts";
import { Waiter, type WaitQueue } from "../sync/wait-queue.ts";
import type { ReadSource } from "./stream-reads.ts";

/** `reader.waitEnded()`. It is no read, so any number may wait beside one. */
export class EndWaiter extends Waiter<void> {
  readonly #reader: ReadSource;

  constructor(reader: ReadSource, queue: WaitQueue) {
    super(queue);
    this.#reader = reader;
  }

  protected attempt(): Polled<void> {
    return this.#reader.eof || this.#reader.failure !== undefined ? undefined : PARK;
  }

  get waitsOutside(): boolean {
    return this.#reader.transport?.outside === true;
  }

  describe(): string {
    return `the end of input from ${this.#reader.source()}`;
  }
}
