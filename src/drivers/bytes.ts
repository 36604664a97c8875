import workerThreads from "node:worker_threads";
import { Deque } from "../base/deque.ts";

export const NO_BYTES: Buffer = Buffer.alloc(0);

const SLAB_SIZE = 64 * 1024;
const LARGEST_FROM_SLAB = 8 * 1024;

let slab = new ArrayBuffer(0);
let slabUsed = 0;

/**
 * Uninitialised memory. Small pieces share a slab, as with `Buffer.allocUnsafe`, but a larger one: at 1 KiB a message,
 * Node's 8 KiB pool would make a new ArrayBuffer for every eighth.
 */
export function allocate(size: number): Buffer {
  if (size > LARGEST_FROM_SLAB) return Buffer.allocUnsafeSlow(size);
  if (slabUsed + size > slab.byteLength) {
    slab = Buffer.allocUnsafeSlow(SLAB_SIZE).buffer;
    slabUsed = 0;
    // Transferring one piece to a thread would empty all the others.
    workerThreads.markAsUntransferable(slab);
  }
  const piece = Buffer.from(slab, slabUsed, size);
  slabUsed += (size + 7) & ~7;
  return piece;
}

export function copyOf(bytes: Uint8Array): Buffer {
  const copy = allocate(bytes.length);
  copy.set(bytes);
  return copy;
}

export function toBytes(data: Uint8Array | string): Uint8Array {
  return typeof data === "string" ? Buffer.from(data) : data;
}

const LARGEST_MERGED_WRITE = 16 * 1024;

/** Bytes waiting to be sent. Small writes are merged, so memory stays near `size` however they are split. */
export class ByteQueue {
  size = 0;
  readonly #chunks = new Deque<Buffer>();
  /** How much of the first chunk has been consumed. */
  #offset = 0;
  /** Follows the chunks, and has room for more. */
  #tail: Buffer = NO_BYTES;
  #tailLength = 0;

  /** Copies the bytes. */
  append(bytes: Uint8Array): void {
    const { length } = bytes;
    if (length === 0) return;
    if (this.size === 0 || length > LARGEST_MERGED_WRITE) {
      this.#sealTail();
      this.#chunks.push(copyOf(bytes));
    } else {
      if (this.#tailLength + length > this.#tail.length) {
        this.#sealTail();
        this.#tail = allocate(Math.min(2 * (this.size + length), SLAB_SIZE));
      }
      this.#tail.set(bytes, this.#tailLength);
      this.#tailLength += length;
    }
    this.size += length;
  }

  /** Takes the bytes without copying them. */
  appendShared(bytes: Uint8Array): void {
    this.#sealTail();
    this.#chunks.push(Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length));
    this.size += bytes.length;
  }

  /** The next run of bytes. The queue must not be empty. The run is empty only if shared memory has been transferred. */
  peek(): Buffer {
    if (this.#chunks.size === 0) this.#sealTail();
    const chunk = this.#chunks.peek()!;
    return this.#offset === 0 || chunk.length === 0 ? chunk : chunk.subarray(this.#offset);
  }

  /** Drops up to as many bytes as `peek` gave. */
  consume(count: number): void {
    this.size -= count;
    this.#offset += count;
    if (this.#offset < this.#chunks.peek()!.length) return;
    this.#chunks.shift();
    this.#offset = 0;
  }

  take(): Buffer {
    const chunk = this.peek();
    this.consume(chunk.length);
    return chunk;
  }

  #sealTail(): void {
    if (this.#tailLength > 0) this.#chunks.push(this.#tail.subarray(0, this.#tailLength));
    this.#tail = NO_BYTES;
    this.#tailLength = 0;
  }
}
