/** The shapes in which other libraries hand a cancellation back. */
import { setImmediate } from "../../base/real-timers.ts";
import { outsideScopes } from "../current.ts";
import { CancelledError, ExceptionGroup, TimeoutError } from "../../base/errors.ts";
import type { Scope } from "../scope.ts";
import { StrayCancellation } from "./provenance.ts";

/** Causes are followed this far, since they can form a circle. */
const DEEPEST_CAUSE = 64;

const abortReasons = new WeakSet<CancelledError>();

/** The reason of the latest abort, until Node has next polled. */
let freshReason: CancelledError | undefined;

export function markAsAbortReason(reason: CancelledError): void {
  abortReasons.add(reason);
  if (freshReason === undefined) outsideScopes(() => setImmediate(() => (freshReason = undefined)).unref());
  freshReason = reason;
}

export function isAbortReason(error: CancelledError): boolean {
  return abortReasons.has(error);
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

/** What an abort that gives no reason is put down to: the nearest signal whose cancellation is still in force. */
function reasonAround(scope: Scope | undefined): CancelledError | undefined {
  for (let each = scope; each !== undefined && each.cancelling() > 0; each = each.holder) {
    if (each.abortReason !== undefined) return each.abortReason;
  }
  return undefined;
}

function search(
  error: unknown,
  scope: Scope | undefined,
  assumed: CancelledError | undefined,
  depth: number,
): CancelledError | undefined {
  if (typeof error !== "object" || error === null || isVerdict(error) || depth > DEEPEST_CAUSE) return undefined;
  if (error instanceof CancelledError) {
    const counts = depth === 0 || scope === undefined || scope.cancelling() > 0;
    return counts ? error : undefined;
  }
  const { cause, errors, config } = error as ErrorLike;
  if (saysAborted(error)) {
    if (cause instanceof CancelledError) return cause;
    const signal = config?.signal;
    if (signal?.aborted === true) return signal.reason instanceof CancelledError ? signal.reason : undefined;
    if (assumed !== undefined) return assumed;
  }
  // What Promise.any makes of a cancellation that reached every branch.
  if (error instanceof AggregateError && Array.isArray(errors) && depth === 0) {
    const found = errors.map((each) => search(each, scope, assumed, 0));
    if (found.length > 0 && !found.includes(undefined)) return found.at(-1);
  }
  return search(cause, scope, assumed, depth + 1);
}

function searchSafely(
  error: unknown,
  scope: Scope | undefined,
  assumed: CancelledError | undefined,
): CancelledError | undefined {
  try {
    return search(error, scope, assumed, 0);
  } catch {
    return undefined; // Anything can be thrown, also an object whose getters throw.
  }
}

/** The `CancelledError` that `error` is, or that made code in the open `scope` throw it. */
export function cancellationBehind(error: unknown, scope: Scope | undefined): CancelledError | undefined {
  return error instanceof CancelledError ? error : searchSafely(error, scope, reasonAround(scope));
}

/** The same for an unhandled rejection, whose scope has often ended a moment ago. */
export function cancellationBehindUnhandled(error: unknown, scope: Scope | undefined): CancelledError | undefined {
  return searchSafely(error, undefined, freshReason ?? reasonAround(scope?.nearestOpen()));
}
