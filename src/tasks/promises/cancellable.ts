/** Foreign promises and iterables as library waits. */
import { Awaitable } from "../../core/awaitable.ts";
import { tieToScope } from "../../core/cancellation/scope-signal.ts";
import { warnIfDropped } from "../../core/cancellation/watchdog.ts";
import { type Coroutine, alwaysStarted, withBody } from "../../core/coroutine.ts";
import { callInScope, currentScope } from "../../core/current.ts";
import { CancelledError, requireFunction, show } from "../../base/errors.ts";
import type { Future } from "../../core/future.ts";
import { checkOptions, type OptionNames } from "../../base/options.ts";
import { Scope } from "../../core/scope.ts";
import { currentStrand, refusal, type Steps } from "../../core/strand.ts";
import { isThenable, refuseGeneratorFunction } from "../../core/work.ts";
import { ensureFuture } from "../ensure-future.ts";
import { PromiseFuture } from "./promise-future.ts";

export interface CancellableOptions<T> {
  /** Gets a result that came after the wait was cancelled, to release it. An error that it throws is reported. */
  discard?: ((result: T) => unknown) | null;
}

const OPTIONS: OptionNames<CancellableOptions<unknown>> = { discard: true };

type Discard<T> = ((result: T) => unknown) | undefined;

function discardOf<T>(options: CancellableOptions<T> | null | undefined): Discard<T> {
  checkOptions("cancellable", options, OPTIONS);
  if (options?.discard != null) requireFunction(options.discard, "the discard option of cancellable()");
  return options?.discard ?? undefined;
}

/** The scope that waited may be cancelled or gone by then, so `discard` runs outside it. */
function discardLater<T>(promise: Promise<T>, discard: (result: T) => unknown): void {
  const { loop, context } = currentScope();
  const release = async (result: T): Promise<void> => {
    try {
      await discard(result);
    } catch (exception) {
      loop.facade.callExceptionHandler({ message: "Exception in the discard callback of cancellable()", exception });
    }
  };
  void callInScope(new Scope(loop, undefined, context), () => promise.then(release, () => {}));
}

/** One of our own futures has ended by the time that its waiter is cancelled. */
function resultOf<T>(future: Future<T>): Promise<T> {
  return new Promise((resolve) => resolve(future.result()));
}

/** Waits for `thenable`. If cancelled: calls `stop`, and sees to a late result. */
export function* follow<T>(
  thenable: PromiseLike<T>,
  discard: Discard<T>,
  stop?: (reason: CancelledError) => void,
): Steps<T> {
  // Taken once, since a lazy thenable, such as a query builder, runs again on each call of its `then`.
  const promise = discard === undefined || thenable instanceof Awaitable ? thenable : Promise.resolve(thenable);
  const future = ensureFuture(promise) as Future<T>;
  try {
    return yield* future;
  } catch (error) {
    if (!(error instanceof CancelledError)) throw error;
    stop?.(error);
    if (future.failed())
      future.outcome(); // The failure of a call that was cancelled anyway is not reported.
    else if (discard !== undefined)
      discardLater(promise instanceof Promise ? (promise as Promise<T>) : resultOf(future), discard);
    else if (future instanceof PromiseFuture) future.warnOfLateResult();
    throw error;
  }
}

function* followPromise<T>(promise: PromiseLike<T>, discard: Discard<T>): Steps<T> {
  if (isThenable(promise)) return yield* follow(promise, discard);
  throw new TypeError(`cancellable() takes a promise, a function or an async iterable, not ${show(promise)}`);
}

function* call<T>(start: (signal: AbortSignal) => PromiseLike<T> | T, discard: Discard<T>): Steps<T> {
  if (currentStrand().mustRefuse) yield* refusal();
  const controller = new AbortController();
  const result = start(controller.signal);
  const value = isThenable(result) ? yield* follow(result, discard, (reason) => controller.abort(reason)) : result;
  tieToScope(controller, value, currentStrand().scope.nearestOpen());
  return value;
}

/** An iterator, and the way to end it in the middle of a step. */
interface Source<T> {
  readonly iterator: AsyncIterator<T>;
  end(reason: CancelledError): unknown;
}

/** The iterator of a stream, Node's or the Web's, puts `return()` behind the pending read, where it would never run. */
function open<T>(iterable: AsyncIterable<T>): Source<T> {
  const { getReader, destroy, pipe } = iterable as { getReader?: unknown; destroy?: unknown; pipe?: unknown };
  if (typeof getReader === "function") return openWebStream(iterable as ReadableStream<T>);
  const iterator = iterable[Symbol.asyncIterator]();
  const end = (): unknown => {
    if (typeof destroy === "function" && typeof pipe === "function") destroy.call(iterable);
    return iterator.return?.();
  };
  return { iterator, end };
}

function openWebStream<T>(stream: ReadableStream<T>): Source<T> {
  const reader = stream.getReader();
  const end = (reason?: unknown): Promise<void> => reader.cancel(reason).finally(() => reader.releaseLock());
  const next = async (): Promise<IteratorResult<T>> => {
    const step = await reader.read();
    if (step.done) reader.releaseLock();
    return step as IteratorResult<T>;
  };
  return { iterator: { next, return: () => end().then(() => DONE) }, end };
}

const DONE: IteratorReturnResult<undefined> = Object.freeze({ done: true, value: undefined });

class CancellableIterator<T> implements AsyncIterableIterator<T> {
  readonly #iterable: AsyncIterable<T>;
  readonly #discard: Discard<T>;
  #source: Source<T> | undefined;
  #over = false;

  constructor(iterable: AsyncIterable<T>, discard: Discard<T>) {
    this.#iterable = iterable;
    this.#discard = discard;
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  next(): Coroutine<IteratorResult<T>> {
    return alwaysStarted(this.#step());
  }

  async return(): Promise<IteratorResult<T>> {
    const wasOver = this.#over;
    this.#over = true;
    if (!wasOver) await this.#opened().iterator.return?.();
    return DONE;
  }

  #opened(): Source<T> {
    return (this.#source ??= open(this.#iterable));
  }

  *#step(): Steps<IteratorResult<T>> {
    if (this.#over) return DONE;
    const source = this.#opened();
    try {
      if (currentStrand().mustRefuse) yield* refusal();
      const pull = source.iterator.next();
      const step = yield* pull instanceof Awaitable
        ? (pull as Awaitable<IteratorResult<T>>)
        : follow(Promise.resolve(pull), this.#dropItem);
      this.#over = step.done === true;
      return step;
    } catch (error) {
      this.#over = true;
      // What the source makes of being ended is dropped, as its pending step is.
      if (error instanceof CancelledError) new Promise((resolve) => resolve(source.end(error))).catch(() => {});
      throw error;
    }
  }

  readonly #dropItem = (step: IteratorResult<T>): unknown => {
    if (step.done === true) return undefined;
    return this.#discard === undefined ? warnIfDropped(step.value, "A wait") : this.#discard(step.value);
  };
}

/**
 * Waits for foreign work as a library wait. It is also how a generator waits for a promise. Given a function, it calls
 * that with an `AbortSignal` of its own. Given an async iterable, it gives the same items, and each step is such a wait.
 *
 * The signal stays connected to the scope for the scope's latest 256 calls, and for an older call while its result or
 * its signal is in use. Open a connection that must outlive a cancellation inside `uncancellable` or `detached`.
 *
 * If cancelled: throws `CancelledError` at once, and aborts the signal or ends the iterable. A promise runs on. An
 * error that comes later is dropped, and a result goes to `discard`. The signal also aborts if the scope is cancelled
 * after the call has resolved, which closes a stream that the call opened.
 */
export function cancellable<T>(promise: PromiseLike<T>, options?: CancellableOptions<T> | null): Coroutine<T>;
export function cancellable<T>(
  start: (signal: AbortSignal) => PromiseLike<T> | T,
  options?: CancellableOptions<T> | null,
): Coroutine<T>;
export function cancellable<T>(
  items: AsyncIterable<T>,
  options?: CancellableOptions<T> | null,
): AsyncIterableIterator<T>;
export function cancellable<T>(
  work: PromiseLike<T> | ((signal: AbortSignal) => PromiseLike<T> | T) | AsyncIterable<T>,
  options?: CancellableOptions<T> | null,
): Coroutine<T> | AsyncIterableIterator<T> {
  // `promises.map(cancellable)` passes an index.
  const discard = discardOf(typeof options === "object" ? options : undefined);
  if (!isThenable(work)) {
    refuseGeneratorFunction(work, "cancellable()");
    if (typeof work === "function") return withBody("cancellable", call(work, discard));
    if (Symbol.asyncIterator in Object(work)) return new CancellableIterator(work, discard);
  }
  return alwaysStarted(followPromise(work as PromiseLike<T>, discard));
}
