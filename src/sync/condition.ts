import { type Coroutine, fromSteps } from "../core/coroutine.ts";
import { requireFunction, requireInteger, RuntimeError, show } from "../base/errors.ts";
import { isNativePromise } from "../base/realm.ts";
import type { Steps } from "../core/strand.ts";
import { despiteGrace } from "../tasks/uncancellable.ts";
import { Acquirable } from "./acquirable.ts";
import { Lock } from "./lock.ts";
import { WaitQueue } from "./wait-queue.ts";

/** A lock whose holder can give it up until it is notified. */
export class Condition extends Acquirable {
  readonly #lock: Lock;
  readonly #waiters = new WaitQueue();

  /** Several conditions can share one `lock`. By default it makes its own. */
  constructor(lock?: Lock | null) {
    super();
    if (lock != null && !(lock instanceof Lock)) throw new TypeError(`a Condition takes a Lock, not ${show(lock)}`);
    this.#lock = lock ?? new Lock();
  }

  acquire(): Coroutine<Disposable> {
    return this.#lock.acquire();
  }

  /** Releases the lock. Throws `RuntimeError` if that is not held. */
  release(): void {
    this.#lock.release();
  }

  /** Whether the lock is held. */
  locked(): boolean {
    return this.#lock.locked();
  }

  /**
   * Releases the lock, waits to be notified, and takes the lock again. It can wake with no notification, so check
   * the state again, or use `waitFor`.
   *
   * If cancelled: takes the lock again before it throws, and wakes another waiter in case one was meant for it.
   */
  wait(): Coroutine<true> {
    return fromSteps(this.#wait());
  }

  /**
   * Waits until `predicate` gives something truthy, and gives that.
   *
   * If cancelled: as `wait`.
   */
  waitFor<T>(predicate: () => T): Coroutine<Exclude<T, false | 0 | "" | null | undefined>> {
    return fromSteps(this.#waitFor(predicate) as Steps<never>);
  }

  /** Wakes up to `count` waiters, longest waiting first: 1 by default. The lock must be held. */
  notify(count?: number | null): void {
    this.#requireLock("notify");
    let left = count === Infinity ? count : requireInteger(count ?? 1, "the count of notify()", 0);
    while (left-- > 0 && this.#waiters.wakeNext());
  }

  /** Wakes every waiter. The lock must be held. */
  notifyAll(): void {
    this.notify(Infinity);
  }

  *#wait(): Steps<true> {
    this.#requireLock("wait on");
    this.release();
    let cancellation: unknown;
    try {
      yield* this.#waiters.wait("Condition");
    } catch (error) {
      cancellation = error;
    }
    for (let held = false; !held;) {
      try {
        yield* despiteGrace(this.acquire());
        held = true;
      } catch (error) {
        cancellation = error;
      }
    }
    if (cancellation === undefined) return true;
    this.#waiters.wakeNext();
    throw cancellation;
  }

  *#waitFor<T>(predicate: () => T): Steps<T> {
    requireFunction(predicate, "the predicate of waitFor()");
    for (;;) {
      const result = predicate();
      if (isNativePromise(result)) throw new TypeError("the predicate of waitFor() cannot be async");
      if (result) return result;
      yield* this.#wait();
    }
  }

  #requireLock(verb: string): void {
    if (!this.locked()) throw new RuntimeError(`cannot ${verb} a Condition without its lock: do it inside hold()`);
  }
}
