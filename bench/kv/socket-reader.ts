import type { Socket } from "node:net";
import { IncompleteReadError } from "asyncio-ts";

const MOST_BUFFERED = 128 * 1024;

/** The two reads that the example's parser makes, on a `net.Socket`. Bytes that have arrived cost no promise. */
export class SocketReader {
  readonly #socket: Socket;
  readonly #beforeWaiting: () => void;
  #bytes: Buffer = Buffer.alloc(0);
  #offset = 0;
  #wake: (() => void) | undefined;

  constructor(socket: Socket, beforeWaiting: () => void) {
    this.#socket = socket;
    this.#beforeWaiting = beforeWaiting;
    socket.on("data", (chunk: Buffer) => this.#add(chunk)).on("close", () => this.#wake?.());
  }

  /** `separator` is one character. */
  readUntil(separator: string): Buffer | Promise<Buffer> {
    const at = this.#bytes.indexOf(separator.charCodeAt(0), this.#offset);
    return at >= 0 ? this.#takeUpTo(at + 1) : this.#more().then(() => this.readUntil(separator));
  }

  readExactly(size: number): Buffer | Promise<Buffer> {
    const end = this.#offset + size;
    return end <= this.#bytes.length ? this.#takeUpTo(end) : this.#more().then(() => this.readExactly(size));
  }

  #takeUpTo(end: number): Buffer {
    const piece = this.#bytes.subarray(this.#offset, end);
    this.#offset = end;
    return piece;
  }

  #add(chunk: Buffer): void {
    const isEmpty = this.#offset === this.#bytes.length;
    this.#bytes = isEmpty ? chunk : Buffer.concat([this.#bytes.subarray(this.#offset), chunk]);
    this.#offset = 0;
    if (this.#bytes.length > MOST_BUFFERED) this.#socket.pause();
    this.#wake?.();
  }

  #more(): Promise<void> {
    if (this.#socket.destroyed) throw new IncompleteReadError(this.#bytes.subarray(this.#offset));
    this.#beforeWaiting();
    if (this.#socket.isPaused()) this.#socket.resume();
    return new Promise((resolve) => (this.#wake = resolve));
  }
}
