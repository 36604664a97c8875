import { AsyncLocalStorage } from "node:async_hooks";
import { rate, report, times } from "../measure.ts";
import type { compute } from "../threads/jobs.ts";

type Submit = (name: string, value: number) => PromiseLike<number>;

const [side, path] = process.argv.slice(4);
const connection = { path };

async function ours(): Promise<Submit> {
  const { getEventLoop, threadFunction } = await import("asyncio-ts");
  const { BullMQExecutor } = await import("asyncio-ts/bullmq");
  const executor = new BullMQExecutor({ queue: "bench", connection });
  const module = new URL("../threads/jobs.js", import.meta.url);
  const jobs = new Map(["increment", "compute"].map((name) => [name, threadFunction<typeof compute>(module, name)]));
  return (name, value) => getEventLoop().runInExecutor(executor, jobs.get(name)!, value);
}

/** It leaves its finished jobs in Redis, which favours it: with removeOnComplete, waitUntilFinished can miss them. */
async function plain(): Promise<Submit> {
  const { Queue, QueueEvents } = await import("bullmq");
  const queue = new Queue<number, number>("bench", { connection }).setMaxListeners(0);
  const events = new QueueEvents("bench", { connection, lastEventId: "0-0" });
  await events.waitUntilReady();
  return async (name, value) => (await queue.add(name, value)).waitUntilFinished(events);
}

if (side === "hooked") new AsyncLocalStorage().enterWith(0);
const submit = await (side === "ours" ? ours() : plain());

async function oneByOne(count: number): Promise<void> {
  for (let done = 0; done < count;) done = await submit("increment", done);
}

await report({
  roundTrip: (n) => rate(n, () => oneByOne(n)),
  throughput: (n) => rate(n, () => Promise.all(times(n, (i) => submit("increment", i)))),
  cpu: (n) => rate(n, () => Promise.all(times(n, () => submit("compute", 8_000_000)))),
});
