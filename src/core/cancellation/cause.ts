import { type CancelledError, cancelledError, type CancelReason } from "../../base/errors.ts";

/** Why and when a cancellation began. It is shared by every scope and task that the cancellation is passed on to. */
export interface Cause {
  readonly reason: CancelReason;
  /** On the loop's clock. */
  readonly at: number;
  /** Seconds that cleanup may take, if the deadline set that. */
  readonly grace: number | undefined;
  /** Whether `grace` has passed. */
  readonly overdue: boolean;
}

let current: Cause | undefined;

/** The cause of the `cancel()` call that is under way, unless the program made that call. */
export function currentCause(): Cause | undefined {
  return current;
}

/** Sets the current cause and gives the previous one, which the caller must restore. */
export function swapCause(cause: Cause | undefined): Cause | undefined {
  const before = current;
  current = cause;
  return before;
}

/** `cancel(message)` is public and can be overridden, so the cause is passed in a module variable instead. */
export function cancelFor<T>(cause: Cause | undefined, cancel: () => T): T {
  const before = swapCause(cause);
  try {
    return cancel();
  } finally {
    swapCause(before);
  }
}

/** For a future that is being cancelled. */
export function errorOfCurrentCause(message: string | undefined): CancelledError {
  return cancelledError(message, current?.reason);
}
