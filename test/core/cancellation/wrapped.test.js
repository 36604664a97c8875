import assert from "node:assert/strict";
import { test } from "node:test";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { cancelAfter } from "../../support/cancellation.js";
import { loopTest, simTest, thrownBy } from "../../support/harness.js";
import { script } from "../../support/programs.js";

const { CancelledError, createTask, currentSignal, isCancellation, sleep, taskGroup, timeout, TimeoutError } = aio;

const wrap = (cause) => new Error("a query failed", { cause });

for (const [name, shape] of Object.entries({
  "a cause": wrap,
  "a cause of a cause": (error) => wrap(wrap(error)),
  "an aggregate": (error) => new AggregateError([error, wrap(error)]),
  "an aggregate as a cause": (error) => wrap(new AggregateError([new AggregateError([error])])),
})) {
  simTest(`${name} is the cancellation, in timeouts, tasks, groups and maps`, async () => {
    const work = () => sleep(60).catch((error) => Promise.reject(shape(error)));
    const nested = [work, () => taskGroup((group) => void group.createTask(work)), () => taskGroup(work)];
    for (const body of [...nested, () => aio.mapConcurrent([1, 2], work, { limit: 2 })]) {
      await assert.rejects(timeout(1, body), TimeoutError);
      assert.deepEqual(await cancelAfter(1, body), ["cancelled", 1]);
    }
    const bug = new Error("a bug");
    const failing = () => sleep(1).then(() => Promise.reject(bug));
    const group = taskGroup((tasks) => [work, failing].forEach((each) => tasks.createTask(each)));
    assert.deepEqual((await thrownBy(group)).errors, [bug]);
    assert.equal(await thrownBy(aio.mapConcurrent([work, failing], (each) => each(), { limit: 2 })), bug);
  });
}

simTest("another scope's cancellation is no less so for being wrapped", async () => {
  let shared;
  const first = createTask(() => (shared = sleep(60).catch((error) => Promise.reject(wrap(error)))));
  const second = createTask(async () => await shared);
  await sleep(1);
  first.cancel();
  await assert.rejects(second, { name: "RuntimeError", message: /detached\(\)/ });
});

simTest("a task that has refused its cancellation may fail with it as the cause", async () => {
  const refuse = (error) => (aio.currentTask().uncancel(), Promise.reject(wrap(error)));
  assert.equal((await cancelAfter(1, () => sleep(60).catch(refuse)))[0].message, "a query failed");
});

test("what is not a cancellation, and odd errors", () => {
  const cancelled = new CancelledError();
  const [circle, aggregate] = [wrap(wrap()), new AggregateError([])];
  circle.cause.cause = circle;
  aggregate.errors = [aggregate, aggregate];
  const endless = () => Object.defineProperty({}, "cause", { get: endless });
  const others = [
    new AggregateError([]),
    new AggregateError([cancelled, new Error("a bug")]),
    wrap(new TimeoutError("late", { cause: cancelled })),
    Object.defineProperty(new Error(), "cause", { get: assert.fail }),
    new Proxy({}, { get: assert.fail }),
    circle,
    aggregate,
    endless(),
  ];
  assert.deepEqual(others.map(isCancellation), Array(others.length).fill(false));

  let [deep, shared] = [cancelled, cancelled];
  for (let depth = 0; depth < 100_000; depth++) deep = { cause: deep };
  for (let depth = 0; depth < 60; depth++) shared = new AggregateError([shared, shared]);
  assert.deepEqual([deep, shared].map(isCancellation), [true, true]);
});

for (const [name, reason] of Object.entries({ "a reason": new Error("the disk is full"), none: undefined })) {
  loopTest(`an abort of the program's own signal, with ${name}, is an error that is kept`, async () => {
    const earlierCalls = [
      async () => (await nodeSleep(1, 0, { signal: currentSignal() }), await sleep(60)),
      () => (currentSignal().addEventListener("abort", () => {}), sleep(60)),
      () => nodeSleep(60_000, 0, { signal: currentSignal() }),
    ];
    for (const call of earlierCalls) {
      const upload = async () => {
        await nodeSleep(2);
        const error = await thrownBy(nodeSleep(60_000, 0, { signal: AbortSignal.abort(reason) }));
        throw Object.assign(error, { taken: isCancellation(error) });
      };
      const [error] = await cancelAfter(0.03, () => call().finally(upload));
      assert.deepEqual([error.name, error.taken], ["AbortError", false], String(call));
    }
  });
}

test("a wrapped cancellation that nobody awaits, or an error event with one, does not end the process", async () => {
  const { code, stdout, stderr } = await script(`const { PassThrough, addAbortSignal } = await import("node:stream");
    await aio.timeout("5ms", async () => {
      void aio.sleep(60).catch((cause) => { throw new Error("wrapped", { cause }); });
      void aio.sleep(60).catch((error) => new PassThrough().destroy(error));
      addAbortSignal(aio.currentSignal(), new PassThrough());
      await aio.sleep(60);
    }).catch(() => {});
    await aio.sleep("5ms");
    console.log("alive");
    new PassThrough().destroy(new Error("a real" + " bug"));`).ended;
  assert.deepEqual([code, stdout, stderr.includes("a real bug")], [1, "alive\n", true]);
});
