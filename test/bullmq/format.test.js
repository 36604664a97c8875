import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { gather, TimeoutError } from "asyncio-ts";
import { Worker } from "bullmq";
import fc from "fast-check";
import { VALUES } from "../fixtures/bullmq/values.js";
import { depthOf, nested } from "../fixtures/jobs/awkward.js";
import { eventually, fleetTest } from "../support/fleet.js";
import { thrownBy } from "../support/harness.js";

const MIB = 2 ** 20;
/** What a release wrote. Never change it: a new version of the format gets a file of its own. */
const stored = JSON.parse(readFileSync(new URL("../fixtures/bullmq/version-1.json", import.meta.url), "utf8"));

/** A worker of plain BullMQ. */
function answerWith(fleet, reply) {
  const worker = new Worker(fleet.queue, reply, { connection: fleet.redis.connection, drainDelay: 1 });
  fleet.own({ [Symbol.asyncDispose]: () => worker.close() });
}

fleetTest("random values come back as structured cloning would give them", async (fleet) => {
  await fleet.worker({ flags: ["--concurrency", "10"] });
  const { call } = fleet.executor();
  const anything = fc.anything({
    withBigInt: true,
    withBoxedValues: true,
    withDate: true,
    withMap: true,
    withNullPrototype: true,
    withSet: true,
    withSparseArray: true,
    withTypedArray: true,
    stringUnit: "binary",
  });
  const values = fc.sample(anything, { seed: 15, numRuns: 1000 });
  const results = await gather(values.map((value) => call("identity", value)));
  // As text too, since two invalid dates are never equal.
  values.forEach((value, i) => {
    const expected = structuredClone(value);
    assert.equal(fc.stringify(results[i]), fc.stringify(expected));
    if (!fc.stringify(value).includes("new Date(NaN)")) assert.deepEqual(results[i], expected);
  });
});

fleetTest("shared parts, cycles, errors and depth are kept, and bytes bring no neighbours", async (fleet) => {
  await fleet.worker();
  const { call } = fleet.executor();
  const shared = { bytes: Buffer.from("pooled") };
  const error = Object.assign(new TimeoutError("late"), { retry() {} });
  const sent = { one: shared, two: shared, error };
  error.self = error;
  sent.self = sent;
  const back = await call("identity", sent);
  assert.deepEqual([back.one === back.two, back.self === back, back.error.self === back.error], [true, true, true]);
  assert.deepEqual([back.one.bytes, back.one.bytes.buffer.byteLength], [shared.bytes, 6]);
  assert.deepEqual([back.error instanceof TimeoutError, back.error.stack], [true, error.stack]);
  assert.deepEqual([await call("depthOf", nested(100_000)), depthOf(await call("nested", 100_000))], [1e5, 1e5]);

  const { response } = await thrownBy(call("failRichly"));
  assert.deepEqual(
    [response.headers.get("retry").after, response.body, response.at, response.attempts[2].code, response.json],
    [5, Buffer.from("busy"), new Date(0), "E1", "[Function: json]"],
  );
  assert.deepEqual(
    [response.self === response, typeof response.shared, typeof response.pending],
    [true, "string", "string"],
  );
  let [cause, length] = [await thrownBy(call("failWithCauses", 2000)), 0];
  for (; cause.cause !== undefined; cause = cause.cause) length++;
  assert.equal(length, 2000);
});

fleetTest("what would arrive as something else is refused", async (fleet) => {
  const { call } = fleet.executor();
  const shared = new SharedArrayBuffer(4);
  for (const value of [
    Symbol(),
    Promise.resolve(),
    new URL("file:///"),
    new WeakMap(),
    shared,
    new Int32Array(shared),
  ]) {
    await assert.rejects(call("identity", { value }), {
      name: "TypeError",
      message: /argument of identity could not be cloned/,
    });
  }
});

fleetTest("arguments and results over 8 MiB fail alone, and large results stay out of the events", async (fleet) => {
  await fleet.worker();
  const { call } = fleet.executor();
  const over = (what) => ({ name: "RangeError", message: RegExp(`^${what} is over the limit of 8 MiB`) });
  for (const value of [
    "x".repeat(8 * MIB),
    "é".repeat(4 * MIB),
    Buffer.alloc(6 * MIB),
    Buffer.allocUnsafe(600 * MIB),
  ]) {
    await assert.rejects(call("identity", value), over("an argument of identity"));
  }
  await assert.rejects(call("zeros", 6 * MIB), over("the result of zeros"));
  const fitting = "x".repeat(8 * MIB - 100);
  assert.ok((await call("identity", fitting)) === fitting);
  assert.ok((await fleet.look((_, client) => client.memory("USAGE", "bull:jobs:events", "SAMPLES", 0))) < MIB);
});

fleetTest("a worker opens a stored job of version 1, and answers as was stored", async (fleet) => {
  await fleet.worker();
  await fleet.look(async (view) => {
    const { id } = await view.add(stored.job.name, stored.job.data);
    await eventually(async () => (await view.getJobState(id)) === "completed");
    assert.deepEqual((await view.getJob(id)).returnvalue, stored.returned);
  });
});

fleetTest("a caller opens stored outcomes of version 1, and writes its job as was stored", async (fleet) => {
  const seen = [];
  answerWith(fleet, async (job) => {
    seen.push({ name: job.name, data: job.data });
    if (job.name === "logged") await job.log(JSON.stringify(stored.returned));
    return stored[job.name] ?? stored.returned;
  });
  const { call } = fleet.executor();
  assert.deepEqual([await call("identity", VALUES), await call("logged"), seen[0]], [VALUES, VALUES, stored.job]);
  const error = await thrownBy(call("threw"));
  assert.deepEqual(
    [
      error instanceof RangeError,
      error.name,
      error.message,
      error.stack,
      { ...error },
      error.cause instanceof TimeoutError,
    ],
    [true, "QuotaError", "over quota", "QuotaError: over quota\n    at fail (jobs.js:1:1)", { limit: 5 }, true],
  );
  await assert.rejects(call("cancelled"), { name: "CancelledError", message: "why" });
});

fleetTest("a worker fails a job of another version or another program with the reason, and goes on", async (fleet) => {
  await fleet.worker();
  await fleet.look(async (view) => {
    for (const [data, reason] of [
      [{ ...stored.job.data, asyncio: 2 }, /version 2 of the format, and this worker reads version 1: upgrade/],
      [{ to: "someone" }, /did not come from asyncio-ts/],
      [{ asyncio: 1, value: [0], objects: [["Function", "cmV0dXJu"]] }, /could not be read.*has no 'Function'/],
      [{ asyncio: 1, value: [7], objects: [] }, /could not be read.*is not a value/],
      [{ asyncio: 1, value: "ab", objects: [] }, /no list of arguments/],
    ]) {
      const { id } = await view.add("identity", data, { attempts: 3 });
      await eventually(async () => (await view.getJobState(id)) === "failed");
      assert.match((await view.getJob(id)).failedReason, reason);
    }
  });
  assert.equal(await fleet.executor().call("add", 1, 1), 2);
});

fleetTest("a caller fails a job whose result is of another version or another program", async (fleet) => {
  answerWith(fleet, async ({ name }) => (name === "newer" ? { ...stored.returned, asyncio: 2 } : undefined));
  const { call } = fleet.executor();
  await assert.rejects(call("newer"), {
    message: /newer ran, but the result is in version 2 .*upgrade asyncio-ts on the caller/,
  });
  await assert.rejects(call("plain"), { name: "BrokenExecutorError", message: /did not come from asyncio-ts/ });
});
