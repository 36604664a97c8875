import nodeStream, { type Writable } from "node:stream";
import { alwaysStarted, type Coroutine, fromSteps } from "../core/coroutine.ts";
import { RuntimeError, TimeoutError } from "../base/errors.ts";
import { currentStrand, PARK, type Polled, type Steps } from "../core/strand.ts";
import { Waiter } from "../sync/wait-queue.ts";
import { timeout } from "../tasks/timeout.ts";
import { writerProtocolFrom, writerToNode } from "./adapters.ts";
import type { ExtraInfo } from "../transports/base-transport.ts";
import type { WritablePipe } from "../transports/pipes.ts";
import { DISPOSAL_GRACE } from "../net/server.ts";
import type { StreamProtocol } from "./stream-protocol.ts";
import type { StreamReader } from "./stream-reader.ts";
import { type StartTlsOptions, upgrade } from "../net/tls.ts";
import type { Transport } from "../transports/transport.ts";

class Drain extends Waiter<void> {
  readonly #protocol: StreamProtocol<StreamReader>;

  constructor(protocol: StreamProtocol<StreamReader>) {
    super(protocol.drainWaiters);
    this.#protocol = protocol;
  }

  protected attempt(chosen: boolean): Polled<void> {
    const protocol = this.#protocol;
    const { transport } = protocol;
    if (protocol.ended) {
      if (chosen && protocol.error === undefined && !transport.droppedData) return;
      throw protocol.lossError();
    }
    // What is written to a closing transport is dropped, and a loop of write and drain must find that out.
    if (transport.closing || (transport.writingPaused && !chosen)) return PARK;
  }

  get waitsOutside(): boolean {
    return this.#protocol.transport.outside;
  }

  describe(): string {
    return `write to ${this.#protocol.transport.peer()}`;
  }
}

/**
 * The sending half of a stream, and the handle of its connection.
 *
 * Small writes are held until the loop has run the code that is ready, and are then sent together. They are also sent
 * if the process exits first. Code that computes for long after a `write` should `await sleep("1ms")` in between.
 *
 * Over TLS, `close()` waits for the peer to close too, and drops its input meanwhile. A peer that keeps sending is cut
 * off after 250 ms, or after 256 KiB more than it was sent, as soon as its system has acknowledged our last byte.
 * Without Linux and koffi that cannot be known, so the 250 ms grow by a second for each 256 KiB that was written.
 */
export class StreamWriter implements AsyncDisposable {
  /** The connection or pipe underneath, for `abort()` and the limits of the write buffer. */
  readonly transport: Transport;
  readonly #protocol: StreamProtocol<StreamReader>;
  readonly #serverSide: boolean;

  /** @internal */
  constructor(protocol: StreamProtocol<StreamReader>, serverSide = false) {
    this.transport = protocol.transport;
    this.#protocol = protocol;
    this.#serverSide = serverSide;
  }

  /** Writes to a Node stream, a Web stream or a file descriptor, which it takes over. */
  static from(sink: WritablePipe): StreamWriter {
    return new StreamWriter(writerProtocolFrom(sink));
  }

  /** Queues the data, which the caller may then reuse. Nothing limits the queue but `await drain()`. */
  write(data: Uint8Array | string): void {
    this.transport.write(data);
  }

  /** Writes each piece in turn. It adds no line ends. */
  writeLines(pieces: Iterable<Uint8Array | string>): void {
    this.transport.writeLines(pieces);
  }

  /** Whether `writeEof()` is possible. It is not on TLS. */
  canWriteEof(): boolean {
    return this.transport.canWriteEof();
  }

  /** Tells the peer, after what is queued, that nothing more will be sent. The reader goes on working. */
  writeEof(): void {
    this.transport.writeEof();
  }

  /**
   * Waits while the write buffer is too full. Throws if the connection is lost, or data was written after `close()`.
   *
   * If cancelled: the data stays queued, and will be sent.
   */
  drain(): Coroutine<void> {
    return new Drain(this.#protocol);
  }

  /** Sends what has been written, then closes the connection. */
  close(): void {
    this.transport.close();
  }

  /** Whether the connection is closed, or has begun to close. */
  isClosing(): boolean {
    return this.transport.isClosing();
  }

  /**
   * Waits until the connection has ended. Throws the error that ended it, if one did.
   *
   * If cancelled: only this wait ends.
   */
  waitClosed(): Coroutine<void> {
    return fromSteps(this.#waitClosed());
  }

  /** One of the facts in `ExtraInfo`, such as `"peername"`; or `fallback` if this connection lacks it. */
  getExtraInfo<Name extends keyof ExtraInfo>(name: Name): ExtraInfo[Name] | undefined;
  getExtraInfo<Name extends keyof ExtraInfo, F>(name: Name, fallback: F): ExtraInfo[Name] | F;
  getExtraInfo(name: string, fallback?: unknown): unknown;
  getExtraInfo(name: string, fallback?: unknown): unknown {
    return this.transport.getExtraInfo(name, fallback);
  }

  /**
   * Upgrades the connection to TLS, as its server if it was accepted. Input that has arrived and not been read is given
   * to the handshake, never to the reader. On a server the handshake rejects such input if it is plaintext, and on a
   * client it is an `EPROTO` error.
   *
   * If cancelled: the connection is aborted, as it is if the handshake fails.
   */
  startTls(options?: StartTlsOptions | null): Coroutine<void> {
    return alwaysStarted(this.#startTls(options ?? {}));
  }

  /** This writer as a Node stream. Ending that calls `writeEof()`, or `close()` on TLS; an error aborts. */
  toNodeStream(): Writable {
    return writerToNode(this);
  }

  /** As `toNodeStream`, for Web streams. */
  toWebStream(): WritableStream<Uint8Array> {
    return nodeStream.Writable.toWeb(this.toNodeStream()) as WritableStream<Uint8Array>;
  }

  /** Closes and waits. In a task that is being cancelled, a peer that does not read is aborted after 1 s. */
  [Symbol.asyncDispose](): Coroutine<void> {
    return alwaysStarted(this.#dispose());
  }

  *#untilEnded(): Steps<void> {
    if (!this.#protocol.ended)
      yield* this.#protocol.closeWaiters.wait(`the connection to ${this.transport.peer()} to close`);
  }

  *#waitClosed(): Steps<void> {
    yield* this.#untilEnded();
    if (this.#protocol.error !== undefined || this.transport.wroteToNobody) throw this.#protocol.lossError();
  }

  *#dispose(): Steps<void> {
    const unwinding = (currentStrand().scope.nearestOpen()?.cancelling() ?? 0) > 0;
    // An error from before this point is for reads and drain() to throw; thrown again here, it would hide theirs.
    const { transport } = this;
    const unreported = transport.lost
      ? transport.wroteToNobody && !this.#protocol.lossThrown
      : transport.getWriteBufferSize() > 0;
    const reportsErrors = !unwinding && unreported;
    this.close();
    try {
      yield* timeout(unwinding ? DISPOSAL_GRACE : undefined, reportsErrors ? this.#waitClosed() : this.#untilEnded());
    } catch (error) {
      this.transport.abort();
      if (!unwinding || !(error instanceof TimeoutError)) throw error;
    }
  }

  *#startTls(options: StartTlsOptions): Steps<void> {
    const { reader } = this.#protocol;
    if (reader?.waiter !== undefined) throw new RuntimeError("cannot startTls() while a task is reading the stream");
    const takeUnread = reader && ((): Buffer => reader.take(reader.buffer.size));
    yield* upgrade(this.transport, { ...options, serverSide: options.serverSide ?? this.#serverSide }, takeUnread);
  }
}
