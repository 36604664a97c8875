// Compiled, never run: a queue's jobs are typed as a pool's are.
import { type Executor, getRunningLoop, threadFunction } from "asyncio-ts";
import { BullMQExecutor, serveJobs } from "asyncio-ts/bullmq";
import { Redis } from "ioredis";

const job = threadFunction<(text: string, at: Date) => Promise<Map<string, number>>>(import.meta.url, "count");

export async function call(): Promise<Map<string, number>> {
  await using executor = new BullMQExecutor({ queue: "jobs", connection: new Redis(), attempts: 2 });
  // @ts-expect-error The second argument is a Date.
  executor.submit(job, "text", 1);
  // @ts-expect-error There is no default connection.
  new BullMQExecutor({ queue: "jobs" });
  return await getRunningLoop().runInExecutor(executor, job, "text", new Date());
}

export async function serve(executor: Executor): Promise<void> {
  await serveJobs([job, threadFunction<() => void>(import.meta.url)], {
    queue: "jobs",
    connection: { host: "redis.test" },
    executor,
    grace: "1min",
  });
}
