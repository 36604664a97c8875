import { RuntimeError } from "../../base/errors.ts";

/** The most that a bridge holds of one connection's requests, or of its replies. */
export const MOST_BYTES = 64 * 1024 * 1024;

export function tooMuch(what: string): RuntimeError {
  return new RuntimeError(`a bridge holds at most 64 MiB of ${what} on one connection: use less data in this test`);
}

/** Bytes that have arrived and are not yet a whole message. What `take` gives is never written over. */
export class Inbox {
  readonly #what: string;
  #buffer: Buffer = Buffer.alloc(0);
  #start = 0;
  #end = 0;

  constructor(what: "requests" | "replies") {
    this.#what = what;
  }

  get bytes(): Buffer {
    return this.#buffer.subarray(this.#start, this.#end);
  }

  add(chunk: Buffer): void {
    const size = this.#end - this.#start + chunk.length;
    if (size > MOST_BYTES) throw tooMuch(this.#what);
    if (this.#end + chunk.length > this.#buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(2 * size, 1024));
      this.#end = this.bytes.copy(larger);
      this.#start = 0;
      this.#buffer = larger;
    }
    this.#end += chunk.copy(this.#buffer, this.#end);
  }

  take(size: number): Buffer {
    return this.#buffer.subarray(this.#start, (this.#start += size));
  }
}
