import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { CancelledError, gather, sleep, timeout, TimeoutError } from "asyncio-ts";
import { diary, eventually, fleetTest, outageTest, queueJob } from "../support/fleet.js";
import { startRelay } from "../support/redis.js";

fleetTest("a queued job is removed from Redis, and never runs", async (fleet) => {
  const [{ call }, log] = [fleet.executor(), diary()];
  call("note", log.file, "before connecting").cancel();
  const queued = call("note", log.file, "queued");
  await eventually(async () => (await fleet.jobKeys()).length === 1);
  call("note", log.file, "while being added").cancel();
  queued.cancel();
  await eventually(async () => (await fleet.jobKeys()).length === 0);
  await fleet.worker();
  await call("note", log.file, "wanted");
  assert.deepEqual(log.words(), ["wanted"]);
});

fleetTest("any share of a long queue can be cancelled in any order, and the rest keeps its order", async (fleet) => {
  const executors = [fleet.executor(), fleet.executor()];
  const queued = () => fleet.redis.command("LRANGE", "bull:jobs:wait", 0, -1);
  const futures = [];
  for (let round = 0; round < 4; round++) {
    for (let i = 0; i < 600; i++) futures.push(executors[round % 2].submit(queueJob("add"), i, i));
    await eventually(async () => (await queued()).length === futures.length);
  }
  let left = (await queued()).reverse().map((id, i) => ({ id, future: futures[i] }));
  const choices = [
    (i) => i === 0,
    (i) => i === left.length - 1,
    (i) => i === left.length >> 1,
    (i) => i % 1000 === 15 || i % 1000 === 16,
    (i) => i % 3 !== 0,
    (i) => i > 40,
    (i) => i % 2 === 0,
    () => true,
  ];
  for (const chosen of choices) {
    const going = new Set(left.filter((_, i) => chosen(i)));
    for (const { future } of [...going].sort((a, b) => (a.id.at(-1) < b.id.at(-1) ? -1 : 1))) future.cancel();
    left = left.filter((job) => !going.has(job));
    await eventually(async () => (await queued()).length <= left.length);
    const ids = left.map(({ id }) => id);
    assert.deepEqual((await queued()).reverse(), ids);
    assert.deepEqual((await fleet.jobKeys()).sort(), ids.map((id) => `bull:jobs:${id}`).sort());
  }
});

fleetTest("jobs that are cancelled together share their searches of the queue", async (fleet) => {
  const executor = fleet.executor();
  const futures = Array.from({ length: 3000 }, () => executor.submit(queueJob("add"), 1, 1));
  await eventually(async () => (await fleet.redis.command("LLEN", "bull:jobs:wait")) === 3000);
  await fleet.redis.command("CONFIG", "RESETSTAT");
  for (const future of futures) future.cancel();
  await executor.shutdown();
  const stats = await fleet.redis.command("INFO", "commandstats");
  assert.ok(Number(/cmdstat_lrem:calls=(\d+)/.exec(stats)[1]) < 100, stats);
  assert.deepEqual(await fleet.jobKeys(), []);
});

fleetTest("a running job is cancelled on the worker that has it, and no other job is", async (fleet) => {
  await gather([fleet.worker(), fleet.worker()]);
  const [executor, log] = [fleet.executor(), diary()];
  const [first, second] = [1, 2].map((label) => executor.submit(queueJob("untilCancelled"), log.file, label));
  await eventually(() => log.words().length === 2 && first.running() && second.running());
  second.cancel();
  await log.has("cleaned2");
  await executor.call("add", 1, 1);
  assert.deepEqual([log.words().length, first.running()], [3, true]);
  await executor.shutdown({ cancelFutures: true });
  assert.deepEqual([first.cancelled(), log.words().at(-1), await fleet.jobKeys()], [true, "cleaned1", []]);
});

fleetTest("a timeout reaches a job on a worker's thread", async (fleet) => {
  await fleet.worker({ flags: ["--threads", "1"] });
  const [{ call }, log] = [fleet.executor(), diary()];
  const waiting = timeout(60, async (limit) => {
    const running = call("untilCancelled", log.file);
    await log.has("began");
    limit.reschedule(0);
    await running;
  });
  await assert.rejects(waiting, TimeoutError);
  await log.has("cleaned");
});

fleetTest("requests that cross their jobs' starts all arrive", async (fleet) => {
  await fleet.worker({ flags: ["--concurrency", "2"] });
  const [executor, log] = [fleet.executor(), diary()];
  for (let round = 0; round < 200; round++) {
    const job = executor.call("untilCancelled", log.file, round);
    await sleep((round % 8) / 2000);
    job.cancel();
    if (round % 8 === 7) await executor.call("add", 0, 0); // It needs a free place, and lets the worker catch up.
  }
  await executor.shutdown(); // It waits for every job to end.
  const labels = (word) =>
    log
      .words()
      .filter((each) => each.startsWith(word))
      .map((each) => each.slice(word.length));
  assert.deepEqual(labels("cleaned").sort(), labels("began").sort());
  assert.deepEqual([labels("began").length > 0, await fleet.jobKeys()], [true, []]);
});

fleetTest("a request that reaches the worker before its job does keeps the job from starting", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  await fleet.worker({ url: relay.url });
  const [executor, log] = [fleet.executor(), diary()];
  const holding = relay.holdAt("held on its way");
  const job = executor.call("note", log.file, "held on its way");
  const release = await holding;
  const heard = relay.holdAt("cancel\r\n$5\r\njobId");
  job.cancel();
  (await heard)();
  await sleep(0.3);
  release();
  await executor.shutdown();
  assert.deepEqual(log.words(), []);
});

fleetTest("a worker that was disconnected hears of the request when it is back", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  await fleet.worker({ url: relay.url });
  const [{ call }, log] = [fleet.executor(), diary()];
  const job = call("untilCancelled", log.file);
  await log.has("began");
  relay.cut();
  job.cancel();
  await assert.rejects(job, CancelledError);
  await eventually(() => fleet.look((_, client) => client.exists("bull:jobs.cancellations:events")));
  assert.deepEqual(log.words(), ["began"]);
  relay.mend();
  await log.has("cleaned");
});

outageTest("a request that is made while the caller is disconnected is sent when it is back", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  await fleet.worker();
  const [{ call }, log] = [fleet.executor({ connection: relay.connection }), diary()];
  const job = call("untilCancelled", log.file);
  await log.has("began");
  relay.cut();
  job.cancel();
  await sleep(0.2);
  relay.mend();
  await log.has("cleaned");
});

fleetTest("a failure in a cancelled job's cleanup is reported to its caller", async (fleet, { takeReports }) => {
  await fleet.worker();
  const [executor, log] = [fleet.executor(), diary()];
  const job = executor.call("failInCleanup", log.file);
  await log.has("began");
  job.cancel();
  await executor.shutdown();
  assert.deepEqual(
    takeReports().map(({ message, exception }) => [message, exception.message]),
    [["The job failInCleanup failed after it was cancelled", "in cleanup"]],
  );
});

fleetTest("a busy job that shutdown cannot cancel gives its result, as in a pool", async (fleet) => {
  await fleet.worker();
  const [executor, log] = [fleet.executor(), diary()];
  const busy = executor.submit(queueJob("blockUntilReleased"), log.file);
  await log.has("began");
  const closing = executor.shutdown({ cancelFutures: true });
  await eventually(() => fleet.look((_, client) => client.exists("bull:jobs.cancellations:events")));
  writeFileSync(`${log.file}.go`, "");
  await closing;
  assert.equal(busy.result(), "released");
});
