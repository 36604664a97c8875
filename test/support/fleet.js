// Callers and real worker processes around one queue.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { cancellable, getRunningLoop, sleep, threadFunction, timeout, uncancellable } from "asyncio-ts";
import { BullMQExecutor } from "asyncio-ts/bullmq";
import { Queue } from "bullmq";
import { loopTest } from "./harness.js";
import { cli, scratchFolder } from "./programs.js";
import { needsRedis, startRedis } from "./redis.js";

export const QUEUE_JOBS = "test/fixtures/jobs/queue.js";
export const queueJob = (name) => threadFunction(new URL("../fixtures/jobs/queue.js", import.meta.url), name);

/** A file to which jobs add words, so that a test can see what they did. */
export function diary() {
  const file = join(scratchFolder(), "diary");
  const words = () => (existsSync(file) ? readFileSync(file, "utf8").split("\n").slice(0, -1) : []);
  return { file, words, has: (word) => eventually(() => words().includes(word)) };
}

export function eventually(condition, seconds = 30) {
  return timeout(seconds, async () => {
    while (!(await condition())) await sleep(0.01);
  });
}

/** Calls `body` with a Redis of its own, and ends all that it started through the fleet. */
export async function withFleet(body, redisOptions) {
  const redis = await startRedis(redisOptions);
  const cleanups = [() => redis.stop()];
  const queue = "jobs";
  const own = (resource) => (cleanups.push(() => resource[Symbol.asyncDispose]()), resource);
  const fleet = {
    redis,
    queue,
    own,
    executor(options) {
      const executor = new BullMQExecutor({ queue, connection: redis.connection, ...options });
      cleanups.push(() => executor.shutdown({ cancelFutures: true }));
      const call = (name, ...args) => getRunningLoop().runInExecutor(executor, queueJob(name), ...args);
      return Object.assign(executor, { call });
    },
    async worker({ url = redis.url, module = QUEUE_JOBS, flags = [] } = {}) {
      const worker = cli(["worker", module, "--queue", queue, "--redis", url, ...flags]);
      worker.kill = (signal = "SIGKILL") => (worker.child.kill(signal), worker.ended);
      cleanups.splice(1, 0, () => worker.kill());
      await cancellable(worker.saw(/^serving/));
      return worker;
    },
    /** Calls `use` with BullMQ's own view of the queue, and its Redis client. */
    async look(use) {
      const view = new Queue(queue, { connection: { ...redis.connection, disconnectTimeout: 100 } });
      try {
        return await use(view, await view.getBackend().client);
      } finally {
        await view.close();
      }
    },
    /** The keys that jobs have in Redis. */
    jobKeys: () => fleet.look(async (_, client) => (await client.keys("*")).filter((key) => /-\d+(:\w+)?$/.test(key))),
  };
  try {
    return await body(fleet);
  } finally {
    await uncancellable(async () => {
      while (cleanups.length > 0) await cleanups.pop()();
    });
  }
}

export function fleetTest(name, body, redisOptions) {
  loopTest(name, (context) => withFleet((fleet) => body(fleet, context), redisOptions), needsRedis);
}

/** For a test with an outage, which on a busy machine can last long enough to be reported. No other report may come. */
export function outageTest(name, body, redisOptions) {
  const test = async (context) => {
    await withFleet((fleet) => body(fleet, context), redisOptions);
    const reports = context.takeReports().map(({ message, exception }) => `${message}: ${exception?.message}`);
    assert.deepEqual(
      reports.filter((report) => !report.startsWith("Redis has been away for 5 s")),
      [],
    );
  };
  loopTest(name, test, needsRedis);
}
