import type { Coroutine } from "../core/coroutine.ts";
import { requireInteger } from "../base/errors.ts";
import { PARK, type Polled } from "../core/strand.ts";
import { Acquirable, Held } from "./acquirable.ts";
import { Waiter, WaitQueue } from "./wait-queue.ts";

/** A waiter's permit is taken for it when it is chosen. */
class PermitWaiter extends Waiter<Disposable> {
  readonly #semaphore: Semaphore;

  constructor(semaphore: Semaphore) {
    super(semaphore.waiters);
    this.#semaphore = semaphore;
  }

  protected attempt(chosen: boolean): Polled<Disposable> {
    const semaphore = this.#semaphore;
    if (chosen) semaphore.handOut(Infinity);
    else if (semaphore.locked()) return PARK;
    else semaphore.takePermit();
    return new Held(semaphore);
  }

  protected override gaveUp(wasChosen: boolean): void {
    if (wasChosen) this.#semaphore.putPermitBack();
    this.#semaphore.handOut(Infinity);
  }

  describe(): string {
    return `Semaphore, ${this.#semaphore.waiters.contenders} waiting`;
  }
}

/** Lets up to `permits` holders in at once, first come first served. */
export class Semaphore extends Acquirable {
  /** @internal */
  readonly waiters = new WaitQueue();
  /** @internal */
  permits: number;

  /** `permits` is 1 by default, and may be 0 or `Infinity`. */
  constructor(permits?: number | null) {
    super();
    this.permits = permits === Infinity ? permits : requireInteger(permits ?? 1, "a Semaphore's permits", 0);
  }

  /** How many callers are waiting for a permit. */
  get waiting(): number {
    return this.waiters.parked;
  }

  acquire(): Coroutine<Disposable> {
    return new PermitWaiter(this);
  }

  /** Adds a permit, which goes to the first waiter if there is one. */
  release(): void {
    this.permits++;
    this.handOut(1);
  }

  /** Whether `acquire()` would have to wait. */
  locked(): boolean {
    return this.permits === 0 || this.waiters.contenders > 0;
  }

  /** @internal */
  takePermit(): void {
    this.permits--;
  }

  /** @internal */
  putPermitBack(): void {
    this.permits++;
  }

  /** @internal */
  handOut(most: number): void {
    for (let given = 0; given < most && this.permits > 0 && this.waiters.wakeNext(); given++) this.permits--;
  }
}

/** A Semaphore that throws `RangeError` when it is released more often than it was acquired. */
export class BoundedSemaphore extends Semaphore {
  readonly #bound: number = this.permits;

  override release(): void {
    if (this.permits >= this.#bound && this.#bound !== Infinity) {
      throw new RangeError("a BoundedSemaphore was released more often than acquired");
    }
    super.release();
  }
}
