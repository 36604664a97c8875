/** The forms that users' work can take, and how each is run on the current strand. */
import { Awaitable, handBack, YieldOnce } from "./awaitable.ts";
import { NEVER } from "./cancellation/main-line.ts";
import { cancellationBehind } from "./cancellation/guesses.ts";
import { type Coroutine, isCoroutine, isGenerator } from "./coroutine.ts";
import { EnginePromise, react } from "../base/engine-promise.ts";
import { show } from "../base/errors.ts";
import { FOLLOW, type Steps, type Strand, type Suspension } from "./strand.ts";
import { expectStart } from "./reports/unstarted.ts";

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
  if (typeof work === "function") return;
  if (isCoroutine(work)) return expectStart(work);
  if (!isThenable(work)) throw new TypeError(`${caller} takes a function or a Coroutine, not ${show(work)}`);
  throw new TypeError(
    work instanceof Awaitable
      ? `${caller} takes a function or a Coroutine, not a Future: pass () => future, or use ensureFuture()`
      : `${caller} cannot take a promise, which has already started and cannot be cancelled: pass the function, ` +
          "as in () => work(), not its result",
  );
}

/** For calls that take an ordinary function, and would give back a generator that never runs. */
export function refuseGeneratorFunction(value: unknown, caller: string): void {
  if (Reflect.get(Object(value), Symbol.toStringTag) !== "GeneratorFunction") return;
  throw new TypeError(`${caller} does not run a generator function: pass it through coroutine() first`);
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

/** Sends the outcome of an async body into its strand. Gives whether the strand has settled its own promise. */
function resume(strand: Strand, failed: boolean, value: unknown): boolean {
  const { endsTask } = strand;
  const scope = strand.scope.nearestOpen();
  if (scope?.driver === strand) scope.markBody(undefined);
  if (failed && scope?.cancellation !== undefined) {
    const cancelled = cancellationBehind(value, scope);
    if (cancelled !== undefined && scope.cancellation.explains(cancelled)) scope.cancellation.reached(strand);
  }
  strand.continueWith(failed, value);
  if (strand.parked || (endsTask && strand.ended)) handBack(strand);
  return endsTask || (strand.ended && strand.carrying === undefined);
}

/** Follows the promise of an async body. Cancellations go to the body's own waits, not to the strand. */
class AsyncBody extends YieldOnce<unknown> {
  readonly #promise: PromiseLike<unknown>;

  constructor(promise: PromiseLike<unknown>) {
    super(undefined);
    this.value = this;
    this.#promise = promise;
  }

  poll(strand: Strand): typeof FOLLOW {
    const { scope, endsTask } = strand;
    const drives = scope.driver === strand;
    // A marker can be added later at the end of a chain of awaiters, but not in the middle of one.
    const followed = drives && !endsTask ? this.#followAsMarker(strand) : this.#follow(strand);
    // V8 builds async stack traces along resolve functions, so this link leads them on to the body's callers.
    // It never has an effect: `followed` fulfils only if the strand has already settled.
    if (!endsTask) void react(followed, strand.resolve as () => void);
    else if (drives) scope.markBody(followed);
    scope.loop.scheduler.pauseFor(scope.owner);
    return FOLLOW;
  }

  #follow(strand: Strand): Promise<unknown> {
    return react(
      EnginePromise.resolve(this.#promise),
      (value) => resume(strand, false, value) || NEVER,
      (error) => resume(strand, true, error) || NEVER,
    );
  }

  #followAsMarker(strand: Strand): Promise<unknown> {
    const follow = async (): Promise<unknown> => {
      let value: unknown;
      try {
        value = await this.#promise;
      } catch (error) {
        return resume(strand, true, error) || NEVER;
      }
      return resume(strand, false, value) || NEVER;
    };
    strand.scope.markBody(follow);
    return follow();
  }

  [Symbol.iterator](): Iterator<Suspension, unknown, unknown> {
    return this;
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
