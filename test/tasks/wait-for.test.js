import assert from "node:assert/strict";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { simTest } from "../support/harness.js";

const { createTask, Future, sleep, TimeoutError, waitFor } = aio;

simTest("waitFor cancels its work and waits for the cleanup", async ({ loop }) => {
  const task = createTask(() => sleep(10).finally(() => sleep(2)));
  await assert.rejects(waitFor(task, 1), TimeoutError);
  assert.deepEqual([task.cancelled(), loop.time()], [true, 3]);
  assert.equal(await waitFor(async () => await sleep(1, "ok"), null), "ok");
  assert.equal(
    await waitFor(
      createTask(() => sleep(5).catch(() => "refused")),
      1,
    ),
    "refused",
  );
});

simTest("waitFor with no time gives what is done, and starts nothing else", async () => {
  const done = new Future();
  done.setResult(1);
  assert.equal(await waitFor(done, 0), 1);
  await assert.rejects(
    waitFor(() => assert.fail(), 0),
    TimeoutError,
  );
});

simTest("waitFor abandons a promise, whose later rejection is not unhandled", async () => {
  let reject;
  await assert.rejects(waitFor(new Promise((_, fail) => (reject = fail)), 1), TimeoutError);
  reject(new Error("late"));
  await nodeSleep(2);
});

simTest("an item that arrives with the deadline is not lost", async ({ loop }) => {
  const queue = new aio.Queue();
  loop.callAt(1, () => queue.putNowait("item"));
  await assert.rejects(waitFor(queue.get(), 1), TimeoutError);
  assert.equal(queue.getNowait(), "item");
});

simTest("waitFor throws an error from the cleanup, and waits for that even with no time at all", async ({ loop }) => {
  for (const delay of [1, 0]) {
    const task = createTask(() => sleep(9).finally(() => sleep(2).then(() => Promise.reject(new Error("cleanup")))));
    await sleep(0);
    const began = loop.time();
    await assert.rejects(waitFor(task, delay), /cleanup/);
    assert.equal(loop.time() - began, delay + 2);
  }
});
