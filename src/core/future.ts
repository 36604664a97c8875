import { Awaitable, YieldOnce } from "./awaitable.ts";
import { CallSite, creationSites, debugging, noteWaitSite, usersFrames } from "./reports/call-site.ts";
import { errorOfCurrentCause } from "./cancellation/cause.ts";
import { addRecipient } from "./cancellation/provenance.ts";
import type { Context } from "./context.ts";
import { inheritedScope, loopOrCurrent } from "./current.ts";
import { DeferredReport } from "./reports/deferred-report.ts";
import { CancelledError, InvalidStateError, RuntimeError, show } from "../base/errors.ts";
import type { ExceptionContext } from "./reports/exception-context.ts";
import { Handle } from "./handle.ts";
import { checkOptions } from "../base/options.ts";
import { isError } from "../base/realm.ts";
import type { Scope } from "./scope.ts";
import { type Blocker, PARK, type Polled, type Strand, type Suspension } from "./strand.ts";
import type { LoopCore } from "./loop/loop-core.ts";
import type { EventLoop } from "./loop/loop-facade.ts";

/** What a future is awaited by, if a cancellation of that would be passed on to the future. */
export type Canceller = Scope | Future<unknown>;

/** Told, synchronously, that a future is done. It queues whatever it has to do. */
export interface Watcher {
  wake(): void;
  /** The scope or future that it waits for the sake of, if cancelling that would cancel the watched future. */
  canceller?(): Canceller | undefined;
}

class DoneCallback extends Handle implements Watcher {
  wake(): void {
    this.loop.scheduler.enqueue(this);
  }
}

/** A done callback of the library's own, which needs no context. */
export class Listener<F extends Future<unknown>> implements Watcher {
  readonly future: F;
  readonly #callback: (future: F) => void;
  readonly #canceller: Canceller | undefined;

  constructor(future: F, callback: (future: F) => void, canceller?: Canceller) {
    this.future = future;
    this.#callback = callback;
    this.#canceller = canceller;
    future.watch(this);
  }

  canceller(): Canceller | undefined {
    return this.#canceller;
  }

  stop(): void {
    this.future.unwatch(this);
  }

  wake(): void {
    this.future.loop.scheduler.enqueue(this);
  }

  run(): void {
    this.#callback(this.future);
  }
}

/** Waits for a done future from the back of the ready queue. */
function behindQueuedJobs(future: Future<unknown>): Blocker {
  let queued = false;
  return {
    poll(strand) {
      if (queued) return future.poll(strand);
      queued = true;
      strand.wake();
      return PARK;
    },
    interrupt: () => false,
    abandon() {},
    describe: () => future.describe(),
  };
}

const unretrieved = new WeakMap<object, DeferredReport>();

const PENDING = 0;
const FULFILLED = 1;
const FAILED = 2;
const CANCELLED = 3;
const STATE_NAMES = ["pending", "finished", "failed", "cancelled"];

/** A result that is not there yet. Cancelling a task that waits for a future cancels the future. */
export class Future<T = unknown> extends Awaitable<T> {
  /** @internal */
  readonly loop: LoopCore;
  #state = PENDING;
  /** The result, the exception or the `CancelledError`. */
  #value: unknown = undefined;
  /** In the order added. Most futures only ever have one. */
  #watchers: Watcher | Set<Watcher> | undefined = undefined;

  constructor(
    options?: {
      /** The loop that it belongs to. By default, the current one. */
      loop?: EventLoop | null;
    } | null,
  ) {
    super();
    this.loop = loopOrCurrent(options?.loop);
    if (this.loop.debugger !== undefined) creationSites.set(this, new CallSite());
  }

  /** The loop that it belongs to. */
  getLoop(): EventLoop {
    return this.loop.publicLoop;
  }

  /** Whether it has a result or an exception, or was cancelled. */
  done(): boolean {
    return this.#state !== PENDING;
  }

  /** Whether it ended by being cancelled. */
  cancelled(): boolean {
    return this.#state === CANCELLED;
  }

  /** Gives the result, or throws the exception or `CancelledError`. Throws `InvalidStateError` if not done. */
  result(): T {
    if (this.#state === FULFILLED) return this.#value as T;
    throw this.exception();
  }

  /** Gives the exception, or `undefined` after a result. Throws as `result()` does if cancelled or not done. */
  exception(): unknown {
    if (this.#state === PENDING) throw new InvalidStateError(`${this.label()} is not done yet: await it first`);
    if (this.#state !== FULFILLED) this.markReceivedBy(inheritedScope());
    if (this.#state === CANCELLED) throw this.#value;
    if (this.#state === FULFILLED) return undefined;
    unretrieved.get(this)?.withdraw();
    return this.#value;
  }

  /** Ends it with `result`, and wakes those who wait. Throws `InvalidStateError` if it is already done. */
  setResult(result: T): void {
    this.fulfil(result);
  }

  /** As `setResult`, but those who wait get `exception` thrown. It is reported if nobody retrieves it. */
  setException(exception: unknown): void {
    this.fail(exception);
  }

  /** Cancels the future and schedules its callbacks. False if it was already done. */
  cancel(message?: string | null): boolean {
    if (this.#state !== PENDING) return false;
    this.markCancelled(errorOfCurrentCause(message ?? undefined));
    return true;
  }

  /** Calls `callback` with the future, in the turn after it is done. */
  addDoneCallback(
    callback: (future: this) => unknown,
    options?: {
      /** The context to call it in. By default, a copy of the current one. */
      context?: Context | null;
    } | null,
  ): void {
    checkOptions("addDoneCallback", options, { context: true });
    this.watch(new DoneCallback(this.loop, callback, [this], options?.context ?? undefined));
  }

  /** Undoes every `addDoneCallback` of `callback`, and gives how many there were. */
  removeDoneCallback(callback: (future: this) => unknown): number {
    const matches = this.watchers().filter((each) => each instanceof DoneCallback && each.callback === callback);
    for (const match of matches) this.unwatch(match);
    return matches.length;
  }

  /** Lets a generator wait for it with `yield*`. */
  [Symbol.iterator](): Iterator<Suspension, T, unknown> {
    if (debugging.loops > 0) noteWaitSite(this);
    return new YieldOnce(this);
  }

  /** Its kind and its state, for logs. */
  override toString(): string {
    return `<${this.label()} ${STATE_NAMES[this.#state]}>`;
  }

  /** @internal */
  [Symbol.for("nodejs.util.inspect.custom")](): string {
    return this.#state === FULFILLED ? `<${this.label()} finished: ${show(this.#value)}>` : this.toString();
  }

  /** @internal */
  label(): string {
    return "Future";
  }

  /** @internal Whether it ended with an exception. Does not count as retrieving it. */
  failed(): boolean {
    return this.#state === FAILED;
  }

  /** @internal The result, exception or `CancelledError` of a done future, retrieved. */
  outcome(): unknown {
    if (this.#state === FAILED) unretrieved.get(this)?.withdraw();
    return this.#value;
  }

  /** @internal The user's frames in the exception's stack. Does not count as retrieving it. */
  failureFrames(): string[] {
    return this.#state === FAILED && isError(this.#value) ? usersFrames(this.#value.stack) : [];
  }

  /** @internal */
  fulfil(result: T): void {
    Future.#settle(this, FULFILLED, result);
  }

  /** @internal */
  fail(exception: unknown): void {
    // Until its stack is read, an error holds the receivers of its frames, and so perhaps this future.
    if (this.#watchers === undefined && isError(exception)) void exception.stack;
    // Made first, because a watcher may retrieve the exception at once.
    if (!this.done()) unretrieved.set(this, new DeferredReport(this.loop, this, this.describeUnretrieved(exception)));
    Future.#settle(this, FAILED, exception);
  }

  /** @internal */
  markCancelled(error: CancelledError): void {
    Future.#settle(this, CANCELLED, error);
  }

  /** @internal Ends the way that `other` ended. */
  adopt(other: Future<T>): void {
    if (other.#state === FAILED) this.fail(other.outcome());
    else Future.#settle(this, other.#state, other.#value);
  }

  /** @internal Gives a function that makes a substitute for this future, for a report after it is collected. */
  standIn(): () => Future<unknown> {
    return blankFuture.bind(undefined, this.loop);
  }

  /** @internal */
  watch(watcher: Watcher): void {
    const watchers = this.#watchers;
    if (this.#state !== PENDING) watcher.wake();
    else if (watchers === undefined) this.#watchers = watcher;
    else if (watchers instanceof Set) watchers.add(watcher);
    else this.#watchers = new Set([watchers, watcher]);
  }

  /** @internal */
  unwatch(watcher: Watcher): void {
    if (this.#watchers === watcher) this.#watchers = undefined;
    else if (this.#watchers instanceof Set) this.#watchers.delete(watcher);
  }

  /** @internal */
  watchers(): Watcher[] {
    const watchers = this.#watchers;
    return watchers instanceof Set ? [...watchers] : watchers === undefined ? [] : [watchers];
  }

  /** @internal */
  startOn(strand: Strand): void {
    strand.wait(this);
  }

  /** @internal Earlier callbacks of a future that has just finished may still be in the queue. */
  override startForCallbacks(strand: Strand): void {
    const { scheduler } = this.loop;
    const mustQueue = this.done() && strand.scope.loop === this.loop && scheduler.running && !scheduler.idle;
    strand.wait(mustQueue ? behindQueuedJobs(this) : this);
  }

  /** @internal Code in `scope` has read the outcome. If that is a `CancelledError`, the scope may now end with it. */
  markReceivedBy(scope: Scope | undefined): void {
    if (this.#value instanceof CancelledError) addRecipient(this.#value, scope?.owner ?? this.loop);
  }

  /** @internal */
  refusable(): boolean {
    return this.done();
  }

  /** @internal */
  poll(strand: Strand): Polled<T> {
    if (this.#state !== PENDING) {
      this.markReceivedBy(strand.scope);
      return this.result();
    }
    const { task, loop } = strand.scope;
    if (task === (this as Future<unknown>)) throw new RuntimeError(`${this.label()} cannot await itself`);
    if (loop !== this.loop && task?.done() === false) {
      throw new RuntimeError(`${task.label()} awaited ${this.label()} of another loop: make it inside the same run()`);
    }
    if (this.loop.closed) throw new RuntimeError(`${this.label()} can never finish: its loop is closed`);
    this.watch(strand);
    return PARK;
  }

  /** @internal */
  interrupt(_strand: Strand, message: string | undefined): boolean {
    return this.cancel(message);
  }

  /** @internal */
  abandon(): void {}

  /** @internal */
  describe(): string {
    return this.label();
  }

  /** @internal */
  dependencies(): Iterable<Future<unknown>> {
    return [this];
  }

  /** @internal Its closure must not hold `this`. */
  private describeUnretrieved(exception: unknown): (future: Future<unknown> | undefined) => ExceptionContext {
    const standIn = this.standIn();
    const site = creationSites.get(this);
    return (future) => {
      if (future === undefined) {
        future = standIn();
        Future.#settle(future, FAILED, exception);
        if (site !== undefined) creationSites.set(future, site);
      }
      return future.unretrievedContext(exception);
    };
  }

  /** @internal */
  unretrievedContext(exception: unknown): ExceptionContext {
    return { message: "Future exception was never retrieved", exception, future: this };
  }

  // Static, as a `#` instance method would add 8 bytes to every future.
  static #settle(future: Future<unknown>, state: number, value: unknown): void {
    if (future.#state !== PENDING)
      throw new InvalidStateError(`${future.toString()} is already done: check done() first`);
    future.#state = state;
    future.#value = value;
    const watchers = future.#watchers;
    future.#watchers = undefined;
    if (watchers instanceof Set) for (const watcher of watchers) watcher.wake();
    else watchers?.wake();
  }
}

export function blankFuture<T>(loop: LoopCore): Future<T> {
  return new Future({ loop: loop.publicLoop });
}

/** Whether `value` is a Future. Tasks are. */
export function isFuture(value: unknown): value is Future<unknown> {
  return value instanceof Future;
}
