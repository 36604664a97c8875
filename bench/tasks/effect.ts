import { Effect, Fiber, Semaphore } from "effect";
import { bytesEach, CONTENDERS, MAP_LIMIT, rate, report, SWITCHES, times } from "../measure.ts";

const all = (effects: Effect.Effect<unknown>[]): Promise<unknown> =>
  Effect.runPromise(Effect.all(effects, { concurrency: "unbounded" }));

const switcher = Effect.gen(function* () {
  for (let i = 0; i < SWITCHES; i++) yield* Effect.yieldNow;
});

const sleeper = Effect.gen(function* () {
  yield* Effect.sleep("1 hour");
});

await report({
  switch: (n) => rate(n * SWITCHES, () => all(times(n, () => switcher))),
  spawn: (n) =>
    rate(n, () =>
      Effect.runPromise(
        Effect.gen(function* () {
          const fibers: Fiber.Fiber<number>[] = [];
          for (let i = 0; i < n; i++)
            fibers.push(
              yield* Effect.forkChild(
                Effect.gen(function* () {
                  return i;
                }),
              ),
            );
          return yield* Fiber.joinAll(fibers);
        }),
      ),
    ),
  cancel: (n) =>
    rate(n, () =>
      Effect.runPromise(
        Effect.gen(function* () {
          const fibers: Fiber.Fiber<void>[] = [];
          for (let i = 0; i < n; i++) fibers.push(yield* Effect.forkChild(sleeper));
          yield* Effect.yieldNow;
          yield* Fiber.interruptAll(fibers);
        }),
      ),
    ),
  timeout: (n) =>
    rate(n, () =>
      Effect.runPromise(
        Effect.gen(function* () {
          for (let i = 0; i < n; i++)
            yield* Effect.timeout(
              Effect.promise(async () => i),
              "1 minute",
            );
        }),
      ),
    ),
  lock(n) {
    const lock = Semaphore.makeUnsafe(1);
    const contend = Effect.gen(function* () {
      for (let i = 0; i < n / CONTENDERS; i++)
        yield* lock.withPermits(1)(Effect.promise(async () => await Promise.resolve()));
    });
    return rate(n, () => all(times(CONTENDERS, () => contend)));
  },
  map: (n) =>
    rate(n, () =>
      Effect.runPromise(
        Effect.forEach(times(n, Number), (item) => Effect.promise(async () => await Promise.resolve(item)), {
          concurrency: MAP_LIMIT,
        }),
      ),
    ),
  memory: (n) => bytesEach(n, () => times(n, () => Effect.runFork(sleeper))),
});
