import { AsyncLocalStorage } from "node:async_hooks";
import { setImmediate, setTimeout } from "node:timers/promises";
import { bytesEach, plainAwaits, rate, report, SWITCHES, times } from "../measure.ts";

function sleeper(): { controller: AbortController; done: Promise<void> } {
  const controller = new AbortController();
  const sleep = async (): Promise<void> => await setTimeout(3_600_000, undefined, { signal: controller.signal });
  return { controller, done: sleep() };
}

function switching(n: number, pause: () => PromiseLike<unknown>): Promise<void> {
  const task = async (): Promise<void> => {
    for (let i = 0; i < SWITCHES; i++) await pause();
  };
  return rate(n * SWITCHES, () => Promise.all(times(n, task)));
}

const bareThenable = { then: (resolve: () => void) => resolve() } as PromiseLike<void>;

await report({
  switch: (n) => switching(n, setImmediate),
  spawn: (n) => rate(n, () => Promise.all(times(n, async (index) => index))),
  cancel: (n) =>
    rate(n, () => {
      const sleepers = times(n, sleeper);
      for (const { controller } of sleepers) controller.abort();
      return Promise.allSettled(sleepers.map(({ done }) => done));
    }),
  timeout(n) {
    const work = async (signal: AbortSignal): Promise<boolean> => signal.aborted;
    return rate(n, async () => {
      for (let i = 0; i < n; i++) await work(AbortSignal.timeout(60_000));
      await setImmediate();
    });
  },
  memory: (n) => bytesEach(n, () => times(n, sleeper)),
  promises: (n) => rate(n, () => plainAwaits(n)),

  // Floors: what the engine charges any library that lets plain async functions know their task, with no scheduler.
  switchFloor: (n) => new AsyncLocalStorage().run(1, () => switching(n, () => bareThenable)),
  spawnFloor(n) {
    const storage = new AsyncLocalStorage();
    const start = (index: number): Promise<number> => storage.run(index, () => (async () => index)().then(Number));
    return rate(n, async () => await times(n, start).at(-1));
  },
  cancelFloor(n) {
    const storage = new AsyncLocalStorage();
    const error = new Error();
    return rate(n, async () => {
      const rejects: ((error: Error) => void)[] = [];
      const parked = {
        then: (_resolve: unknown, reject: (error: Error) => void) => rejects.push(reject),
      } as unknown as PromiseLike<void>;
      const tasks = times(n, (index) => storage.run(index, () => (async () => await parked)().catch(Boolean)));
      await setImmediate();
      for (const reject of rejects) reject(error);
      await tasks.at(-1);
    });
  },
  /** An awaited wrapper around an async body, as `timeout` and `hold` are, that does nothing else. */
  bodyFloor(n) {
    const storage = new AsyncLocalStorage();
    const wrap = (body: () => Promise<unknown>): PromiseLike<unknown> => ({
      then: (resolve, reject) => storage.run(1, () => body().then(resolve, reject)),
    });
    return rate(n, async () => {
      for (let i = 0; i < n; i++) await wrap(async () => i);
    });
  },
  memoryFloor(n) {
    const storage = new AsyncLocalStorage();
    const held: unknown[] = [];
    const parked = {
      then: (resolve: unknown, reject: unknown) => held.push(resolve, reject),
    } as unknown as PromiseLike<void>;
    const sleep = async (): Promise<void> => await parked;
    return bytesEach(n, () => [held, times(n, (index) => storage.run(index, () => sleep().then(Boolean)))]);
  },
});
