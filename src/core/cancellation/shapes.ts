/** The shapes in which other libraries hand a cancellation back. */
import { CancelledError, ExceptionGroup, TimeoutError } from "../errors.ts";
import type { Scope } from "../scope.ts";
import { StrayCancellation } from "./provenance.ts";

/** Causes are followed this far, since they can form a circle. */
const DEEPEST_CAUSE = 64;

const abortReasons = new WeakSet<CancelledError>();

export function markAsAbortReason(reason: CancelledError): void {
  abortReasons.add(reason);
}

/** Read by name, since an error from another realm is no instance of this one's classes. */
interface ErrorLike {
  name?: unknown;
  code?: unknown;
  cause?: unknown;
  errors?: unknown;
  /** axios keeps the signal of the request here. */
  config?: { signal?: AbortSignal };
}

function saysAborted({ name, code }: ErrorLike): boolean {
  return name === "AbortError" || (name === "CanceledError" && code === "ERR_CANCELED");
}

/** The library's own errors already say what became of the cancellation that caused them. */
function isVerdict(error: object): boolean {
  return error instanceof TimeoutError || error instanceof ExceptionGroup || error instanceof StrayCancellation;
}

/** The reason of each signal of `scope`, and of the scopes around it, that has aborted; innermost first. */
function* reasonsAround(scope: Scope | undefined): Generator<CancelledError> {
  for (let each = scope; each !== undefined; each = each.holder) {
    if (each.abortReason !== undefined) yield each.abortReason;
    if (each.open && each.cancelling() === each.requests) return;
  }
}

function search(error: unknown, scope: Scope | undefined, depth: number): CancelledError | undefined {
  if (typeof error !== "object" || error === null || isVerdict(error) || depth > DEEPEST_CAUSE) return undefined;
  if (error instanceof CancelledError) {
    const counts = depth === 0 || (abortReasons.has(error) && (scope === undefined || scope.cancelling() > 0));
    return counts ? error : undefined;
  }
  const { cause, errors, config } = error as ErrorLike;
  if (saysAborted(error)) {
    if (cause instanceof CancelledError) return cause;
    const signal = config?.signal;
    if (signal?.aborted === true) return signal.reason instanceof CancelledError ? signal.reason : undefined;
    const [reason] = reasonsAround(scope);
    if (reason !== undefined) return reason;
  }
  // What Promise.any makes of a cancellation that reached every branch.
  if (error instanceof AggregateError && Array.isArray(errors) && errors.length > 0 && depth === 0) {
    if (errors.every((each) => each instanceof CancelledError)) return errors[0];
  }
  return search(cause, scope, depth + 1);
}

/** The `CancelledError` that `error` is, or that made code in `scope` throw it. */
export function cancellationBehind(error: unknown, scope: Scope | undefined): CancelledError | undefined {
  if (error instanceof CancelledError) return error;
  try {
    return search(error, scope, 0);
  } catch {
    return undefined; // Anything can be thrown, also an object whose getters throw.
  }
}
