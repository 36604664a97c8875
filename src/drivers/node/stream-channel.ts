import type { Duplex, Readable, Writable } from "node:stream";
import { RuntimeError } from "../../base/errors.ts";
import type { Flushable, Scheduler } from "../../scheduler/scheduler.ts";
import { ByteQueue, toBytes } from "../bytes.ts";
import type { Channel, ChannelOwner, LastInput } from "../driver.ts";
import { systemError } from "../system-error.ts";

export function ignore(): void {}

/** A channel over Node streams: one for each direction, or the same duplex for both. */
export abstract class StreamChannel implements Channel, Flushable {
  abstract readonly canEndOutput: boolean;
  protected readonly input: Readable | undefined;
  protected readonly output: Writable | undefined;
  protected inputEnded = false;
  readonly #stream: Readable | Writable;
  readonly #scheduler: Scheduler;
  #owner: ChannelOwner | undefined;
  #queue = new ByteQueue();
  #writesInFlight = 0;
  #flushDeferred = false;
  #outputEnded = false;
  #finished = false;
  /** How it finished, if that was before `open`. */
  #earlyError: Error | undefined;
  /** Once it is failing, input is gathered here, to be given with the error. */
  protected lastInput: LastInput | undefined;

  constructor(scheduler: Scheduler, input: Readable | undefined, output: Writable | undefined) {
    this.#scheduler = scheduler;
    this.input = input;
    this.output = output;
    this.#stream = (input ?? output)!;
    this.#stream.on("error", this.finish).on("close", this.#onClose);
    input?.on("end", this.#onEnd);
  }

  get readable(): boolean {
    return this.input !== undefined;
  }

  get writable(): boolean {
    return this.output !== undefined;
  }

  get unsent(): number {
    return this.#queue.size + (this.#writesInFlight > 0 ? this.output!.writableLength : 0);
  }

  open(owner: ChannelOwner): void {
    this.#owner = owner;
    if (this.#finished) return owner.closed(this.#earlyError, this.lastInput);
    if (this.inputEnded || this.input?.readableEnded === true) return this.#onEnd();
    if (this.#stream.destroyed) return this.#onClose();
    this.input?.pause().on("data", this.#onData);
  }

  setReading(reading: boolean): void {
    if (reading || this.lastInput !== undefined) this.input?.resume();
    else this.input?.pause();
  }

  write(data: Uint8Array | string): void {
    this.#queue.append(toBytes(data));
    this.#flushSoon();
  }

  lend(data: Uint8Array): void {
    this.#queue.appendShared(data);
    this.#flushSoon();
  }

  flush(): void {
    this.#flushDeferred = false;
    const queue = this.#queue;
    const output = this.output!;
    // While the stream is busy, writes wait here, where small ones are merged.
    if (queue.size === 0 || (this.#writesInFlight > 0 && output.writableLength > 0)) return;
    const first = queue.take();
    const several = queue.size > 0;
    if (several) output.cork();
    for (let chunk = first; ; chunk = queue.take()) {
      this.#writesInFlight++;
      output.write(chunk, this.#onWritten);
      if (queue.size === 0) break;
    }
    if (several) output.uncork();
    if (output.errored || output.destroyed) this.finish(output.errored ?? systemError("EPIPE", "write"));
    else if (output.writableLength === 0) this.#owner?.sent();
  }

  endOutput(): void {
    this.#outputEnded = true;
    this.output!.end();
  }

  close(): void {
    this.finish();
  }

  destroy(): void {
    this.#owner = undefined;
    this.finish();
  }

  detach(): Duplex {
    if (this.input === undefined || this.output === undefined) throw new RuntimeError("a pipe has only one direction");
    this.input.pause();
    this.#letGo();
    this.#owner = undefined;
    return this.#stream.on("error", ignore) as Duplex;
  }

  abstract info(name: string): unknown;

  setNoDelay(_on: boolean): void {}

  setKeepAlive(_idleSeconds: number | undefined): void {}

  /** Ends the channel's use of the stream. */
  protected release(stream: Readable | Writable): void {
    stream.on("error", ignore).destroy();
  }

  protected readonly finish = (error?: Error | null): void => {
    if (this.#finished) return;
    if (error) this.#gatherBuffered();
    this.#end(error ?? undefined);
  };

  protected readerGone(): void {
    this.finish(this.unsent > 0 ? systemError("EPIPE", "write") : undefined);
  }

  /** From now on, what arrives is dropped. */
  protected discardInput(): void {
    this.input?.off("data", this.#onData).resume();
  }

  #flushSoon(): void {
    if (this.#flushDeferred) return;
    this.#flushDeferred = true;
    this.#scheduler.defer(this);
  }

  /** A failed stream no longer flows, but still gives what it had read ahead. */
  #gatherBuffered(): void {
    const { input } = this;
    if (input === undefined) return;
    const { chunks } = (this.lastInput ??= { chunks: [], complete: false });
    input.off("data", this.#onData).pause();
    while (input.readableLength > 0) {
      const bytes = this.#bytesOf(input.read(input.readableLength));
      if (bytes === undefined) break;
      chunks.push(bytes);
    }
  }

  #bytesOf(chunk: unknown): Buffer | undefined {
    if (Buffer.isBuffer(chunk)) return chunk;
    if (typeof chunk === "string") return Buffer.from(chunk, this.input!.readableEncoding ?? "utf8");
    return chunk instanceof Uint8Array ? Buffer.from(chunk.buffer, chunk.byteOffset, chunk.length) : undefined;
  }

  #end(error: Error | undefined): void {
    this.#letGo();
    this.#queue = new ByteQueue();
    this.#writesInFlight = 0;
    this.#earlyError = error;
    this.release(this.#stream);
    if (this.#owner === undefined) return;
    this.#owner.closed(error, this.lastInput);
    this.#owner = this.lastInput = undefined;
  }

  #letGo(): void {
    this.#finished = true;
    this.#stream.off("error", this.finish).off("close", this.#onClose);
    this.input?.off("data", this.#onData).off("end", this.#onEnd);
  }

  readonly #onData = (chunk: unknown): void => {
    const bytes = this.#bytesOf(chunk);
    if (bytes === undefined) this.#refuseObjects();
    else if (this.lastInput === undefined) this.#owner!.received(bytes);
    else this.lastInput.chunks.push(bytes);
  };

  /** What follows the object is not gathered, since it would hide the gap. */
  #refuseObjects(): void {
    this.#end(new TypeError("the stream gave something other than bytes or a string: turn objectMode off"));
  }

  readonly #onEnd = (): void => {
    this.inputEnded = true;
    if (this.lastInput === undefined) this.#owner?.inputEnded();
  };

  readonly #onWritten = (error?: Error | null): void => {
    if (this.#finished) return;
    // A socket that is destroyed under a write reports the write as done.
    if (error || this.output!.destroyed)
      return this.finish(this.output!.errored ?? error ?? systemError("EPIPE", "write"));
    this.#writesInFlight--;
    if (this.#queue.size > 0 && !this.#flushDeferred) this.flush();
    this.#owner?.sent();
  };

  readonly #onClose = (): void => {
    // Node closes a stream once both directions have ended; a channel stays open until its owner closes it.
    if (this.inputEnded && (this.output === undefined || this.#outputEnded)) return;
    if (this.#stream.errored) this.finish(this.#stream.errored);
    else if (this.input !== undefined && !this.inputEnded) this.finish(systemError("ECONNRESET", "read"));
    else this.readerGone();
  };
}
