import { afterMicrotasks } from "./clock.ts";
import { cancelledError, CancelledError } from "./errors.ts";
import type { PendingCancellation } from "./scope.ts";

const pendingByReason = new WeakMap<CancelledError, PendingCancellation | undefined>();

export function isAbortReason(error: CancelledError): boolean {
  return pendingByReason.has(error);
}

export function isAbortError(error: unknown): error is Error {
  return error instanceof Error && error.name === "AbortError";
}

/** The `CancelledError` that `error` is, or that aborted the call which threw it. That one then counts as delivered. */
export function cancellationBehind(error: unknown): CancelledError | undefined {
  const cause = isAbortError(error) ? error.cause : error;
  if (!(cause instanceof CancelledError)) return undefined;
  const pending = pendingByReason.get(cause);
  if (pending !== undefined) pending.delivered = true;
  return cause;
}

/**
 * A scope's `AbortSignal`.
 *
 * A cancellation is thrown once, so if a foreign call throws it, the next library wait (in a `finally`, say) must
 * not. The rejection cannot be seen from here, but a call that rejects must read `signal.reason`:
 *
 * - A read after the abort comes from code that polls the signal and is about to throw. That is delivery.
 * - A read by an abort listener may be stale: `fetch` leaves its listener behind. It is delivery only if the scope's
 *   code then moves before microtasks run out, as it does after a rejection.
 */
export class ScopeSignal {
  reason: CancelledError | undefined;
  readonly #controller = new AbortController();
  #pending: PendingCancellation | undefined;

  constructor() {
    // A task may have any number of foreign calls under way, and that is no leak to warn of.
    process.getBuiltinModule("node:events").setMaxListeners(2 ** 30, this.signal);
  }

  get signal(): AbortSignal {
    return this.#controller.signal;
  }

  /** Whether it was aborted for a cancellation that is over, given the one that is `pending` now. */
  spent(pending: PendingCancellation | undefined): boolean {
    return this.reason !== undefined && (pending === undefined || pending !== this.#pending);
  }

  abort(message: string | undefined, pending: PendingCancellation | undefined): void {
    if (this.reason !== undefined) return;
    const reason = (this.reason = cancelledError(message));
    this.#pending = pending;
    pendingByReason.set(reason, pending);
    if (pending === undefined) return this.#controller.abort(reason);

    let dispatching = true;
    let readByListener = false;
    const read = (): CancelledError => {
      if (dispatching) readByListener = true;
      else pending.delivered = true;
      return reason;
    };
    const throwIfAborted = (): never => {
      throw read();
    };
    Object.defineProperties(this.signal, { reason: { get: read }, throwIfAborted: { value: throwIfAborted } });
    this.#controller.abort(reason);
    dispatching = false;
    if (!readByListener) return;
    pending.heard = true;
    afterMicrotasks(() => (pending.heard = false));
  }
}
