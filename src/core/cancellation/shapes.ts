/** The shapes in which other libraries hand a cancellation back. Nothing here changes a cancellation's state. */
import { CancelledError, ExceptionGroup, TimeoutError } from "../../base/errors.ts";
import { StrayCancellation } from "./provenance.ts";

/** A getter can make a new cause each time that it is read. */
const MOST_ERRORS_READ = 1_000_000;
const DEEPEST_AGGREGATE = 100;

const abortReasons = new WeakSet<CancelledError>();

export function markAsAbortReason(reason: CancelledError): void {
  abortReasons.add(reason);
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
  /** TypeORM keeps the cause here. */
  driverError?: unknown;
  /** axios keeps the signal of the request here. */
  config?: { signal?: AbortSignal };
}

function saysAborted({ name, code }: ErrorLike): boolean {
  return name === "AbortError" || (name === "CanceledError" && code === "ERR_CANCELED");
}

/** The library's own errors already say what became of the cancellation that caused them. */
export function isFinalError(error: unknown): boolean {
  return error instanceof TimeoutError || error instanceof ExceptionGroup || error instanceof StrayCancellation;
}

/** A cancellation, or else whether the chain of causes ends in an abort that gives no reason. */
type Finding = CancelledError | "aborted" | undefined;

class Search {
  /** Causes can form a circle, and aggregates can share their errors. */
  readonly #seen = new Map<object, Finding>();

  chain(first: unknown, depth: number): Finding {
    const links: object[] = [];
    let found: Finding;
    for (let error = first; typeof error === "object" && error !== null && !isFinalError(error);) {
      if (error instanceof CancelledError) found = error;
      else if (this.#seen.has(error)) found = this.#seen.get(error);
      if (found !== undefined || this.#seen.has(error) || this.#seen.size > MOST_ERRORS_READ) break;
      this.#seen.set(error, undefined);
      links.push(error);
      const link: ErrorLike = error;
      if ((found = this.#aggregate(link, depth)) !== undefined) break;
      const aborted = saysAborted(link);
      const signal = aborted ? link.config?.signal : undefined;
      error = link.cause ?? link.driverError ?? (signal?.aborted === true ? signal.reason : undefined);
      if (aborted && error === undefined) found = "aborted";
    }
    for (const link of links) this.#seen.set(link, found);
    return found;
  }

  /** What `Promise.any` makes of a cancellation that reached every branch. */
  #aggregate(error: ErrorLike, depth: number): Finding {
    if (!(error instanceof AggregateError || error.name === "AggregateError") || depth > DEEPEST_AGGREGATE) return;
    const { errors } = error as { errors?: unknown };
    let found: Finding;
    for (const each of Array.isArray(errors) ? (errors as unknown[]) : []) {
      const one = this.chain(each, depth + 1);
      if (one === undefined) return undefined;
      if (found !== "aborted") found = one;
    }
    return found;
  }
}

export function findCancellation(error: unknown): Finding {
  try {
    return new Search().chain(error, 0);
  } catch {
    return undefined; // Anything can be thrown, also an object whose getters throw.
  }
}
