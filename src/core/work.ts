/** The forms that users' work can take, and how each is run on the current strand. */
import { Awaitable, handBack, YieldOnce } from "./awaitable.ts";
import { type Coroutine, isCoroutine, isGenerator } from "./coroutine.ts";
import { show } from "./errors.ts";
import { FOLLOW, type Steps, type Strand, type Suspension } from "./strand.ts";

/** An async, plain or generator function, a generator object, or a Coroutine. */
export type Work<T, Args extends unknown[] = []> =
  ((...args: Args) => Steps<T> | PromiseLike<T> | T) | Steps<T> | Coroutine<T>;

/** What waiting for `W` gives, for any kind of work, future or promise. */
export type ResultOf<W> = W extends (...args: never[]) => infer R ? Outcome<R> : Outcome<W>;
type Outcome<R> = R extends Generator<Suspension, infer T, unknown> ? T : Awaited<R>;

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return (
    value instanceof Promise ||
    value instanceof Awaitable ||
    typeof (value as Partial<PromiseLike<unknown>> | undefined)?.then === "function"
  );
}

export function requireWork(work: unknown, caller: string): void {
  if (typeof work === "function" || isCoroutine(work)) return;
  if (!isThenable(work)) throw new TypeError(`${caller} takes a function or a Coroutine, not ${show(work)}`);
  throw new TypeError(
    work instanceof Awaitable
      ? `${caller} takes a function or a Coroutine, not a Future: pass () => future, or use ensureFuture()`
      : `${caller} cannot take a promise, which has already started and cannot be cancelled: pass the function, ` +
          "as in () => work(), not its result",
  );
}

/** Calls the work if it is a function. */
export function begin(work: unknown, argument?: unknown): unknown {
  if (typeof work !== "function") return work;
  const call = work as (argument?: unknown) => unknown;
  const result = argument === undefined ? call() : call(argument);
  if (result instanceof Promise || (result as Record<symbol, unknown>)?.[Symbol.toStringTag] !== "AsyncGenerator") {
    return result;
  }
  throw new TypeError("an async generator function is not work: use an async function, or a function* with yield*");
}

/** Follows the promise of an async body. Cancellations go to the body's own waits, not to the strand. */
class AsyncBody {
  readonly #promise: PromiseLike<unknown>;

  constructor(promise: PromiseLike<unknown>) {
    this.#promise = promise;
  }

  poll(strand: Strand): typeof FOLLOW {
    const { endsTask } = strand;
    const settle = (failed: boolean, value: unknown): Promise<never> | undefined => {
      strand.continueWith(failed, value);
      if (strand.parked || (endsTask && strand.ended)) handBack(strand);
      return endsTask || strand.ended ? undefined : new Promise<never>(() => {});
    };
    const followed = Promise.resolve(this.#promise).then(
      (value) => settle(false, value),
      (error) => settle(true, error),
    );
    // V8 builds async stack traces along resolve functions, so this link shows the body's callers in its errors.
    // It never has an effect: `followed` fulfils only if the strand has already settled.
    if (!endsTask) void followed.then(strand.resolve as () => void);
    strand.scope.loop.scheduler.pauseFor(strand.scope.owner);
    return FOLLOW;
  }

  [Symbol.iterator](): Iterator<Suspension, unknown, unknown> {
    return new YieldOnce(this);
  }
}

function* just<T>(value: T): Steps<T> {
  return value;
}

/** Use with `yield*`: runs any kind of work as part of the calling generator. */
export function perform<T, A = undefined>(work: Work<T, [A]>, argument?: A): Iterable<Suspension, T, unknown> {
  const result = begin(work, argument);
  if (result instanceof Awaitable || isGenerator(result)) return result as Steps<T>;
  return (isThenable(result) ? new AsyncBody(result) : just(result)) as Iterable<Suspension, T, unknown>;
}
