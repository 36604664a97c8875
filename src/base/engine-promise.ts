/**
 * The engine's own promises. zone.js replaces the global `Promise`, and `then` on the engine's, with ones that run many
 * callbacks in a single microtask, and so in one another's async context. The loop's order cannot rest on those.
 */
export const settled: Promise<void> = (async (): Promise<void> => {})();

export const EnginePromise = settled.constructor as PromiseConstructor;

const prototype = EnginePromise.prototype as unknown as Record<string, Promise<unknown>["then"] | undefined>;
const engineThen = prototype.__zone_symbol__then ?? prototype.then!;

/** `promise.then(...)`, for a promise of the engine's. */
export function react<T, R>(
  promise: Promise<T>,
  onFulfilled: (value: T) => R,
  onRejected?: (error: unknown) => R,
): Promise<Awaited<R>> {
  return engineThen.call(promise, onFulfilled as (value: unknown) => R, onRejected) as Promise<Awaited<R>>;
}
