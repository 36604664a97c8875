/** The calling thread's end of a `LoopHandle`. */
import { isSharedArrayBuffer } from "node:util/types";
import { existsSync } from "node:fs";
import workerThreads, { type BroadcastChannel } from "node:worker_threads";
import { clearInterval, setInterval } from "../../base/real-timers.ts";
import { realTime } from "../../scheduler/clock.ts";
import { outsideScopes } from "../../core/current.ts";
import { Deque } from "../../base/deque.ts";
import { RuntimeError, show } from "../../base/errors.ts";
import type { ResultOf } from "../../core/work.ts";
import { ConcurrentFuture } from "../concurrent-future.ts";
import { CLOSED, drain, type LoopHandle, openChannel, REPLIES, type Reply, type Request } from "./loop-handle.ts";
import { lostOutcome } from "../messages/lost-calls.ts";
import { cloneFailure, pack } from "../messages/wire.ts";
import { armTidyUp, exitHooks } from "../../core/loop/exit.ts";

/** A thread that is killed says nothing, so those who wait for it look this often, in milliseconds. */
const LIVENESS_INTERVAL = 100;

const callers = new Map<string, Caller>();

class Caller {
  readonly name = `asyncio-ts ${crypto.randomUUID()}`;
  readonly #handle: LoopHandle<unknown>;
  readonly #channel: BroadcastChannel;
  readonly #futures = new Map<number, ConcurrentFuture>();
  readonly #replies = new Deque<Reply>();
  #connectChannel: BroadcastChannel | undefined;
  /** Runs while futures are pending, and so also keeps the thread alive for them. */
  #livenessTimer: NodeJS.Timeout | undefined;
  #lastId = 0;
  #callsSoon = 0;
  #gone = false;

  constructor(handle: LoopHandle<unknown>) {
    this.#handle = handle;
    this.#channel = openChannel(this.name, this.#received);
    this.#connectChannel = openChannel(handle.connectChannel, () => {});
    armTidyUp();
    exitHooks.add(this.#leave);
    callers.set(handle.connectChannel, this);
    this.post({ kind: "hello", caller: this.name });
  }

  post(request: Request): void {
    if (this.#connectChannel !== undefined) this.#takeReplies();
    if (this.#gone) return;
    try {
      (this.#connectChannel ?? this.#channel).postMessage(request);
    } catch (error) {
      throw cloneFailure("an argument", error);
    }
  }

  callSoon(name: string, args: unknown[]): void {
    this.post({ kind: "callSoon", caller: this.name, name, args: pack(args, []) });
    this.#callsSoon++;
  }

  run(name: string, args: unknown[]): ConcurrentFuture {
    const id = ++this.#lastId;
    this.post({ kind: "run", caller: this.name, id, name, args: pack(args, []) });
    const future = new ConcurrentFuture({ onCancel: () => this.post({ kind: "cancel", caller: this.name, id }) });
    if (this.#gone) throw closedError();
    if (this.#handle.threadId !== workerThreads.threadId) {
      future.allowBlocking((seconds) => this.#block(future, seconds));
    }
    this.#futures.set(id, future);
    this.#livenessTimer ??= outsideScopes(() => setInterval(() => this.#checkLiveness(), LIVENESS_INTERVAL));
    future.addDoneCallback(() => {
      this.#futures.delete(id);
      if (this.#futures.size > 0) return;
      clearInterval(this.#livenessTimer);
      this.#livenessTimer = undefined;
    });
    return future;
  }

  readonly #leave = (): void => this.post({ kind: "leave", caller: this.name, callsSoon: this.#callsSoon });

  #block(future: ConcurrentFuture, seconds: number): void {
    const { shared } = this.#handle;
    for (const deadline = realTime() + seconds; ;) {
      const seen = Atomics.load(shared, REPLIES);
      this.#takeReplies();
      if (!future.done() && Atomics.load(shared, CLOSED) === 1) this.#checkLiveness();
      const left = (deadline - realTime()) * 1000;
      if (future.done() || left <= 0) return;
      if (Atomics.wait(shared, REPLIES, seen, Math.min(left, LIVENESS_INTERVAL)) === "timed-out") this.#checkLiveness();
    }
  }

  #takeReplies(): void {
    // Handling one may post, and so come here again. The queue is shared, so that they still keep their order.
    if (!this.#gone) drain<Reply>(this.#channel, (reply) => this.#replies.push(reply));
    while (this.#replies.size > 0) this.#received(this.#replies.shift());
  }

  #checkLiveness(): void {
    const { shared, threadPath } = this.#handle;
    const died = threadPath !== undefined && !existsSync(threadPath);
    if (!died && Atomics.load(shared, CLOSED) === 0) return;
    Atomics.store(shared, CLOSED, 1);
    this.#takeReplies();
    this.#end();
  }

  readonly #received = (reply: Reply): void => {
    if (reply.kind === "closed") return this.#end();
    if ("id" in reply) return this.#futures.get(reply.id)?.conclude(reply);
    if (reply.kind === "unreadable") {
      const ids = [...this.#futures.keys()];
      return this.post({
        kind: "pendingCalls",
        caller: this.name,
        ids,
        reason: reply.reason,
        callsSoon: this.#callsSoon,
      });
    }
    if (reply.kind === "unknownCalls") {
      for (const id of reply.ids) this.#futures.get(id)?.conclude(lostOutcome(id, reply.reason));
      return;
    }
    this.#connectChannel?.close();
    this.#connectChannel = undefined;
  };

  #end(): void {
    if (this.#gone) return;
    this.#gone = true;
    this.#connectChannel?.close();
    this.#channel.close();
    callers.delete(this.#handle.connectChannel);
    exitHooks.delete(this.#leave);
    for (const future of [...this.#futures.values()]) future.setException(closedError());
  }
}

function closedError(): RuntimeError {
  return new RuntimeError("the loop behind this handle has closed, or its thread has ended");
}

function callerFor(handle: LoopHandle<unknown>, name: string): Caller {
  if (typeof handle?.connectChannel !== "string") {
    throw new TypeError(`expected a handle from loop.threadsafeHandle({ ...functions }), not ${show(handle)}`);
  }
  if (!handle.names.includes(name)) {
    throw new TypeError(`the loop does not offer ${show(name)}: give one of the names ${handle.names.join(", ")}`);
  }
  if (!isSharedArrayBuffer(handle.shared.buffer)) throw new TypeError("a loop's handle works only within its process");
  if (Atomics.load(handle.shared, CLOSED) === 1) throw closedError();
  return callers.get(handle.connectChannel) ?? new Caller(handle);
}

/** The parameters of the function `F`. */
type ArgumentsOf<F> = F extends (...args: infer Args) => unknown ? Args : never;

/** From any thread, has the handle's loop call one of its functions soon. One thread's calls keep their order. */
export function callSoonThreadsafe<Functions, Name extends keyof Functions & string>(
  handle: LoopHandle<Functions>,
  name: Name,
  ...args: ArgumentsOf<Functions[Name]>
): void {
  callerFor(handle, name).callSoon(name, args);
}

/**
 * From any thread, runs one of the handle's functions as a task on its loop. Cancelling the future cancels the task.
 *
 * Values are always copied. If the loop closes or its thread ends, the future fails. A thread that is killed by
 * `terminate()` is noticed only on Linux.
 */
export function runCoroutineThreadsafe<Functions, Name extends keyof Functions & string>(
  handle: LoopHandle<Functions>,
  name: Name,
  ...args: ArgumentsOf<Functions[Name]>
): ConcurrentFuture<ResultOf<Functions[Name]>> {
  return callerFor(handle, name).run(name, args) as ConcurrentFuture<ResultOf<Functions[Name]>>;
}
