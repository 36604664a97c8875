import { warnIfDropped } from "../../core/cancellation/watchdog.ts";
import { outsideScopes } from "../../core/current.ts";
import { Future } from "../../core/future.ts";
import type { Scope } from "../../core/scope.ts";
import type { EventLoop } from "../../core/loop/loop-facade.ts";

/** Shared by the futures of one promise, whose reactions could never be taken back if each had its own. */
interface Followers {
  readonly futures: Set<Future<unknown>>;
  /** Whether one has given up, and has nowhere to put the result. */
  abandoned: boolean;
  /** The result, if it came when no future was left. */
  untaken?: unknown;
}

const followersByPromise = new WeakMap<object, Followers>();

function followersOf(promise: PromiseLike<unknown>): Followers {
  const known = followersByPromise.get(promise);
  if (known !== undefined) return known;
  const native = Promise.resolve(promise);
  const followers: Followers = { futures: new Set(), abandoned: false };
  followersByPromise.set(promise, followers);
  const settle = (how: "fulfil" | "fail") => (outcome: unknown) => {
    followersByPromise.delete(promise);
    if (how === "fulfil" && followers.futures.size === 0) followers.untaken = outcome;
    if (followers.abandoned) warnIfDropped(followers.untaken, "A wait");
    for (const future of followers.futures) if (!future.done()) future[how](outcome);
    followers.futures.clear();
  };
  void outsideScopes(() => native.then(settle("fulfil"), settle("fail")));
  return followers;
}

/** Follows a promise. Cancelling it only stops the waiting; a later rejection is dropped. */
export class PromiseFuture<T> extends Future<T> {
  readonly #followers: Followers;

  constructor(promise: PromiseLike<T>, loop: EventLoop) {
    super({ loop });
    this.#followers = followersOf(promise);
    this.#followers.futures.add(this);
  }

  /** Its waiter has gone. Warns if the promise gives a result that nobody takes. */
  warnOfLateResult(): void {
    this.#followers.abandoned = true;
    const fulfilled = this.done() && !this.cancelled() && !this.failed();
    warnIfDropped(fulfilled ? this.result() : this.#followers.untaken, "A wait");
  }

  override cancel(message?: string | null): boolean {
    this.#followers.futures.delete(this);
    return super.cancel(message);
  }

  /** A `CancelledError` that the promise brought is not made the waiter's own by passing through here. */
  override markReceivedBy(scope: Scope | undefined): void {
    if (this.cancelled()) super.markReceivedBy(scope);
  }

  override describe(): string {
    return "a foreign promise";
  }
}

export function isPromiseFuture(future: Future<unknown>): boolean {
  return future instanceof PromiseFuture;
}
