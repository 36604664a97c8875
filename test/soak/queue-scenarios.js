import assert from "node:assert/strict";
import * as aio from "asyncio-ts";
import { needsRedis } from "../support/redis.js";

const { BrokenExecutorError, CancelledError, mapConcurrent, sleep, taskGroup, wrapFuture } = aio;

const CONCURRENCY = 10;

/** Jobs on three workers, while workers are killed, Redis crashes, and a tenth of the jobs are cancelled. */
async function fleetUnderFire(scale, reports) {
  // Loaded here, so that the other scenarios run without BullMQ and the test harness.
  const { diary, eventually, queueJob, withFleet } = await import("../support/fleet.js");
  const total = Math.ceil(20_000 * scale);
  // The round that only loads code would spend its time waiting for locks to expire.
  const kills = scale < 0.1 ? 0 : Math.ceil(10 * scale) + 1;
  const counts = { returned: 0, cancelled: 0, broken: 0 };
  const settlements = new Uint8Array(total);
  const settled = () => counts.returned + counts.cancelled + counts.broken;

  const play = async (fleet) => {
    const startWorker = () => fleet.worker({ flags: ["--concurrency", String(CONCURRENCY)] });
    const workers = await Promise.all([1, 2, 3].map(startWorker));
    // Even jobs may be started again, odd ones may not.
    const executors = [fleet.executor({ attempts: kills + 2 }), fleet.executor()];
    const starts = diary();

    async function runOne(number) {
      const future = executors[number % 2].submit(queueJob("noteAndDouble"), starts.file, number, Math.random() * 0.02);
      future.addDoneCallback(() => settlements[number]++);
      const cancels = Math.random() < 0.1;
      const timer = cancels ? setTimeout(() => future.cancel(), Math.random() * 60) : undefined;
      try {
        assert.equal(await wrapFuture(future), number * 2);
        counts.returned++;
      } catch (error) {
        if (error instanceof CancelledError && cancels) counts.cancelled++;
        else if (error instanceof BrokenExecutorError && number % 2 === 1) counts.broken++;
        else throw error;
      }
      clearTimeout(timer);
    }

    async function makeTrouble() {
      for (let kill = 1; kill <= kills; kill++) {
        await eventually(() => settled() >= (total * kill) / (kills + 2), 60);
        await workers[kill % 3].kill();
        workers[kill % 3] = await startWorker();
        if (kill !== Math.ceil(kills / 2)) continue;
        await fleet.redis.stop();
        await sleep(0.5);
        await fleet.redis.start();
      }
    }

    await taskGroup(async (group) => {
      group.createTask(makeTrouble);
      await mapConcurrent(settlements.keys(), runOne, { limit: 150 });
    });
    await aio.gather(executors.map((executor) => executor.shutdown()));
    const onlyOnce = starts.words().filter((word) => word % 2 === 1);
    assert.equal(new Set(onlyOnce).size, onlyOnce.length, "a job with one attempt was started twice");
    assert.deepEqual(await fleet.jobKeys(), []);
  };
  await withFleet(play, { durable: true });

  assert.deepEqual([settled(), settlements.every((times) => times === 1), reports], [total, true, []]);
  assert.ok(counts.broken <= kills * CONCURRENCY, `${counts.broken} jobs were lost to ${kills} kills`);
  const outcomes = Object.entries(counts).map(([outcome, count]) => `${count} ${outcome}`);
  return `${total} jobs settled once through ${kills} kills and a crash of Redis: ${outcomes.join(", ")}`;
}

export const scenarios = { "queue-under-fire": { play: fleetUnderFire, usesNoDriver: true, ...needsRedis } };
