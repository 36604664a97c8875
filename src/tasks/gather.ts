import { cancelledError, type CancelReason } from "../base/errors.ts";
import { currentCause } from "../core/cancellation/cause.ts";
import { Future, Listener } from "../core/future.ts";
import { checkOptions } from "../base/options.ts";
import { isNativePromise } from "../base/realm.ts";
import type { Scope } from "../core/scope.ts";
import type { ResultOf } from "../core/work.ts";
import { ensureFutures, type Waitable } from "./ensure-future.ts";

class Gathering extends Future<unknown[]> {
  readonly #children: Future<unknown>[];
  readonly #returnExceptions: boolean;
  #listeners: Listener<Future<unknown>>[] = [];
  #remaining: number;
  /** The child whose error it has. */
  #endedBy: Future<unknown> | undefined;
  #cancelRequest: { message: string | undefined; reason: CancelReason | undefined } | undefined;

  constructor(children: Future<unknown>[], returnExceptions: boolean) {
    super({ loop: children[0]?.getLoop() });
    this.#children = children;
    this.#returnExceptions = returnExceptions;
    this.#remaining = children.length;
    if (children.length === 0) this.fulfil([]);
    const childEnded = this.#childEnded.bind(this);
    for (const child of children) if (!child.done()) this.#listeners.push(new Listener(child, childEnded, this));
    if (this.#listeners.length < children.length) for (const child of children) if (child.done()) childEnded(child);
  }

  override cancel(message?: string | null): boolean {
    if (this.done()) return false;
    let accepted = false;
    for (const child of new Set(this.#children)) accepted = child.cancel(message) || accepted;
    if (accepted) this.#cancelRequest = { message: message ?? undefined, reason: currentCause()?.reason };
    return accepted;
  }

  override markReceivedBy(scope: Scope | undefined): void {
    if (this.cancelled()) super.markReceivedBy(scope);
    else if (this.#returnExceptions) for (const child of this.#children) child.markReceivedBy(scope);
    else this.#endedBy?.markReceivedBy(scope);
  }

  override describe(): string {
    return `gather, ${this.#remaining} of ${this.#children.length} running`;
  }

  override dependencies(): Iterable<Future<unknown>> {
    return this.#children;
  }

  #childEnded(child: Future<unknown>): void {
    if (this.done()) return;
    const endsEarly = !this.#returnExceptions && (child.failed() || child.cancelled());
    if (--this.#remaining > 0 && !endsEarly) return;
    if (endsEarly) for (const listener of this.#listeners) listener.stop();
    this.#listeners = [];
    if (this.#cancelRequest !== undefined && !(endsEarly && child.failed())) {
      this.markCancelled(cancelledError(this.#cancelRequest.message, this.#cancelRequest.reason));
    } else if (endsEarly) {
      this.#endedBy = child;
      this.fail(child.outcome());
    } else {
      this.fulfil(this.#children.map((each) => each.outcome()));
    }
  }
}

/** The result of each item of `List`, in its place. With `returnExceptions`, any of them may be an error. */
type Results<List, Extra> = { -readonly [Index in keyof List]: ResultOf<List[Index]> | Extra };

/**
 * Runs the items concurrently and gives their results in order. The first error is thrown at once, and the other
 * items run on; with `returnExceptions`, errors take the place of results.
 *
 * If cancelled: cancels every item that is not done.
 */
export function gather<const List extends readonly Waitable[]>(
  list: List,
  options?: { returnExceptions?: false | null } | null,
): Future<Results<List, never>>;
export function gather<const List extends readonly Waitable[]>(
  list: List,
  options: {
    /** Gives each error in the place of its result, instead of throwing the first. Off by default. */
    returnExceptions: boolean;
  },
): Future<Results<List, Error>>;
export function gather<W extends Waitable>(
  list: Iterable<W>,
  options?: { returnExceptions?: false | null } | null,
): Future<ResultOf<W>[]>;
export function gather<W extends Waitable>(
  list: Iterable<W>,
  options: { returnExceptions: boolean },
): Future<(ResultOf<W> | Error)[]>;
export function gather(
  list: Iterable<Waitable>,
  options?: { returnExceptions?: boolean | null } | null,
): Future<unknown[]> {
  if (options != null && (typeof options !== "object" || Symbol.iterator in options || isNativePromise(options))) {
    throw new TypeError("gather() takes one list, as in gather([a, b])");
  }
  checkOptions("gather", options, { returnExceptions: true });
  return new Gathering(ensureFutures(list, "gather()"), options?.returnExceptions ?? false);
}
