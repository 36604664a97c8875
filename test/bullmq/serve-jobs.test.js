import assert from "node:assert/strict";
import { existsSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as aio from "asyncio-ts";
import { BullMQExecutor, serveJobs } from "asyncio-ts/bullmq";
import { Redis } from "ioredis";
import { diary, eventually, fleetTest, queueJob } from "../support/fleet.js";
import { loopTest } from "../support/harness.js";
import { job } from "../support/jobs.js";
import { scratchFolder, script } from "../support/programs.js";

const { CancelledError, createTask, gather, threadFunction, wrapFuture } = aio;
const NOWHERE = { queue: "jobs", connection: { path: join(scratchFolder(), "none.sock") } };

const release = (log) => writeFileSync(`${log.file}.go`, "");
const optionsOf = ({ queue, redis }) => ({ queue, connection: redis.connection });
const serve = (fleet, names, options) =>
  createTask(serveJobs(names.map(queueJob), { ...optionsOf(fleet), ...options }));
const stop = (task) => (task.cancel(), assert.rejects(task, CancelledError));

loopTest("wrong jobs and options are refused before anything connects", async () => {
  const refused = (jobs, options, message) => assert.rejects(serveJobs(jobs, { ...NOWHERE, ...options }), { message });
  await refused([job("add"), queueJob("add")], {}, /two jobs are named 'add', of .*jobs\.js and .*queue\.js/);
  await refused([job("missing")], {}, /no export 'missing'/);
  await refused([() => 1], {}, /pass threadFunction/);
  await refused(job("add"), {}, /takes one list/);
  await refused([], {}, /at least one job/);
  await refused([job("add")], { concurrency: 0 }, /concurrency must be a whole number/);
  await refused([job("add")], { executor: {} }, /an Executor has submit/);
  await refused([job("add")], { grace: "soon" }, /not a duration/);
  await refused([job("add")], { keepResults: 0 }, /1 s or more/);
  assert.throws(() => new BullMQExecutor({ ...NOWHERE, attempts: 0 }), /attempts must be a whole number/);
  const impatient = new Redis({ ...NOWHERE.connection, lazyConnect: true });
  for (const [options, message] of [
    [{ queue: undefined }, /needs the name of a queue/],
    [{ queue: "a:b" }, /colon/],
    [{ connection: undefined }, /needs a connection, as in/],
    [{ connection: "redis://:secret@127.0.0.1:1" }, /^[^@]*needs a connection, as in[^@]*$/],
    [{ connection: { ...NOWHERE.connection, keyPrefix: "app" } }, /keyPrefix/],
    [{ connection: impatient }, /maxRetriesPerRequest: null/],
  ]) {
    assert.throws(() => new BullMQExecutor({ ...NOWHERE, ...options }), { message });
    await refused([job("add")], options, message);
  }
  // ioredis would take each for localhost.
  for (const url of [undefined, "", "6379", "redis://", "unix:///run/redis.sock"]) {
    assert.throws(
      () => new BullMQExecutor({ queue: "jobs", connection: { url } }),
      /the URL of Redis is (missing|not valid)/,
    );
  }
});

fleetTest("a worker runs only its own jobs, and imports nothing that a caller names", async (fleet) => {
  const worker = serve(fleet, ["add", "taskName"]);
  const [executor, folder] = [fleet.executor(), scratchFolder()];
  const [module, mark] = [join(folder, "other.mjs"), join(folder, "imported")];
  writeFileSync(
    module,
    `(await import("node:fs")).writeFileSync(${JSON.stringify(mark)}, ""); export const add = () => 0;`,
  );
  assert.equal(await wrapFuture(executor.submit(threadFunction(module, "add"), 1, 2)), 3);
  for (const name of ["identity", "constructor", "__proto__"]) {
    await assert.rejects(executor.call(name), {
      message: RegExp(`^the worker has no job '${name}'; it has add, taskName`),
    });
  }
  assert.deepEqual([await executor.call("taskName"), existsSync(mark)], ["taskName", false]);
  await stop(worker);
});

fleetTest("it runs `concurrency` jobs at once, and no more", async (fleet) => {
  const worker = serve(fleet, ["untilReleased"], { concurrency: 3 });
  const [{ call }, log] = [fleet.executor(), diary()];
  const jobs = gather([1, 2, 3, 4, 5].map((n) => call("untilReleased", log.file, n)));
  await eventually(() => log.words().length >= 3);
  await aio.sleep(0.2);
  assert.equal(log.words().length, 3);
  release(log);
  assert.deepEqual(await jobs, [1, 2, 3, 4, 5]);
  await stop(worker);
});

fleetTest("with a pool, it runs as many jobs as that has workers, off its own thread", async (fleet) => {
  const executor = fleet.own(new aio.ThreadPoolExecutor({ maxWorkers: 2 }));
  const worker = serve(fleet, ["blockUntilReleased", "fail"], { executor });
  const [{ call }, log] = [fleet.executor(), diary()];
  const jobs = gather([1, 2].map(() => call("blockUntilReleased", log.file)));
  await eventually(() => log.words().length === 2);
  release(log);
  assert.deepEqual(await jobs, ["released", "released"]);
  await assert.rejects(call("fail"), { name: "QuotaError", limit: { bytes: 5 }, stack: /at fail .*jobs\.js/ });
  await stop(worker);
});

fleetTest("when cancelled it takes no more, and lets a running job finish", async (fleet) => {
  const worker = serve(fleet, ["untilReleased", "whereAmI"], { concurrency: 2, grace: "1min" });
  const [{ call }, log] = [fleet.executor(), diary()];
  const running = call("untilReleased", log.file, "finished");
  await log.has("began");
  const stopped = stop(worker);
  await aio.sleep(0);
  const late = call("whereAmI");
  await aio.sleep(0.3);
  release(log);
  await stopped;
  assert.deepEqual([await running, late.done()], ["finished", false]);
  const next = await fleet.worker();
  assert.equal(await late, `${next.child.pid}/0`);
});

fleetTest("a job that outlasts the grace is cancelled, and fails or goes to another worker", async (fleet) => {
  const worker = serve(fleet, ["untilCancelled", "untilReleased"], { concurrency: 2, grace: "50ms" });
  const [lost, retried] = [diary(), diary()];
  const once = fleet.executor().call("untilCancelled", lost.file);
  const twice = fleet.executor({ attempts: 2 }).call("untilReleased", retried.file);
  await gather([lost.has("began"), retried.has("began")]);
  await stop(worker);
  assert.deepEqual(lost.words(), ["began", "cleaned"]);
  await assert.rejects(once, { name: "BrokenExecutorError", message: /worker was stopped.*grace/ });
  release(retried);
  const next = await fleet.worker();
  assert.equal(await twice, next.child.pid);
});

fleetTest("jobs get their grace when run() ends around a worker", async (fleet) => {
  const [{ call }, log] = [fleet.executor(), diary()];
  const running = call("untilReleased", log.file, "finished");
  const program = script(`import { serveJobs } from "asyncio-ts/bullmq";
    await aio.run(async () => {
      aio.createTask(serveJobs([${JSON.stringify(queueJob("untilReleased"))}], ${JSON.stringify(optionsOf(fleet))}));
      while (!fs.existsSync(${JSON.stringify(log.file)})) await aio.sleep(0.01);
      setTimeout(() => fs.writeFileSync(${JSON.stringify(`${log.file}.go`)}, ""), 200);
    });`);
  const { code, stderr } = await program.ended;
  assert.deepEqual([await running, code, stderr], ["finished", 0, ""]);
});

fleetTest("finished jobs are removed by their caller, and by a worker if the caller died", async (fleet) => {
  const executor = fleet.executor();
  const first = await fleet.worker();
  await gather([executor.call("add", 1, 1), executor.call("zeros", 100_000), executor.call("fail")], {
    returnExceptions: true,
  });
  await executor.shutdown();
  assert.deepEqual(await fleet.jobKeys(), []);

  await first.kill();
  const caller = script(`import { BullMQExecutor } from "asyncio-ts/bullmq";
    const executor = new BullMQExecutor(${JSON.stringify(optionsOf(fleet))});
    for (const size of [1, 100_000]) executor.submit(${JSON.stringify(queueJob("zeros"))}, size);`);
  await eventually(async () => (await fleet.jobKeys()).length === 2);
  caller.child.kill("SIGKILL");
  await caller.ended;
  await fleet.look((view) => view.add("add", { foreign: true }, { jobId: "failing-1" }));
  await fleet.worker({ flags: ["--keep-results", "1s"] });
  await eventually(async () => (await fleet.jobKeys()).length === 0);
});

fleetTest("a job keeps the process alive, and an idle executor does not", async (fleet) => {
  await fleet.worker();
  const start = `import { BullMQExecutor } from "asyncio-ts/bullmq";
    const executor = new BullMQExecutor(${JSON.stringify(optionsOf(fleet))});
    const double = (...args) => aio.wrapFuture(executor.submit(${JSON.stringify(queueJob("doubleSlowly"))}, ...args));`;
  const programs = [
    `await double(1); await aio.sleep(2.5); console.log(await double(2));`,
    `console.log(await aio.run(() => double(2, 2.5)));`,
  ];
  for (const { code, stdout, stderr } of await Promise.all(programs.map((code) => script(start + code).ended))) {
    assert.deepEqual([code, stdout, stderr], [0, "4\n", ""]);
  }
});

fleetTest("as the default executor it takes toThread's jobs, and run() cancels those that are left", async (fleet) => {
  await fleet.worker();
  const log = diary();
  const program = script(`import { BullMQExecutor } from "asyncio-ts/bullmq";
    await aio.run(async () => {
      aio.getRunningLoop().setDefaultExecutor(new BullMQExecutor(${JSON.stringify(optionsOf(fleet))}));
      aio.createTask(aio.toThread(${JSON.stringify(queueJob("untilCancelled"))}, ${JSON.stringify(log.file)}));
      while (!fs.existsSync(${JSON.stringify(log.file)})) await aio.sleep(0.01);
      aio.getRunningLoop().slowCallbackDuration = Infinity;
      aio.getRunningLoop().setDebug(true);
    });`);
  const { code, stderr } = await program.ended;
  assert.deepEqual([code, stderr, log.words(), await fleet.jobKeys()], [0, "", ["began", "cleaned"], []]);
});
