// A Redis that answers, but refuses to serve for a while.
import assert from "node:assert/strict";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { createTask, gather, sleep, wait } from "asyncio-ts";
import { serveJobs } from "asyncio-ts/bullmq";
import { Cluster, Redis } from "ioredis";
import { diary, eventually, fleetTest, outageTest, queueJob } from "../support/fleet.js";
import { startCluster, startRedis, startRelay } from "../support/redis.js";

const release = (log) => writeFileSync(`${log.file}.go`, "");
const JOBS = ["note", "untilCancelled", "untilReleased"].map(queueJob);
const LARGE = "x".repeat(20_000); // Such a result goes through the job's log.

/** Makes `redis` the replica of a primary that never answers, so that it keeps its data. */
async function demote(fleet, redis = fleet.redis) {
  const silent = createServer((socket) => socket.destroy()).listen(0, "127.0.0.1");
  await once(silent, "listening");
  fleet.own({ [Symbol.asyncDispose]: () => once(silent.close(), "close") });
  await redis.command("REPLICAOF", "127.0.0.1", silent.address().port);
}

const promote = (fleet) => fleet.redis.command("REPLICAOF", "NO", "ONE");

/** Waits until Redis has refused this many more commands. */
async function refusals(redis, count) {
  const counter = /errorstat_(?:READONLY|NOREPLICAS):count=(\d+)/;
  const soFar = async () => Number(counter.exec(await redis.command("INFO", "errorstats"))?.[1] ?? 0);
  const before = await soFar();
  await eventually(async () => (await soFar()) >= before + count);
}

/** Has a job at each stage of its life when `begin` is called, and checks that each runs once, or is cancelled. */
async function surviveOutage(fleet, options, begin, end) {
  const worker = createTask(serveJobs(JOBS, { queue: fleet.queue, concurrency: 4, ...options }));
  const executor = fleet.executor(options);
  const { call } = executor;
  const [endsDuring, endsLarge, endsAfter, cancelled, notes] = [diary(), diary(), diary(), diary(), diary()];
  const running = [
    call("untilReleased", endsDuring.file, "during"),
    call("untilReleased", endsLarge.file, LARGE),
    call("untilReleased", endsAfter.file, "after"),
  ];
  const unwanted = [call("untilCancelled", cancelled.file), call("note", notes.file, "cancelled in the queue")];
  const queued = [call("note", notes.file, "queued")];
  await gather([endsDuring, endsLarge, endsAfter, cancelled].map((log) => log.has("began")));

  await begin();
  for (const job of unwanted) job.cancel();
  for (let i = 0; i < 20; i++) queued.push(call("note", notes.file, i));
  release(endsDuring);
  release(endsLarge);
  await gather([endsDuring.has("ended"), endsLarge.has("ended")]);
  await end();

  await gather([...queued, cancelled.has("cleaned")]);
  release(endsAfter);
  assert.deepEqual(await gather(running), ["during", LARGE, "after"]);
  for (const log of [endsDuring, endsLarge, endsAfter]) assert.deepEqual(log.words(), ["began", "ended"]);
  // The job that was cancelled in the queue may have been taken before Redis heard of that.
  const ran = notes.words().filter((word) => word !== "cancelled in the queue");
  assert.deepEqual(ran.sort(), ["queued", ...Array(20).keys()].map(String).sort());
  await executor.shutdown();
  assert.ok(!worker.done());
  worker.cancel();
  await wait([worker]);
}

outageTest("jobs wait for a primary that is read-only for a while", (fleet) =>
  surviveOutage(
    fleet,
    { connection: fleet.redis.connection },
    () => demote(fleet),
    () => refusals(fleet.redis, 10).then(() => promote(fleet)),
  ),
);

outageTest("so they do on a client of the user's, which stays connected", async (fleet) => {
  const connection = new Redis(fleet.redis.url, { maxRetriesPerRequest: null });
  fleet.own({ [Symbol.asyncDispose]: () => connection.quit() });
  const id = await connection.client("ID");
  await surviveOutage(
    fleet,
    { connection },
    () => demote(fleet),
    () => refusals(fleet.redis, 10).then(() => promote(fleet)),
  );
  assert.equal(await connection.client("ID"), id);
});

outageTest("jobs wait for a primary that has too few replicas", (fleet) => {
  const require = (count) => fleet.redis.command("CONFIG", "SET", "min-replicas-to-write", count);
  const end = () => refusals(fleet.redis, 10).then(() => require(0));
  return surviveOutage(fleet, { connection: fleet.redis.connection }, () => require(1), end);
});

outageTest("jobs wait for the restart of a cluster's node", async (fleet) => {
  const queue = "{jobs}";
  const { owner, seeds } = fleet.own(await startCluster(queue));
  // With few redirections, the client gives up on a command long before the node is back.
  const connection = new Cluster(seeds, { maxRedirections: 3, redisOptions: { disconnectTimeout: 100 } });
  fleet.own({ [Symbol.asyncDispose]: () => connection.disconnect() });
  await surviveOutage(
    fleet,
    { queue, connection },
    () => owner.stop(),
    () => sleep(0.5).then(() => owner.start()),
  );
  assert.equal(connection.listenerCount("-node"), 0);
});

outageTest("when the old primary stays a replica, new connections find the new one at its address", async (fleet) => {
  const [relay, next] = [fleet.own(await startRelay(fleet.redis)), fleet.own(await startRedis())];
  await fleet.worker({ url: relay.url });
  const [executor, log] = [fleet.executor({ connection: relay.connection }), diary()];
  assert.equal(await executor.call("add", 1, 1), 2);
  relay.leadTo(next);
  await demote(fleet);
  const job = executor.call("untilCancelled", log.file);
  await log.has("began");
  job.cancel();
  await log.has("cleaned");
  await executor.shutdown();
});

outageTest("jobs that were submitted during a failover keep their order, and cost Redis little", async (fleet) => {
  const [{ call }, log] = [fleet.executor(), diary()];
  const jobs = [call("note", log.file, 0)];
  await eventually(async () => (await fleet.jobKeys()).length === 1);
  await demote(fleet);
  jobs.push(call("note", log.file, 1));
  await refusals(fleet.redis, 3);
  await fleet.redis.command("CONFIG", "RESETSTAT");
  for (let i = 2; i < 500; i++) jobs.push(call("note", log.file, i));
  await refusals(fleet.redis, 2);
  assert.match(await fleet.redis.command("INFO", "errorstats"), /errorstat_READONLY:count=\d\d?\s/);
  await promote(fleet);
  await fleet.worker();
  await gather(jobs);
  assert.deepEqual(log.words(), [...jobs.keys()].map(String));
});

outageTest("a worker that is stopped during a short failover still stores its outcome", async (fleet) => {
  const [worker, { call }, log] = [await fleet.worker(), fleet.executor(), diary()];
  const job = call("untilReleased", log.file, "kept");
  await log.has("began");
  await demote(fleet);
  const stopped = worker.kill("SIGTERM");
  release(log);
  await log.has("ended");
  await refusals(fleet.redis, 2);
  await promote(fleet);
  assert.equal(await job, "kept");
  await stopped;
});

fleetTest(
  "a Redis that stays read-only is reported once, fails a first job, and holds up no shutdown",
  async (fleet, { takeReports }) => {
    const executor = fleet.executor();
    executor.submit(queueJob("add"), 1, 1);
    await eventually(async () => (await fleet.jobKeys()).length === 1);
    await demote(fleet);
    const waiting = executor.submit(queueJob("add"), 2, 2);
    await assert.rejects(fleet.executor().call("add", 3, 3), { message: /^cannot reach the queue 'jobs'.*READONLY/ });
    const reports = [];
    await eventually(() => reports.push(...takeReports()) > 0);
    assert.ok(!waiting.done());
    await executor.shutdown({ cancelFutures: true });
    const [away, closing, ...more] = [...reports, ...takeReports()];
    assert.match(`${away.message} ${away.exception.message}`, /^Redis has been away for 5 s.*READONLY/);
    assert.match(closing.message, /did not answer at shutdown, so 2 cancelled jobs/);
    assert.deepEqual([more, waiting.cancelled()], [[], true]);
  },
);
