/** The inside of one contender's process. It prints one number. */

export type Workloads = Record<string, (size: number) => Promise<number>>;

const WARM_UP_SECONDS = 0.25;
const MEASURED_SECONDS = 0.5;

export function times<T>(count: number, make: (index: number) => T): T[] {
  const items: T[] = [];
  for (let index = 0; index < count; index++) items.push(make(index));
  return items;
}

/** Operations a second, once warm. `batch` does `operations` of them. */
export async function rate(
  operations: number,
  batch: () => PromiseLike<unknown>,
  spells: readonly [warmUp: number, measured: number] = [WARM_UP_SECONDS, MEASURED_SECONDS],
): Promise<number> {
  let result = 0;
  for (const seconds of spells) {
    const began = performance.now();
    let batches = 0;
    do {
      await batch();
      batches++;
    } while (performance.now() - began < seconds * 1000);
    result = (batches * operations * 1000) / (performance.now() - began);
  }
  return result;
}

const kept: unknown[] = [];

/** Heap bytes that each of `count` sleepers holds. */
export async function bytesEach(count: number, start: () => unknown): Promise<number> {
  const heap = async (): Promise<number> => {
    await new Promise((resolve) => setTimeout(resolve, 300));
    gc!();
    return process.memoryUsage().heapUsed;
  };
  const before = await heap();
  kept.push(start());
  return ((await heap()) - before) / count;
}

export async function report(workloads: Workloads): Promise<never> {
  const [name, size] = process.argv.slice(2);
  console.log(String(await workloads[name!]!(Number(size))));
  process.exit();
}

/** How many times each task yields in the switch cases, and how many tasks contend for the lock. */
export const SWITCHES = 100;
export const CONTENDERS = 100;
export const MAP_LIMIT = 16;

/** Ordinary async code that uses no library. */
export async function plainAwaits(count: number): Promise<void> {
  const step = async (value: number): Promise<number> => value + 1;
  for (let done = 0; done < count;) done = await step(done);
}
