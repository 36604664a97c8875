import { currentScope } from "../core/current.ts";
import { DeferredReport } from "../core/reports/deferred-report.ts";
import { type Duration, formatSeconds, toSeconds } from "../base/duration.ts";
import {
  CancelledError,
  InvalidStateError,
  requireFunction,
  RuntimeError,
  show,
  TimeoutError,
} from "../base/errors.ts";
import type { ExceptionContext } from "../core/reports/exception-context.ts";
import { Future } from "../core/future.ts";
import { checkOptions } from "../base/options.ts";
import type { Outcome } from "./messages/messages.ts";
import { unpackThrown } from "./messages/thrown.ts";
import { unpack } from "./messages/wire.ts";
import type { EventLoop } from "../core/loop/loop-facade.ts";

const FUTURE_OPTIONS = { onCancel: true } as const;
const WRAP_OPTIONS = { loop: true } as const;

function unretrieved(exception: unknown): () => ExceptionContext {
  return () => ({ message: "ConcurrentFuture exception was never retrieved", exception });
}

/** The result of work on another thread or process. It belongs to no loop: await it through `wrapFuture`. */
export class ConcurrentFuture<T = unknown> {
  #state: "pending" | "running" | "returned" | "threw" | "cancelled" = "pending";
  #value: unknown = undefined;
  #callbacks: ((future: ConcurrentFuture<T>) => unknown)[] = [];
  #unretrieved: DeferredReport | undefined = undefined;
  #block: ((seconds: number) => void) | undefined = undefined;
  readonly #onCancel: (() => void) | undefined;

  /** An `Executor` gives `onCancel` to be told that it should stop the work. */
  constructor(
    options?: {
      /** Called when the future is cancelled. */
      onCancel?: (() => void) | null;
    } | null,
  ) {
    checkOptions("ConcurrentFuture", options, FUTURE_OPTIONS);
    this.#onCancel = options?.onCancel ?? undefined;
  }

  /** Whether it has a result or an exception, or was cancelled. */
  done(): boolean {
    return this.#state !== "pending" && this.#state !== "running";
  }

  /** Whether its executor has begun the work, and the future is not yet done. */
  running(): boolean {
    return this.#state === "running";
  }

  /** Whether it ended by being cancelled. */
  cancelled(): boolean {
    return this.#state === "cancelled";
  }

  /** Cancels the future at once, and asks for the work to stop. False if it has a result or an exception. */
  cancel(): boolean {
    if (this.done()) return this.cancelled();
    this.#onCancel?.();
    if (!this.done()) this.#settle("cancelled", "");
    return true;
  }

  /**
   * Gives the result, or throws the exception. For a future from `runCoroutineThreadsafe` it blocks the whole thread
   * until then, or throws `TimeoutError`. Blocking on work that needs this very thread is a `RuntimeError`.
   */
  result(timeout?: Duration | null): T {
    const exception = this.exception(timeout);
    if (this.#state === "threw") throw exception;
    return this.#value as T;
  }

  /** Gives the exception, or `undefined` after a result. Blocks as `result` does. */
  exception(timeout?: Duration | null): unknown {
    if (!this.done()) this.#blockFor(toSeconds(timeout ?? Infinity));
    if (this.cancelled()) throw new CancelledError(this.#value as string);
    this.#unretrieved?.withdraw();
    return this.#state === "threw" ? this.#value : undefined;
  }

  /** Calls `callback` as soon as the future is done, on the thread that holds it. */
  addDoneCallback(callback: (future: ConcurrentFuture<T>) => unknown): void {
    requireFunction(callback, "a callback");
    if (this.done()) this.#call(callback);
    else this.#callbacks.push(callback);
  }

  /** For executors: marks the work as begun. False if it was cancelled first. */
  setRunningOrNotifyCancel(): boolean {
    if (this.#state === "pending") this.#state = "running";
    return this.running();
  }

  /** For executors: ends it with `result`. Does nothing if the future was cancelled. */
  setResult(result: T): void {
    if (!this.cancelled()) this.#settle("returned", result);
  }

  /** For executors: ends it with `exception`. Does nothing if the future was cancelled. */
  setException(exception: unknown): void {
    if (this.cancelled()) return;
    if (!this.done()) this.#unretrieved = new DeferredReport(currentScope().loop, this, unretrieved(exception));
    this.#settle("threw", exception);
  }

  /** @internal Only where another thread can settle it. `block` returns when it is done or the time is up. */
  allowBlocking(block: (seconds: number) => void): void {
    this.#block = block;
  }

  /** @internal */
  conclude(outcome: Outcome): void {
    if (this.done()) return;
    if (outcome.kind === "returned") this.setResult(unpack(outcome.result)[0] as T);
    else if (outcome.kind === "threw") this.setException(unpackThrown(outcome.error));
    else this.#settle("cancelled", outcome.message);
  }

  #blockFor(seconds: number): void {
    if (this.#block !== undefined) this.#block(seconds);
    else if (seconds > 0) {
      throw new RuntimeError(
        "blocking here would deadlock, since this thread must finish the future: await wrapFuture(future)",
      );
    }
    if (!this.done()) throw new TimeoutError(`the future was not done after ${formatSeconds(seconds)}`);
  }

  #settle(state: "returned" | "threw" | "cancelled", value: unknown): void {
    if (this.done()) throw new InvalidStateError("this ConcurrentFuture is already done");
    this.#state = state;
    this.#value = value;
    for (const callback of this.#callbacks.splice(0)) this.#call(callback);
  }

  #call(callback: (future: ConcurrentFuture<T>) => unknown): void {
    try {
      callback(this);
    } catch (exception) {
      currentScope().loop.facade.callExceptionHandler({
        message: "Exception in a ConcurrentFuture's callback",
        exception,
      });
    }
  }
}

class WrappedFuture<T> extends Future<T> {
  readonly #source: ConcurrentFuture<T>;
  readonly #description: string;

  constructor(source: ConcurrentFuture<T>, loop: EventLoop | null | undefined, description: string) {
    super({ loop });
    this.#source = source;
    this.#description = description;
    this.loop.outsideJobBegan();
    source.addDoneCallback(() => {
      this.loop.outsideJobEnded();
      if (this.done()) return;
      try {
        this.fulfil(source.result());
      } catch (error) {
        if (source.cancelled()) this.markCancelled(error as CancelledError);
        else this.fail(error);
      }
    });
  }

  override cancel(message?: string | null): boolean {
    return super.cancel(message) && this.#source.cancel();
  }

  override describe(): string {
    return this.#description;
  }
}

export function wrapDescribed<T>(
  future: ConcurrentFuture<T>,
  loop: EventLoop | null | undefined,
  description: string,
): Future<T> {
  return new WrappedFuture(future, loop, description);
}

/** A Future that ends as `future` does. Cancelling either cancels the other. If `future` is done, so is this, at once. */
export function wrapFuture<T>(
  future: ConcurrentFuture<T> | Future<T>,
  options?: {
    /** The loop of the new future. By default, the current one. */
    loop?: EventLoop | null;
  } | null,
): Future<T> {
  checkOptions("wrapFuture", options, WRAP_OPTIONS);
  if (future instanceof Future) return future;
  if (!(future instanceof ConcurrentFuture))
    throw new TypeError(`wrapFuture() takes a ConcurrentFuture, not ${show(future)}`);
  return wrapDescribed(future, options?.loop, "another thread");
}
