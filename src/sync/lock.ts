import type { Coroutine } from "../core/coroutine.ts";
import { escapeControls, RuntimeError } from "../base/errors.ts";
import { PARK, type Polled, type Strand } from "../core/strand.ts";
import type { Task } from "../core/task.ts";
import { Acquirable, Held } from "./acquirable.ts";
import { Waiter, WaitQueue } from "./wait-queue.ts";

class LockWaiter extends Waiter<Disposable> {
  readonly #lock: Lock;

  constructor(lock: Lock) {
    super(lock.waiters);
    this.#lock = lock;
  }

  protected attempt(chosen: boolean, strand: Strand): Polled<Disposable> {
    const lock = this.#lock;
    if (!chosen && (lock.held || lock.waiters.contenders > 0)) return PARK;
    lock.takeFor(strand.scope.task);
    return new Held(lock);
  }

  protected override gaveUp(): void {
    if (!this.#lock.held) this.#lock.waiters.wakeFirst();
  }

  describe(): string {
    const { holder } = this.#lock;
    return holder === undefined ? "Lock" : `Lock held by ${escapeControls(holder.getName())}`;
  }

  dependencies(): Task<unknown>[] {
    return this.#lock.holder === undefined ? [] : [this.#lock.holder];
  }
}

/** Mutual exclusion between tasks. It is fair, and not re-entrant. */
export class Lock extends Acquirable {
  /** @internal */
  readonly waiters = new WaitQueue();
  /** @internal */
  held = false;
  /** @internal For inspection only: any task may release. */
  holder: Task<unknown> | undefined = undefined;

  acquire(): Coroutine<Disposable> {
    return new LockWaiter(this);
  }

  /** Lets the next waiter in. Throws `RuntimeError` if the lock is not held. */
  release(): void {
    if (!this.held) throw new RuntimeError("cannot release a Lock that is not held: await acquire() first");
    this.held = false;
    this.holder = undefined;
    this.waiters.wakeFirst();
  }

  /** Whether it is held. */
  locked(): boolean {
    return this.held;
  }

  /** @internal */
  takeFor(holder: Task<unknown> | undefined): void {
    this.held = true;
    this.holder = holder;
  }
}
