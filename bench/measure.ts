/** The inside of one contender's process. */
import { createInterface } from "node:readline";

/** A workload gives its one result, or prints many through `rate`. */
export type Workloads = Record<string, (size: number) => Promise<number | void>>;

export function times<T>(count: number, make: (index: number) => T): T[] {
  const items: T[] = [];
  for (let index = 0; index < count; index++) items.push(make(index));
  return items;
}

/** For each number of seconds on standard input, works that long and prints operations a second. */
export async function rate(operations: number, batch: () => PromiseLike<unknown>): Promise<void> {
  console.log("ready");
  for await (const seconds of createInterface(process.stdin)) {
    const began = performance.now();
    let batches = 0;
    do {
      await batch();
      batches++;
    } while (performance.now() - began < Number(seconds) * 1000);
    console.log(String((batches * operations * 1000) / (performance.now() - began)));
  }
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
  const result = await workloads[name!]!(Number(size));
  if (result !== undefined) console.log(String(result));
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
