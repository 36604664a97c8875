/**
 * A stream of bytes between a protocol and a channel: TCP, Unix sockets, TLS and pipes, on every driver.
 *
 * - Input that comes while reading is paused or the loop is stopped is held, in order, and the channel is paused.
 * - When the channel fails, the input that is left comes before `connectionLost`, unless the protocol has paused reading.
 *   To wait for it to resume could be to wait for ever. A stream's reader takes it all the same.
 * - `writeEof` and `close` take effect when everything written has been sent.
 * - The protocol sees `connectionMade`, data, at most one `eofReceived`, then `connectionLost`.
 */
import { isError } from "../base/realm.ts";
import { type Duration, formatSeconds, toSeconds } from "../base/duration.ts";
import { NotImplementedError, RuntimeError, show, TimeoutError } from "../base/errors.ts";
import type { TimerHandle } from "../core/handle.ts";
import { Latch } from "../core/latch.ts";
import type { Steps } from "../core/strand.ts";
import { formatEndpoint } from "../drivers/address.ts";
import type { Channel, Endpoint, LastInput } from "../drivers/driver.ts";
import { systemError } from "../drivers/system-error.ts";
import { type BaseProtocol, OWN_PROTOCOL } from "./base-transport.ts";
import { requireData, WritingTransport } from "./writing-transport.ts";
import type { LoopCore } from "../core/loop/loop-core.ts";

export function keepAliveSeconds(idle: Duration | boolean | null | undefined): number | undefined {
  if (idle == null || idle === false) return undefined;
  return idle === true ? 60 : Math.min(Math.max(Math.ceil(toSeconds(idle)), 1), 32_767);
}

/**
 * The callbacks of a connection or a pipe, each optional. If one throws, that is reported and the connection ends. If
 * the connection fails, the input that is left comes before `connectionLost`, unless reading is paused.
 */
export interface Protocol extends BaseProtocol<Transport> {
  /** Bytes have come. The data is never empty, and is the protocol's to keep. */
  dataReceived?(data: Buffer): unknown;
  /** The peer has finished sending. Unless this returns true, the transport then closes. */
  eofReceived?(): boolean | undefined | void;
  /** In place of `dataReceived`: gives the buffer to receive into. */
  getBuffer?(sizeHint: number): Uint8Array;
  /** `count` bytes have been put at the start of that buffer. */
  bufferUpdated?(count: number): unknown;
}

/** A connection or a pipe. A `Protocol` gets one in `connectionMade`. */
export class Transport extends WritingTransport<Protocol> {
  /** @internal */
  channel: Channel;
  /** @internal Some of what was written will never be sent. */
  droppedData = false;
  /** The operation that has the transport to itself, such as "sendFile()". */
  #busyWith: string | undefined = undefined;
  /** Seconds that `close` may take. Only TLS has a limit. */
  #closeTimeout: number;
  #dialled: string | undefined = undefined;
  /** Ends the handshake that has the connection. */
  #abortHandshake: (() => void) | undefined = undefined;
  #readingPaused = false;
  #held: Buffer[] | undefined = undefined;
  #input: "open" | "eof held" | "ended" = "open";
  #output: "open" | "ending" | "ended" | "closed" = "open";
  /** The channel has been lent out for a TLS handshake, or is about to be. */
  #suspended = false;
  #closeTimer: TimerHandle | undefined = undefined;
  #progress: Latch | undefined = undefined;
  /** Why it began to close, if that was not the program's doing. */
  #endedBy: Error | "the peer" | undefined = undefined;
  #lastInput: LastInput | undefined = undefined;

  /** @internal */
  constructor(loop: LoopCore, channel: Channel, protocol: Protocol, closeTimeout = Infinity) {
    super(loop, protocol);
    this.#closeTimeout = closeTimeout;
    this.channel = channel;
  }

  /** Queues the data, which the caller may then reuse. Data written after the transport began to close is dropped. */
  write(data: Uint8Array | string): void {
    requireData(data);
    if (this.#busyWith !== undefined) throw new RuntimeError(`cannot write during ${this.#busyWith}: await it first`);
    this.send(data);
  }

  /** Writes each piece in turn. It adds no line ends. */
  writeLines(pieces: Iterable<Uint8Array | string>): void {
    if (typeof pieces === "string") throw new TypeError(`writeLines() takes a list, not ${show(pieces)}: use write()`);
    const list = [...pieces];
    for (const piece of list) requireData(piece);
    for (const piece of list) this.write(piece);
  }

  /** Whether `writeEof()` is possible. It is not on TLS. */
  canWriteEof(): boolean {
    return this.channel.canEndOutput;
  }

  /** Tells the peer that nothing more will be sent. Data can still be received. */
  writeEof(): void {
    if (!this.canWriteEof()) throw new NotImplementedError("a TLS connection cannot be half closed: use close()");
    if (this.#busyWith !== undefined)
      throw new RuntimeError(`cannot writeEof() during ${this.#busyWith}: await it first`);
    if (!this.channel.readable) return this.close();
    if (this.closing || this.#output !== "open") return;
    this.#requireOutput();
    this.#output = "ending";
    this.#finishOutput();
  }

  /** Stops reading, sends what has been written, then closes. */
  close(): void {
    this.#lastInput = undefined;
    if (this.closing) return;
    if (this.#suspended) return this.abort();
    this.closing = true;
    this.#held = undefined;
    this.channel.setReading(false);
    if (this.#closeTimeout !== Infinity)
      this.#closeTimer = this.loop.facade.callLater(this.#closeTimeout, () => this.#closeTimedOut());
    this.#finishOutput();
  }

  getWriteBufferSize(): number {
    return this.channel.unsent;
  }

  /** Whether it can receive, and is neither paused nor closing. */
  isReading(): boolean {
    return this.channel.readable && !this.#readingPaused && !this.closing;
  }

  /** No data reaches the protocol until `resumeReading`, and the peer is held back. */
  pauseReading(): void {
    this.#readingPaused = true;
    this.#updateReading();
  }

  /** Undoes `pauseReading`. Data that came meanwhile is delivered first. */
  resumeReading(): void {
    if (!this.#readingPaused) return;
    this.#readingPaused = false;
    this.#deliverHeldSoon();
  }

  /** Whether small writes are sent without delay, as they are by default. `false` turns Nagle's algorithm on. */
  setNoDelay(on: boolean): void {
    this.channel.setNoDelay(on);
  }

  /** Probes the peer once the connection has been idle this long; `true` is 60 s, `false` turns probes off. */
  setKeepAlive(idle: Duration | boolean): void {
    this.channel.setKeepAlive(keepAliveSeconds(idle));
  }

  /** Names the peer, for logs. */
  override toString(): string {
    return `Transport (${this.peer()})`;
  }

  /** @internal Only pipes have one direction. */
  get outside(): boolean {
    return !(this.channel.readable && this.channel.writable);
  }

  /** @internal Whether it is a pipe that was written to after it had closed, with no error, for want of a reader. */
  get wroteToNobody(): boolean {
    return this.droppedData && this.#endedBy === "the peer" && !this.channel.readable;
  }

  /** @internal The host that the program asked for, which a later `startTls` verifies by default. */
  get dialled(): string | undefined {
    return this.#dialled;
  }

  /** @internal */
  noteDialled(host: string): void {
    this.#dialled = host;
  }

  /** @internal */
  peer(): string {
    const peer = (this.info("peername") || this.info("sockname")) as Endpoint | undefined;
    return peer === undefined ? "a pipe" : formatEndpoint(peer);
  }

  /** @internal */
  start(): this {
    this.#suspended = true; // So that a stream that has already ended cannot report that before connectionMade.
    this.channel.open(this);
    this.#suspended = false;
    this.notify("connectionMade", this);
    this.#deliverHeldSoon();
    return this;
  }

  /** @internal */
  send(data: Uint8Array | string): void {
    if (this.#output !== "open" || !this.channel.writable) this.#requireOutput();
    if (data.length === 0) return;
    if (this.closing) return void (this.droppedData = true);
    this.channel.write(data);
    if (this.channel.unsent <= this.highWater || this.writingPaused) return;
    // Only what the system has refused counts against the limit, not what is merely deferred.
    this.channel.flush();
    this.pauseIfFull();
  }

  /** @internal Waits until at most `size` bytes are unsent. */
  *untilSent(size: number): Steps<void> {
    while (!this.closing && this.channel.unsent > size) {
      yield* (this.#progress = new Latch(() => `write to ${this.peer()}`));
    }
    this.requireUsable();
  }

  /** @internal Throws if another operation has the transport to itself. */
  requireUnreserved(operation: string): void {
    if (this.#busyWith !== undefined) throw new RuntimeError(`cannot ${operation} during ${this.#busyWith}`);
  }

  /** @internal Until `endReservation`, the program cannot write, and only `operation` may `send`. */
  reserveFor(operation: string): void {
    this.#busyWith = operation;
  }

  /** @internal */
  endReservation(): void {
    this.#busyWith = this.#abortHandshake = undefined;
  }

  /** @internal For the operation that it is busy with. */
  requireUsable(): void {
    if (!this.closing) return;
    if (isError(this.#endedBy)) throw this.#endedBy;
    if (this.#endedBy === "the peer") throw systemError(this.channel.readable ? "ECONNRESET" : "EPIPE", "write");
    throw new RuntimeError(`the program closed this transport before ${this.#busyWith} had finished: await it first`);
  }

  /** @internal Stops reading, for a TLS handshake. */
  suspend(): void {
    this.#suspended = true;
    this.#updateReading();
  }

  /** @internal Gives what has arrived and not been delivered. */
  takeHeldInput(): Buffer[] {
    if (this.#input !== "open" || this.#output !== "open") throw systemError("ECONNRESET", "read");
    return this.#held?.splice(0) ?? [];
  }

  /** @internal A handshake has taken the channel. `abort` is called if the transport ends during the reservation. */
  lendToHandshake(abort: () => void): void {
    this.#abortHandshake = abort;
  }

  /** @internal Goes on, over `channel`, after `suspend`. */
  resumeOn(channel: Channel, closeTimeout: number): void {
    this.#closeTimeout = closeTimeout;
    this.channel = channel;
    channel.open(this);
    this.#suspended = false;
    this.#deliverHeldSoon();
  }

  /** @internal */
  info(name: string): unknown {
    return this.channel.info(name);
  }

  /** @internal */
  release(): void {
    this.droppedData ||= this.channel.unsent > 0;
    this.#held = undefined;
    this.#closeTimer?.cancel();
    this.#progress?.open();
    this.channel.destroy();
    this.#abortHandshake?.();
  }

  override abort(): void {
    // A write that the system would have taken at once counts as sent, whether or not it happened to be deferred.
    if (!this.lost) this.channel.flush();
    this.#lastInput = undefined;
    super.abort();
  }

  /** @internal */
  received(chunk: Buffer): void {
    if (this.closing || chunk.length === 0) return;
    if (this.#held === undefined && this.#canDeliver()) this.#deliver(chunk);
    else this.#hold(chunk);
  }

  /** @internal */
  inputEnded(): void {
    if (this.#input !== "open" || this.closing) return;
    this.#input = "eof held";
    this.#updateReading();
    if (this.#held === undefined && this.#canDeliver()) this.#deliverEof();
    else this.#deliverHeldSoon();
  }

  /** @internal */
  sent(): void {
    if (this.writingPaused) this.resumeIfDrained();
    this.#progress?.open();
    if ((this.closing || this.#output === "ending") && this.channel.unsent === 0) this.#finishOutput();
  }

  /** @internal */
  closed(error: Error | undefined, last?: LastInput): void {
    if (!this.closing) {
      this.#endedBy = error ?? "the peer";
      const chunks = [...(this.#held ?? []), ...(last?.chunks ?? [])];
      const complete = this.#input === "eof held" || last?.complete === true;
      const isCiphertext = this.#suspended && this.#busyWith !== undefined;
      if (!isCiphertext && this.#input !== "ended") this.#lastInput = { chunks, complete };
    }
    this.lose(error);
  }

  /** @internal */
  override beforeLost(): void {
    const last = this.#lastInput;
    if (last === undefined) return;
    const wanted = (): boolean => this.#lastInput === last && (!this.#readingPaused || OWN_PROTOCOL in this.protocol);
    const held = (this.#held = last.chunks);
    while (held.length > 0 && wanted()) this.#deliver(held.shift()!);
    if (last.complete && wanted()) this.#deliverEof();
    this.#held = this.#lastInput = undefined;
  }

  /** @internal */
  override protocolFailed(name: string, exception: unknown): void {
    this.#lastInput = undefined;
    super.protocolFailed(name, exception);
  }

  #requireOutput(): void {
    if (!this.channel.writable) throw new RuntimeError("this transport is the reading end of a pipe: it cannot write");
    if (this.#output !== "open" && !this.closing) throw new RuntimeError("cannot write after writeEof()");
  }

  /** The channel calls `sent` again when there is progress. */
  #finishOutput(): void {
    if (this.lost || this.channel.unsent > 0 || this.#output === "closed") return;
    this.#output = this.closing ? "closed" : "ended";
    if (this.closing) this.channel.close();
    else this.channel.endOutput();
  }

  #closeTimedOut(): void {
    this.lose(new TimeoutError(`the TLS shutdown timed out after ${formatSeconds(this.#closeTimeout)}`));
  }

  #canDeliver(): boolean {
    return !this.#readingPaused && !this.#suspended && !this.closing && this.loop.scheduler.running;
  }

  #updateReading(): void {
    if (this.closing) return;
    this.channel.setReading(
      !this.#readingPaused && !this.#suspended && this.#input === "open" && this.#held === undefined,
    );
  }

  #hold(chunk: Buffer): void {
    const first = this.#held === undefined;
    (this.#held ??= []).push(chunk);
    this.#updateReading();
    if (first && !this.#readingPaused) this.#deliverHeldSoon();
  }

  #deliverHeldSoon(): void {
    if (this.#held === undefined && this.#input !== "eof held") this.#updateReading();
    else this.loop.scheduler.enqueue({ run: () => this.#deliverHeld() });
  }

  #deliverHeld(): void {
    while (this.#held?.length && this.#canDeliver()) this.#deliver(this.#held.shift()!);
    if (this.#held?.length === 0) this.#held = undefined;
    if (this.#held === undefined && this.#input === "eof held" && this.#canDeliver()) this.#deliverEof();
    this.#updateReading();
  }

  #deliver(chunk: Buffer): void {
    const { protocol } = this;
    if (OWN_PROTOCOL in protocol) protocol.dataReceived!(chunk);
    else if (protocol.getBuffer === undefined) this.notify("dataReceived", chunk);
    else this.#deliverIntoBuffer(chunk);
  }

  #deliverIntoBuffer(chunk: Buffer): void {
    const target = this.notify("getBuffer", chunk.length);
    if (this.lost && this.#lastInput === undefined) return;
    if (!(target instanceof Uint8Array) || target.length === 0) {
      return this.protocolFailed(
        "getBuffer",
        new RuntimeError(`getBuffer() must give a non-empty Uint8Array, not ${show(target)}`),
      );
    }
    const count = chunk.copy(target);
    if (count < chunk.length) {
      if (this.#held === undefined) this.#hold(chunk.subarray(count));
      else this.#held.unshift(chunk.subarray(count));
    }
    this.notify("bufferUpdated", count);
  }

  #deliverEof(): void {
    this.#input = "ended";
    const staysOpen = this.notify("eofReceived") === true && this.channel.writable;
    if (staysOpen) return;
    if (!this.closing) this.#endedBy = "the peer";
    this.close();
  }
}
