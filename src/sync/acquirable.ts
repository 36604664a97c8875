import { type Coroutine, withBody } from "../core/coroutine.ts";
import type { Steps } from "../core/strand.ts";
import { perform, requireWork, type Work } from "../core/work.ts";

/** What `acquire()` gives: with `using`, it releases once, at the end of the block. */
export class Held implements Disposable {
  #owner: Acquirable | undefined;

  constructor(owner: Acquirable) {
    this.#owner = owner;
  }

  [Symbol.dispose](): void {
    const owner = this.#owner;
    this.#owner = undefined;
    owner?.release();
  }
}

function* hold<T>(acquirable: Acquirable, body: Work<T>): Steps<T> {
  requireWork(body, "hold()");
  yield* acquirable.acquire();
  try {
    return yield* perform(body);
  } finally {
    acquirable.release();
  }
}

/** What locks, semaphores and conditions share. */
export abstract class Acquirable {
  /**
   * Waits its turn, first come first served. `release()`, or `using`, ends the hold.
   *
   * If cancelled: nothing is acquired, and the turn goes to the next waiter.
   */
  abstract acquire(): Coroutine<Disposable>;
  abstract release(): void;
  abstract locked(): boolean;

  /**
   * Acquires, runs `body`, and releases. Gives the body's result.
   *
   * If cancelled: the body is cancelled, or never begins; nothing stays acquired.
   */
  hold<T>(body: Work<T>): Coroutine<T> {
    return withBody("hold", hold(this, body));
  }
}
