import { Future, Listener } from "../core/future.ts";
import type { Scope } from "../core/scope.ts";
import type { ResultOf } from "../core/work.ts";
import { ensureFuture, type Waitable } from "./ensure-future.ts";

class Shield<T> extends Future<T> {
  readonly #listener: Listener<Future<T>>;

  constructor(inner: Future<T>) {
    super({ loop: inner.getLoop() });
    this.#listener = new Listener(inner, () => {
      if (!this.done()) this.adopt(inner);
    });
  }

  override cancel(message?: string | null): boolean {
    this.#listener.stop();
    return super.cancel(message);
  }

  override markReceivedBy(scope: Scope | undefined): void {
    if (this.cancelled()) super.markReceivedBy(scope);
    else this.#listener.future.markReceivedBy(scope);
  }

  override describe(): string {
    return `${this.#listener.future.describe()}, shielded`;
  }

  override dependencies(): Iterable<Future<unknown>> {
    return this.#listener.future.dependencies();
  }
}

/**
 * A future of the same outcome that can be cancelled without cancelling `waitable`.
 *
 * If cancelled: `waitable` runs on. If it then fails and nobody retrieves the error, the error is reported.
 */
export function shield<W extends Waitable>(waitable: W): Future<ResultOf<W>> {
  const inner = ensureFuture(waitable);
  return inner.done() ? inner : new Shield(inner);
}
