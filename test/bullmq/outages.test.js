import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { inspect } from "node:util";
import { gather, sleep, startServer } from "asyncio-ts";
import { serveJobs } from "asyncio-ts/bullmq";
import { Redis } from "ioredis";
import { diary, eventually, fleetTest, outageTest, queueJob } from "../support/fleet.js";
import { thrownBy } from "../support/harness.js";
import { LOOPBACK } from "../support/net.js";
import { startRelay } from "../support/redis.js";

const release = (log) => writeFileSync(`${log.file}.go`, "");
const serving = (connection) => serveJobs([queueJob("add")], { queue: "jobs", connection });

fleetTest("with Redis down at the start, jobs and workers fail at once; a later job tries again", async (fleet) => {
  await fleet.redis.stop();
  const { call } = fleet.executor();
  const work = [call("add", 1, 1), call("add", 2, 2), serving(fleet.redis.connection)];
  for (const error of await gather(work, { returnExceptions: true })) {
    assert.match(
      error.message,
      /^cannot reach the queue 'jobs' of Redis at \/.*redis.sock: .*check that Redis is running/,
    );
    assert.equal(error.code, "ECONNREFUSED");
  }
  await fleet.redis.start();
  await fleet.worker();
  assert.equal(await call("add", 1, 2), 3);
});

fleetTest("a server that says nothing is given 5 s", async (fleet) => {
  const server = fleet.own(
    await startServer((reader, writer) => reader.read().finally(() => writer.close()), LOOPBACK),
  );
  const connection = { host: "127.0.0.1", port: server.addresses[0].port };
  const work = [fleet.executor({ connection }).call("add", 1, 1), serving(connection)];
  for (const error of await gather(work, { returnExceptions: true })) assert.match(error.message, /no answer in 5 s/);
});

fleetTest(
  "a wrong password is an error that does not hold it",
  async (fleet) => {
    const connection = { path: fleet.redis.url, password: "hunter2" };
    for (const error of [
      await thrownBy(fleet.executor({ connection }).call("add")),
      await thrownBy(serving(connection)),
    ]) {
      assert.match(error.message, /cannot reach .*WRONGPASS/);
      assert.doesNotMatch(inspect(error, { depth: 9, showHidden: true }), /hunter2/);
    }
  },
  { flags: ["--requirepass", "right"] },
);

outageTest("results that came while the caller was away are read, even when their events are gone", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  const { call } = fleet.executor({ connection: relay.connection });
  const numbers = [...Array(500).keys()];
  const jobs = [...numbers.map((n) => call("add", n, 0)), call("zeros", 100_000), call("fail", "thrown")];
  const counted = (state) =>
    eventually(() => fleet.look(async (view) => (await view.getJobCountByTypes(state)) === 502));
  await counted("waiting");
  relay.cut();
  await fleet.worker();
  await counted("completed");
  await fleet.look((view) => view.trimEvents(0));
  relay.mend();
  assert.deepEqual(await gather(jobs, { returnExceptions: true }), [...numbers, Buffer.alloc(100_000), "thrown"]);
});

fleetTest("a result whose event was trimmed is found with no disconnection", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  await fleet.worker();
  const [{ call }, log] = [fleet.executor({ connection: relay.connection }), diary()];
  const holding = relay.holdAt("active\r\n$5\r\njobId"); // The caller's reader of events hears nothing after this.
  const job = call("untilReleased", log.file, "found");
  await holding;
  release(log);
  assert.equal(await job, "found");
});

outageTest(
  "a crash and restart with persistence loses no job: running, queued, or submitted meanwhile",
  async (fleet) => {
    await fleet.worker({ flags: ["--concurrency", "2"] });
    const [{ call }, endsDuring, endsAfter] = [fleet.executor(), diary(), diary()];
    const jobs = [
      call("untilReleased", endsDuring.file, 1),
      call("untilReleased", endsAfter.file, 2),
      call("add", 1, 2),
    ];
    await gather([endsDuring.has("began"), endsAfter.has("began")]);
    await fleet.redis.stop();
    jobs.push(call("add", 2, 2));
    release(endsDuring);
    await endsDuring.has("ended");
    await sleep(1.5);
    await fleet.redis.start();
    await jobs[3];
    release(endsAfter);
    assert.deepEqual(await gather(jobs), [1, 2, 3, 4]);
    assert.deepEqual([...endsDuring.words(), ...endsAfter.words()], ["began", "ended", "began", "ended"]);
  },
  { durable: true },
);

fleetTest("a job that was on its way to a worker when the connection broke uses up no attempt", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  await fleet.worker({ url: relay.url, flags: ["--concurrency", "2"] });
  const [{ call }, running, log] = [fleet.executor(), diary(), diary()];
  const neighbour = call("untilReleased", running.file);
  await running.has("began");
  const holding = relay.holdAt("on its way");
  const job = call("note", log.file, "on its way");
  await holding;
  relay.cut();
  relay.mend();
  await job;
  release(running);
  await neighbour;
  assert.deepEqual([log.words(), running.words()], [["on its way"], ["began", "ended"]]);
});

outageTest("a restart without persistence fails the jobs that were lost, and the next one works", async (fleet) => {
  const { call } = fleet.executor();
  const job = call("add", 1, 1);
  await eventually(async () => (await fleet.jobKeys()).length === 1);
  await sleep(0.1);
  await fleet.redis.stop();
  await fleet.redis.start();
  await assert.rejects(job, { name: "BrokenExecutorError", message: /add did not finish: it is no longer in Redis/ });
  await fleet.worker();
  assert.equal(await call("add", 2, 2), 4);
});

outageTest("a worker whose jobs Redis has lost says so once", async (fleet) => {
  const [worker, { call }] = [await fleet.worker({ flags: ["--concurrency", "20"] }), fleet.executor()];
  const [ending, endless] = [diary(), diary()];
  const jobs = [...Array(10).keys()].flatMap(() => [
    call("untilReleased", ending.file),
    call("untilCancelled", endless.file),
  ]);
  await eventually(() => ending.words().length === 10 && endless.words().length === 10);
  await fleet.redis.stop();
  release(ending);
  await fleet.redis.start();
  for (const error of await gather(jobs, { returnExceptions: true })) assert.equal(error.name, "BrokenExecutorError");
  await eventually(() => endless.words().length === 20);
  assert.equal(await call("add", 2, 2), 4);
  const { stderr } = await worker.kill("SIGTERM");
  assert.equal(stderr.match(/Redis no longer counts some jobs as this worker's/g)?.length, 1, stderr);
  assert.equal(stderr.match(/trouble with/g).length, 1, stderr);
});

fleetTest("with Redis gone for good, a caller and a worker still stop, and say so", async (fleet, { takeReports }) => {
  const [worker, executor, log] = [await fleet.worker(), fleet.executor(), diary()];
  const futures = [1, 2].map(() => executor.submit(queueJob("untilReleased"), log.file));
  await log.has("began");
  await fleet.redis.stop();
  release(log);
  const [{ signal, stderr }] = await gather([worker.kill("SIGTERM"), executor.shutdown({ cancelFutures: true })]);
  assert.deepEqual([signal, ...futures.map((future) => future.cancelled())], ["SIGTERM", true, true]);
  assert.match(stderr, /Redis did not answer as this worker stopped/);
  assert.match(takeReports().at(-1).message, /did not answer at shutdown, so 2 cancelled jobs may still run/);
});

outageTest("an executor that is shut down as an outage ends leaves no connection", async (fleet) => {
  const relay = fleet.own(await startRelay(fleet.redis));
  const [worker, executor] = [await fleet.worker(), fleet.executor({ connection: relay.connection })];
  await executor.call("add", 1, 1);
  await eventually(async () => (await fleet.jobKeys()).length === 0);
  await worker.kill();
  relay.cut();
  await sleep(3.5); // BullMQ gives its read up after 3 s.
  relay.mend();
  await executor.shutdown();
  await sleep(0.3);
  await eventually(() => fleet.look(async (_, client) => (await client.clientList()).trim().split("\n").length === 1));
});

fleetTest("a job that Redis refuses fails with the reason", async (fleet) => {
  await fleet.worker();
  const { call } = fleet.executor();
  await call("add", 1, 1);
  await eventually(async () => (await fleet.jobKeys()).length === 0);
  await fleet.look(async (_, client) => {
    await client.config("SET", "maxmemory", "1");
    await assert.rejects(call("add", 1, 1), { message: /^cannot add the job add to the queue 'jobs'.*OOM/ });
    await client.config("SET", "maxmemory", "0");
  });
});

fleetTest("a client of the user's is left open, and its end fails what waits on it", async (fleet) => {
  const connection = new Redis(fleet.redis.url, { maxRetriesPerRequest: null });
  const worker = await fleet.worker();
  const first = fleet.executor({ connection });
  assert.equal(await first.call("add", 1, 1), 2);
  await first.shutdown();
  assert.equal(await connection.ping(), "PONG");

  const log = diary();
  const job = fleet.executor({ connection }).call("untilReleased", log.file);
  await log.has("began");
  const ends = gather([job, serving(connection)], { returnExceptions: true });
  await eventually(() => fleet.look(async (view) => (await view.getWorkersCount()) === 2));
  await sleep(0.3);
  connection.disconnect();
  for (const error of await ends) assert.match(error.message, /^cannot (reach|go on with) the queue 'jobs'/);
  await worker.kill();
});
