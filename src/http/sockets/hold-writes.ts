/**
 * When several of Node's own sockets write between two polls, their small writes are held and made together. Each
 * system call is then cheaper, which pays for the requests' tasks. The application sees a write that takes a moment.
 */
import net, { type Socket } from "node:net";
import { nextTick } from "../../base/real-timers.ts";
import { captureAsyncContext, type AsyncContext } from "../../core/current.ts";
import { copyOf } from "../../drivers/bytes.ts";
import { isExiting, watchForExit } from "../../drivers/exiting.ts";
import { realTime } from "../../scheduler/clock.ts";
import type { Flushable, Scheduler } from "../../scheduler/scheduler.ts";
import { countAsPending } from "./node-internals.ts";
import type { Piece } from "./socket-link.ts";
import { throwUncaught } from "./uncaught.ts";

type Method = (this: Socket, ...args: unknown[]) => unknown;

const LARGEST_HELD_WRITE = 8 * 1024;

/**
 * Node gives the kernel a small write at once, so programs get away with filling its buffer again straight after.
 * A new list also sheds the stream's `allBuffers` mark, with which `bytesWritten` would miscount it.
 */
function snapshot(data: Piece["chunk"] | Piece[]): Piece["chunk"] | Piece[] {
  if (typeof data === "string") return data;
  if (!Array.isArray(data)) return copyOf(data);
  return data.map(({ chunk, encoding }) => ({ chunk: typeof chunk === "string" ? chunk : copyOf(chunk), encoding }));
}

/** The sockets of one server that have written since Node last polled. */
export class WriteRound implements Flushable {
  readonly #scheduler: Scheduler;
  #first: WriteHolder | undefined = undefined;
  #others: WriteHolder[] = [];
  #sendBy = 0;

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler;
    watchForExit();
  }

  /** Whether `holder` is to hold its write. The first never does, so a lone client waits for nothing. */
  enlist(holder: WriteHolder): boolean {
    if (this.#first === holder || isExiting()) return false;
    const now = realTime();
    if (this.#first !== undefined && now < this.#sendBy) {
      this.#others.push(holder);
      return true;
    }
    // Past its time, the round's writes do not wait for any more handlers.
    if (this.#first === undefined) this.#scheduler.defer(this);
    else nextTick(() => this.#release());
    this.#first = holder;
    this.#sendBy = now + this.#scheduler.budget;
    return false;
  }

  flush(): void {
    this.#first = undefined;
    this.#release();
  }

  #release(): void {
    const holders = this.#others;
    if (holders.length > 0) this.#others = [];
    for (const holder of holders) holder.release();
  }
}

/** Stands in front of one socket's writes. The stream gives it one at a time, and queues the rest. */
export class WriteHolder {
  readonly #round: WriteRound;
  readonly #socket: Socket;
  #held: { write: Method; args: unknown[]; asyncContext: AsyncContext } | undefined = undefined;
  #holding = true;

  constructor(round: WriteRound, socket: Socket) {
    this.#round = round;
    this.#socket = socket;
    // A server can be handed any stream, and only a socket gains by this.
    if (!(socket instanceof net.Socket)) return;
    // TLS calls a write done only in Node's next check phase, which for a held one comes after a poll. A request read in
    // that poll would find the last response unfinished, and its answer would be queued where an exit cannot send it.
    if ("encrypted" in socket) return;
    const methods = socket as unknown as Record<"_write" | "_writev" | "destroy", Method>;
    const { _write, _writev, destroy } = methods;
    methods._write = (...args) => this.#write(_write, args);
    methods._writev = (pieces, done) => {
      const [first, second, third] = pieces as Piece[];
      // Node 20 ends most responses with an empty piece, and one string is much cheaper to write than a list.
      if (second?.chunk !== "" || third !== undefined) this.#write(_writev, [pieces, done]);
      else this.#write(_write, [first!.chunk, first!.encoding, done]);
    };
    methods.destroy = (...args) => {
      this.stop();
      return destroy.apply(socket, args);
    };
  }

  /** From now on, writes go straight through. */
  stop(): void {
    this.release();
    this.#holding = false;
  }

  /** Those that were queued behind the held write follow it at once. */
  release(): void {
    const held = this.#held;
    if (held === undefined) return;
    const holding = this.#holding;
    this.#held = undefined;
    this.#holding = false;
    try {
      held.asyncContext.runInAsyncScope(held.write, this.#socket, ...held.args);
    } catch (error) {
      throwUncaught(error);
    }
    this.#holding = holding;
  }

  #write(write: Method, args: unknown[]): void {
    const socket = this.#socket;
    const small = socket.writableLength < Math.min(LARGEST_HELD_WRITE, socket.writableHighWaterMark);
    if (!small || !this.#holding || !this.#round.enlist(this)) return void write.apply(socket, args);
    args[0] = snapshot(args[0] as Piece["chunk"] | Piece[]);
    this.#held = { write, args, asyncContext: captureAsyncContext() };
    countAsPending(socket, args[0], args[1]);
  }
}
