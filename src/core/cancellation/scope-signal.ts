/**
 * The `AbortSignal`s that a scope's cancellation aborts.
 *
 * The rejection of a foreign call cannot be traced, only watched for. So listeners run when nothing else can be
 * resuming the scope's code, a little after `cancel()`.
 */
import { getEventListeners, setMaxListeners } from "node:events";
import type { CancelledError } from "../../base/errors.ts";
import { queueMicrotask } from "../../base/real-timers.ts";
import { captureAsyncContext } from "../current.ts";
import type { Scope } from "../scope.ts";
import type { Cancellation } from "./cancellation.ts";
import { isCleanup, watchAfterRead, watchListeners } from "./guesses.ts";
import { whenQuiet } from "./quiet.ts";
import { markAsAbortReason } from "./shapes.ts";
import { absorbUnhandledCancellations } from "./unhandled.ts";
import type { ScopeWatcher, Watchers } from "./watchers.ts";

/** A task may have any number of foreign calls under way. `fetch` lowers the limit on each call, so it is raised on each. */
function addListenerWithoutLimit(this: AbortSignal, ...args: Parameters<AbortSignal["addEventListener"]>): void {
  setMaxListeners(2 ** 30, this);
  EventTarget.prototype.addEventListener.apply(this, args);
}

function hasListeners({ signal }: AbortController): boolean {
  return getEventListeners(signal, "abort").length > 0;
}

function newReason(cancellation: Cancellation): CancelledError {
  const reason = cancellation.newError();
  markAsAbortReason(reason);
  absorbUnhandledCancellations();
  return reason;
}

function abortWhenQuiet(cancellation: Cancellation, dispatch: () => void, worthWatching: () => boolean): void {
  // `AsyncResource.bind` is several times slower, and one `cancel()` may come here for thousands of tasks.
  const asyncContext = captureAsyncContext();
  const bound = (): void => asyncContext.runInAsyncScope(dispatch);
  whenQuiet(cancellation.scope.loop.scheduler, (done) =>
    worthWatching() ? watchListeners(cancellation, bound, done) : (bound(), done()),
  );
}

/**
 * A wait in `scope` has been cancelled, and aborting `controller` may fail other calls too, which the main line may be
 * awaiting. So that is done once the wait has ended, and is watched unless the wait was the main line's.
 */
export function abortAfterWait(controller: AbortController, reason: CancelledError, scope: Scope): void {
  const cancellation = scope.nearestOpen()?.cancellation;
  const abort = (): void => controller.abort(reason);
  if (cancellation === undefined) abort();
  else queueMicrotask(() => abortWhenQuiet(cancellation, abort, () => cancellation.pending));
}

/** What `currentSignal()` gives in one scope. */
export class ScopeSignals {
  /** The reason of the signal that aborted last. */
  reason: CancelledError | undefined = undefined;
  readonly #scope: Scope;
  #live: AbortController | undefined = undefined;
  #aborted: AbortSignal | undefined = undefined;

  constructor(scope: Scope) {
    this.#scope = scope;
  }

  /** An aborted one while a cancellation is pending, unless the running code is cleanup. */
  current(): AbortSignal {
    const { cancellation } = this.#scope;
    if (cancellation === undefined || isCleanup(cancellation) || !cancellation.pending) {
      return (this.#live ??= newController()).signal;
    }
    if (this.reason === undefined || !cancellation.explains(this.reason)) {
      const controller = newController();
      controller.abort(this.#markAborted(controller.signal, cancellation));
    }
    return this.#aborted!;
  }

  /** It reads as aborted at once. */
  abort(cancellation: Cancellation): void {
    const controller = this.#live;
    if (controller === undefined) return;
    this.#live = undefined;
    const reason = this.#markAborted(controller.signal, cancellation);
    // `AbortSignal.any` follows it with no listener.
    abortWhenQuiet(
      cancellation,
      () => controller.abort(reason),
      () => true,
    );
  }

  #markAborted(signal: AbortSignal, cancellation: Cancellation): CancelledError {
    const reason = (this.reason = newReason(cancellation));
    const scope = this.#scope;
    // A call that is given it now will reject at once. A read only starts watching for that rejection.
    const read = <T>(value: T): T => {
      if (scope.cancellation?.explains(reason) === true) watchAfterRead(scope.cancellation);
      return value;
    };
    const throwIfAborted = (): never => {
      if (scope.cancellation?.explains(reason) === true) scope.cancellation.thrownBy(throwIfAborted);
      throw reason;
    };
    this.#aborted = Object.defineProperties(signal, {
      aborted: { get: () => read(true) },
      reason: { get: () => read(reason) },
      throwIfAborted: { value: throwIfAborted },
    });
    return reason;
  }
}

function newController(): AbortController {
  const controller = new AbortController();
  const property = { value: addListenerWithoutLimit, writable: true, configurable: true };
  Object.defineProperty(controller.signal, "addEventListener", property);
  return controller;
}

/** The signals that each cancellation is about to abort, all in one step. */
const batches = new WeakMap<Cancellation, AbortController[]>();
/** Keeps a tie alive for as long as its signal, or the result that may be using that. */
const tiesOf = new WeakMap<object, Tie>();

class Tie implements ScopeWatcher {
  list: Watchers | undefined = undefined;
  readonly #controller: AbortController;

  constructor(controller: AbortController) {
    this.#controller = controller;
  }

  scopeCancelled(cancellation: Cancellation): void {
    this.list?.delete(this);
    if (batches.get(cancellation)?.push(this.#controller) !== undefined) return;
    const batch = [this.#controller];
    batches.set(cancellation, batch);
    const dispatch = (): void => {
      // A signal that nothing listens to makes no error that code could hold.
      const listenedTo = batch.some(hasListeners);
      const reason = newReason(cancellation);
      if (!listenedTo) cancellation.forget(reason);
      for (const controller of batch) controller.abort(reason);
    };
    abortWhenQuiet(cancellation, dispatch, () => batch.some(hasListeners));
  }
}

/** The call that was given the signal of `controller` has resolved, but may have opened a stream that still uses it. */
export function tieToScope(controller: AbortController, result: unknown, scope: Scope | undefined): void {
  if (scope?.cancellable !== true) return;
  const tie = new Tie(controller);
  tiesOf.set(controller.signal, tie);
  if (typeof result === "object" && result !== null && hasListeners(controller)) tiesOf.set(result, tie);
  scope.watchers().addOpenEnded(tie);
}
