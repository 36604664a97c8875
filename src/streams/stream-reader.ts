import nodeStream, { type Readable } from "node:stream";
import type { Coroutine } from "../core/coroutine.ts";
import { requireInteger, RuntimeError } from "../base/errors.ts";
import { checkOptions, type OptionNames } from "../base/options.ts";
import type { Strand } from "../core/strand.ts";
import { copyOf, toBytes } from "../drivers/bytes.ts";
import { readerFrom, readerToNode } from "./adapters.ts";
import type { ReadablePipe } from "../transports/pipes.ts";
import { ReadBuffer } from "./read-buffer.ts";
import { NextLine, ReadExactly, ReadLine, ReadSome, ReadUntil, type Separator } from "./stream-reads.ts";
import type { Transport } from "../transports/transport.ts";
import { requireData } from "../transports/writing-transport.ts";
import { WaitQueue } from "../sync/wait-queue.ts";
import { EndWaiter } from "./end-waiter.ts";

export interface ReaderOptions {
  /** The longest line, in bytes. Reading from the peer pauses when twice this is unread. 64 KiB by default. */
  limit?: number | null;
}

export const READER_OPTIONS: OptionNames<ReaderOptions> = { limit: true };

export function limitOf(options: ReaderOptions | null | undefined): number {
  return requireInteger(options?.limit ?? 64 * 1024, "limit", 1);
}

/**
 * The receiving half of a stream. One task may read at a time. `for await` gives its lines.
 *
 * The buffers that reads give are yours to keep. Small ones share memory with others, as Node's do, so copy one that
 * you will store for long. Each `await` has a cost even when the bytes are there, so for a protocol of many tiny parts,
 * `read` what has arrived and split it yourself.
 *
 * Reading from the peer pauses above twice `limit`, and up to two reads of 256 KiB may come on top of that. When a
 * connection fails, what the peer had sent can still be read, up to 32 MiB. The read after that throws the error,
 * unless the peer had ended its side in good order.
 */
export class StreamReader implements AsyncIterable<Buffer> {
  /** @internal */
  readonly buffer = new ReadBuffer();
  /** @internal */
  readonly limit: number;
  /** @internal */
  eof = false;
  /** @internal */
  failure: { error: unknown } | undefined = undefined;
  /** @internal The strand of the read that is waiting. */
  waiter: Strand | undefined = undefined;
  /** @internal */
  transport: Transport | undefined = undefined;
  /** The buffered size that the waiting read needs. */
  #wanted = 0;
  #unlimited = false;
  #paused = false;
  #endWaiters: WaitQueue | undefined = undefined;

  constructor(options?: ReaderOptions | null) {
    checkOptions("StreamReader", options, READER_OPTIONS);
    this.limit = limitOf(options);
  }

  /** Reads from a Node stream, a Web stream or a file descriptor, which it takes over. */
  static from(source: ReadablePipe, options?: ReaderOptions | null): StreamReader {
    return readerFrom(new StreamReader(options), source);
  }

  /**
   * Gives up to `most` bytes as soon as there are any, and an empty buffer at the end of the stream. Without `most`,
   * gives everything up to the end, however much that is.
   *
   * If cancelled: consumes nothing.
   */
  read(most?: number | null): Coroutine<Buffer> {
    return new ReadSome(this, most ?? -1);
  }

  /**
   * Gives one line with its `\n`; at the end of the stream, whatever is left. Of a line longer than the limit, it
   * drops what has arrived and throws `LimitOverrunError`.
   *
   * If cancelled: consumes nothing.
   */
  readLine(): Coroutine<Buffer> {
    return new ReadLine(this);
  }

  /**
   * Gives the bytes up to and including the separator, or the one of several that ends first. Throws
   * `IncompleteReadError` if the stream ends first, and `LimitOverrunError`, consuming nothing, past the limit.
   *
   * If cancelled: consumes nothing.
   */
  readUntil(separator?: Separator | readonly Separator[] | null): Coroutine<Buffer> {
    return new ReadUntil(this, separator ?? "\n");
  }

  /**
   * Gives exactly `count` bytes, or throws `IncompleteReadError` if the stream ends first.
   *
   * If cancelled: consumes nothing.
   */
  readExactly(count: number): Coroutine<Buffer> {
    return new ReadExactly(this, count);
  }

  /** Whether the stream has ended and everything has been read. */
  atEof(): boolean {
    return this.eof && this.buffer.size === 0;
  }

  /**
   * Waits until no more input can come: the peer has finished sending, or the connection has closed or failed. It takes
   * no bytes, and other tasks may read meanwhile. After a failure it returns all the same: see `exception()`.
   *
   * It does not lift the reader's limit. While reading is paused, the end may go unnoticed until the program reads on.
   * A peer that has only called `writeEof()` looks the same as one that has closed. One that vanishes silently is found
   * only by `keepAlive` or a timeout.
   *
   * If cancelled: only this wait ends.
   */
  waitEnded(): Coroutine<void> {
    return new EndWaiter(this, (this.#endWaiters ??= new WaitQueue()));
  }

  /** Closes the pipe or connection that feeds this reader. What has already arrived can still be read. */
  close(): void {
    this.transport?.close();
  }

  /** Adds a copy of `data`, for a reader that is fed by hand. */
  feedData(data: Uint8Array | string): void {
    requireData(data);
    if (this.eof) throw new RuntimeError("cannot feedData() after feedEof()");
    if (data.length > 0) this.feed(copyOf(toBytes(data)));
  }

  /** Ends the stream, for a reader that is fed by hand. What is buffered can still be read. */
  feedEof(): void {
    this.eof = true;
    this.waiter?.wake();
    this.#endWaiters?.wakeAll();
  }

  /** Reads that the buffer cannot satisfy will throw `error`. */
  setException(error: unknown): void {
    this.failure = { error };
    this.waiter?.wake();
    this.#endWaiters?.wakeAll();
  }

  /** The error that broke the stream, or `undefined`. */
  exception(): unknown {
    return this.failure?.error;
  }

  /** The rest of the stream as a Node stream. Destroying that does not close the connection. */
  toNodeStream(): Readable {
    return readerToNode(this);
  }

  /** The rest of the stream as a Web stream. Cancelling that does not close the connection. */
  toWebStream(): ReadableStream<Uint8Array> {
    return nodeStream.Readable.toWeb(this.toNodeStream(), {
      strategy: { highWaterMark: 0 },
    }) as ReadableStream<Uint8Array>;
  }

  /** Gives each line, as `readLine()` does, until the stream ends. */
  [Symbol.asyncIterator](): AsyncIterator<Buffer, undefined> {
    return { next: () => new NextLine(this) };
  }

  /** @internal */
  feedFrom(transport: Transport): void {
    this.transport = transport;
  }

  /** @internal Takes ownership of `chunk`. */
  feed(chunk: Buffer): void {
    const { buffer, waiter } = this;
    const awaited = waiter !== undefined && !waiter.woken;
    buffer.append(chunk, awaited && this.#wanted !== Infinity && this.#wanted > buffer.size + 1 ? this.#wanted : 0);
    if (awaited) {
      if (buffer.size >= this.#wanted) waiter.wake();
    } else if (buffer.size > 2 * this.limit && !this.#unlimited) {
      this.#setPaused(true);
    }
  }

  /** @internal */
  take(count: number): Buffer {
    const bytes = this.buffer.take(count);
    if (this.#paused && this.buffer.size <= this.limit) this.#setPaused(false);
    return bytes;
  }

  /** @internal */
  waitFor(size: number, strand: Strand): void {
    this.waiter = strand;
    this.#wanted = size;
    this.#setPaused(false);
  }

  /** @internal */
  stopWaiting(): void {
    this.waiter = undefined;
  }

  /** @internal While on, input is buffered without limit though nobody is reading. */
  setUnlimited(on: boolean): void {
    this.#unlimited = on;
    if (on) this.#setPaused(false);
  }

  /** @internal */
  source(): string {
    return this.transport?.peer() ?? "a StreamReader";
  }

  #setPaused(paused: boolean): void {
    if (paused === this.#paused) return;
    this.#paused = paused;
    if (paused) this.transport?.pauseReading();
    else this.transport?.resumeReading();
  }
}
