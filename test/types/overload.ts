// Compiled, never run.
import { every, Limiter, retry, sleep, type Steps } from "asyncio-ts";

const limiter = new Limiter(10, { maxWaiting: 100 });

export async function awaited(): Promise<number[]> {
  for await (const tick of every("1s")) if (tick > 3) return [tick];
  return [
    await limiter.hold(async () => 1),
    await retry(async (attempt) => attempt, { delay: "50ms", shouldRetry: (error) => error instanceof RangeError }),
    await retry(() => sleep(1, 2)),
  ];
}

export function* yielded(): Steps<number[]> {
  const attempt = function* (): Steps<number> {
    return yield* limiter.hold(sleep(1, 2));
  };
  return [yield* retry(attempt), (yield* every(1).next()).value];
}

// @ts-expect-error A Coroutine runs once.
export const once = retry(sleep(1));
// @ts-expect-error It is only read.
limiter.active = 0;
