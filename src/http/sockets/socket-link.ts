/**
 * Moves bytes between a channel and the stream that stands for it.
 *
 * A small write counts as done as soon as the driver has it, so that the writes of many sockets can go out together.
 * The kernel may yet refuse some of it. Then later writes wait, and closing waits too, so that nothing is lost which
 * Node would have sent.
 */
import type { Socket } from "node:net";
import { clearTimeout, nextTick, setImmediate, setTimeout } from "../../base/real-timers.ts";
import { captureAsyncContext, currentScope, type AsyncContext } from "../../core/current.ts";
import { copyOf, toBytes } from "../../drivers/bytes.ts";
import type { Channel, ChannelOwner } from "../../drivers/driver.ts";
import { systemError } from "../../drivers/system-error.ts";
import { type Input, sendIfDue, takeTurn } from "../one-by-one.ts";
import { IdleTimer } from "./idle-timer.ts";
import { copyForParser, reuse, SMALLEST_REUSED } from "./input-buffers.ts";
import { NODE_MAJOR } from "./node-internals.ts";
import { throwUncaught } from "./uncaught.ts";

export type Piece = { chunk: Buffer | string; encoding: BufferEncoding };
export type Done = (error?: Error | null) => void;

/** The most that counts as written while the kernel has not been offered it. */
const MOST_UNOFFERED = 64 * 1024;
/** How long a socket that has been destroyed goes on sending what counted as written. */
const LONGEST_LINGER_MS = 30_000;

/** How a write ends when closing cuts it short. Node 20 calls that a success. */
function cutShort(): Error | undefined {
  return NODE_MAJOR < 22 ? undefined : Object.assign(systemError("ECANCELED", "write"), { message: "write ECANCELED" });
}

/** Node's HTTP server sets these. */
export interface ParsedSocket extends Socket {
  parser?: unknown;
  _paused?: boolean;
  _httpMessage?: unknown;
  server?: { timeout?: number };
}

export class SocketLink implements ChannelOwner, Input {
  readonly channel: Channel;
  readonly scheduler = currentScope().loop.scheduler;
  readonly timer = new IdleTimer(() => this.#timedOut());
  bytesRead = 0;
  bytesWritten = 0;
  /** Whether the stream has asked for input, and has not had its fill. */
  reading = false;
  readonly #socket: ParsedSocket;
  readonly #asyncContext = captureAsyncContext();
  /** The kernel has refused some of what is unsent. */
  #refused = false;
  #onSent: { done: Done; asyncContext: AsyncContext } | undefined = undefined;
  /** Read, and waiting for its turn. */
  #input: Buffer | undefined = undefined;
  #failure: Error | undefined = undefined;
  #stopLingering: (() => void) | undefined = undefined;

  constructor(socket: Socket, channel: Channel) {
    this.#socket = socket;
    this.channel = channel;
  }

  /** Whether it is reading, and has delivered all that it has read. */
  get awaitsInput(): boolean {
    return this.reading && this.#input === undefined;
  }

  setReading(reading: boolean): void {
    this.reading = reading;
    this.channel.setReading(reading);
  }

  write(chunk: Buffer | string, encoding: BufferEncoding): void {
    if (chunk.length === 0) return;
    const data =
      typeof chunk === "string" && (encoding !== "utf8" || chunk.length > MOST_UNOFFERED)
        ? Buffer.from(chunk, encoding)
        : chunk;
    this.bytesWritten += typeof data === "string" ? Buffer.byteLength(data) : data.length;
    // The stream is not told that a write of this size is done until the kernel has all of it.
    if (data.length > MOST_UNOFFERED && this.channel.lend !== undefined) this.channel.lend(toBytes(data));
    else this.channel.write(data);
  }

  /** Ends a run of `write`s. */
  written(done: Done): void {
    const { channel } = this;
    this.timer.refresh();
    if (channel.unsent > MOST_UNOFFERED) channel.flush();
    else sendIfDue(channel, this.scheduler);
    if (this.#failure !== undefined) done(this.#failure);
    else if (this.#refused || channel.unsent > MOST_UNOFFERED) this.whenSent(done);
    else done();
  }

  /** Calls back, never at once, when the kernel has taken everything. */
  whenSent(done: Done): void {
    if (this.channel.unsent === 0) nextTick(done);
    else this.#onSent = { done, asyncContext: captureAsyncContext() };
  }

  close(failed: boolean, closed: () => void): void {
    const { channel } = this;
    this.timer.stop();
    channel.flush();
    const lingers = channel.unsent > 0 && !failed && this.#onSent === undefined && this.#failure === undefined;
    const waiter = this.#onSent;
    this.#onSent = undefined;
    const timer = lingers ? setTimeout(() => this.drop(), LONGEST_LINGER_MS) : undefined;
    this.#stopLingering = () => {
      this.#stopLingering = undefined;
      clearTimeout(timer);
      channel.destroy();
      if (waiter !== undefined) waiter.asyncContext.runInAsyncScope(() => setImmediate(waiter.done, cutShort()));
      setImmediate(closed);
    };
    if (lingers) this.setReading(false);
    else this.drop();
  }

  drop(): void {
    this.#stopLingering?.();
  }

  /** Runs `takeOver` in the connection's async context. It must call back once it has sent what was unsent. */
  handOver(takeOver: (sent: Done) => void): void {
    this.timer.stop();
    this.#asyncContext.runInAsyncScope(takeOver, undefined, (error?: Error | null) => {
      if (error && this.#onSent === undefined) this.#socket.destroy(error);
      this.#settle(error);
    });
  }

  copyInput(bytes: Uint8Array): Buffer {
    return this.#onlyParserReads(bytes) ? copyForParser(bytes) : copyOf(bytes);
  }

  received(chunk: Buffer): void {
    this.bytesRead += chunk.length;
    this.timer.refresh();
    const earlier = this.#input;
    this.#input = earlier === undefined ? chunk : Buffer.concat([earlier, chunk]);
    if (earlier === undefined) takeTurn(this);
  }

  run(): void {
    const chunk = this.#input!;
    this.#input = undefined;
    try {
      this.#asyncContext.runInAsyncScope(this.#deliver, this, chunk);
    } catch (error) {
      throwUncaught(error);
    }
  }

  inputEnded(): void {
    this.setReading(false);
    if (this.#input !== undefined) return takeTurn({ scheduler: this.scheduler, run: () => this.inputEnded() });
    this.timer.refresh();
    this.#asyncContext.runInAsyncScope(() => {
      const socket = this.#socket;
      socket.push(null);
      // While the server has paused the socket, it must not be told of the end either.
      if (!socket.parser || socket.readableFlowing !== false) socket.read(0);
    });
  }

  sent(): void {
    if (this.#refused || this.#onSent !== undefined) this.timer.refresh();
    this.#refused = this.channel.unsent > 0;
    if (this.#refused) return;
    this.#settle(undefined);
    this.drop();
  }

  closed(error: NodeJS.ErrnoException | undefined): void {
    if (error?.syscall !== undefined) error.message = `${error.syscall} ${error.code}`;
    this.#failure = error;
    if (error?.syscall === "write") this.#settle(error);
    this.drop();
    // Later, since this may be inside another socket's write.
    this.#asyncContext.runInAsyncScope(() => nextTick(() => this.#socket.destroy(error)));
  }

  #timedOut(): void {
    const socket = this.#socket;
    // To Node, an answer that the kernel has not taken is unfinished, and the keep-alive timeout has yet to begin.
    if (this.#refused && socket.parser && !socket._httpMessage && !socket.server?.timeout) return;
    this.#asyncContext.runInAsyncScope(() => socket.emit("timeout"));
  }

  #deliver(chunk: Buffer): void {
    const socket = this.#socket;
    if (socket.destroyed) return;
    // What `push` would come to, without its bookkeeping and its tick.
    const direct = socket.parser && socket._paused === false && socket.readableFlowing && socket.readableLength === 0;
    if (!direct) return void (socket.push(chunk) || this.setReading(false));
    const unshared = this.#onlyParserReads(chunk);
    socket.emit("data", chunk);
    // An upgrade is given the rest of the chunk. It also makes the channel give its descriptor up.
    if (unshared && this.channel.info("fd") !== undefined) reuse(chunk);
  }

  /** Small input is not worth the question. */
  #onlyParserReads(input: Uint8Array): boolean {
    const socket = this.#socket;
    return input.length >= SMALLEST_REUSED && socket.parser != null && socket.listenerCount("data") === 1;
  }

  #settle(error: Error | null | undefined): void {
    const waiter = this.#onSent;
    this.#onSent = undefined;
    waiter?.asyncContext.runInAsyncScope(() => nextTick(waiter.done, error));
  }
}
