import { allocate, NO_BYTES } from "../drivers/bytes.ts";

const NEARBY = 32;

/**
 * Unread input, in one piece. Bytes are never overwritten once they are in, so a read can give a view that is the
 * caller's to keep; and a chunk that arrives in an empty buffer is not copied at all.
 */
export class ReadBuffer {
  #bytes = NO_BYTES;
  #start = 0;
  #end = 0;

  get size(): number {
    return this.#end - this.#start;
  }

  /** Takes ownership of `chunk`. `expected` is the size that a waiting read needs. */
  append(chunk: Buffer, expected: number): void {
    if (this.#end === this.#start) {
      this.#bytes = chunk;
      this.#start = 0;
      this.#end = chunk.length;
      return;
    }
    if (this.#end + chunk.length > this.#bytes.length) {
      // Doubling keeps a trickle of bytes linear. A peer's claimed length never allocates ahead of its bytes.
      const { size } = this;
      const needed = size + chunk.length;
      const larger = allocate(needed <= expected ? Math.min(expected, 4 * needed) : 2 * needed);
      this.#bytes.copy(larger, 0, this.#start, this.#end);
      this.#bytes = larger;
      this.#start = 0;
      this.#end = size;
    }
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  take(count: number): Buffer {
    const bytes = this.#bytes;
    const start = this.#start;
    const end = (this.#start += count);
    if (end === this.#end) {
      this.#bytes = NO_BYTES;
      this.#start = this.#end = 0;
    }
    return start === 0 && end === bytes.length ? bytes : bytes.subarray(start, end);
  }

  /** Where `separator` first lies wholly between `from` and `to`, or -1. */
  find(separator: Uint8Array, from: number, to: number): number {
    const start = this.#start;
    if (separator.length <= 2) {
      // Most lines end before a call of `indexOf` would have begun.
      const bytes = this.#bytes;
      const last = separator.length - 1;
      const near = Math.min(to - last, from + NEARBY);
      for (; from < near; from++) {
        if (bytes[start + from] === separator[0] && bytes[start + from + last] === separator[last]) return from;
      }
      if (from >= to - last) return -1;
    }
    const searched = start + to === this.#bytes.length ? this.#bytes : this.#bytes.subarray(0, start + to);
    const index = searched.indexOf(separator.length === 1 ? separator[0]! : separator, start + from);
    return index < 0 ? -1 : index - start;
  }
}
