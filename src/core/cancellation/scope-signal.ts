import { AsyncResource } from "node:async_hooks";
import { setMaxListeners } from "node:events";
import type { CancelledError } from "../../base/errors.ts";
import type { Cancellation } from "./cancellation.ts";
import { markAsAbortReason } from "./shapes.ts";
import { absorbUnhandledCancellations } from "./unhandled.ts";

/** A task may have any number of foreign calls under way. `fetch` lowers the limit on each call, so it is raised on each. */
function addListenerWithoutLimit(this: AbortSignal, ...args: Parameters<AbortSignal["addEventListener"]>): void {
  setMaxListeners(2 ** 30, this);
  EventTarget.prototype.addEventListener.apply(this, args);
}

/**
 * A scope's `AbortSignal`.
 *
 * The rejection of a foreign call cannot be seen from here, but most calls read `signal.reason` first, so
 * the reads are passed on to the cancellation as evidence. A listener may be stale, as `fetch` leaves its own behind.
 * Therefore the signal reads as aborted at once, but its listeners run when nothing else can be moving the scope.
 */
export class ScopeSignal {
  aborted = false;
  /** That of the scope's latest signal to have aborted, which may be an earlier one. */
  reason: CancelledError | undefined;
  readonly #controller = new AbortController();

  constructor(earlier: ScopeSignal | undefined) {
    this.reason = earlier?.reason;
    Object.defineProperty(this.signal, "addEventListener", {
      value: addListenerWithoutLimit,
      writable: true,
      configurable: true,
    });
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Nobody can be listening to a signal that is not `handedOut`. */
  abort(cancellation: Cancellation, handedOut: boolean): void {
    this.aborted = true;
    const { scope } = cancellation;
    const reason = (this.reason = cancellation.newError());
    markAsAbortReason(reason);
    absorbUnhandledCancellations();
    const explained = (): Cancellation | undefined =>
      scope.cancellation?.explains(reason) ? scope.cancellation : undefined;

    let readsByListeners: number | undefined;
    const read = (): CancelledError => {
      if (readsByListeners === undefined) explained()?.handedTo(read, false);
      else readsByListeners++;
      return reason;
    };
    const throwIfAborted = (): never => {
      if (readsByListeners === undefined) explained()?.handedTo(throwIfAborted, true);
      else readsByListeners++;
      throw reason;
    };
    const dispatch = (): boolean => {
      readsByListeners = 0;
      this.#controller.abort(reason);
      const heard = readsByListeners > 0;
      readsByListeners = undefined;
      return heard;
    };
    if (handedOut) cancellation.announce(AsyncResource.bind(dispatch));
    else dispatch();
    Object.defineProperties(this.signal, {
      aborted: { value: true },
      reason: { get: read },
      throwIfAborted: { value: throwIfAborted },
    });
  }
}
