import assert from "node:assert/strict";
import { setTimeout as nodeSleep } from "node:timers/promises";
import * as aio from "asyncio-ts";
import { loopTest, simTest, thrownBy } from "../support/harness.js";

const { CancelledError, createTask, currentTask, Future, sleep, timeout, timeoutAt, TimeoutError, waitFor } = aio;

simTest("gives the result in time, and TimeoutError after", async ({ loop }) => {
  assert.equal(await timeout(2, sleep(1, "ok")), "ok");
  assert.equal(await timeout(null, sleep(1, "ok")), "ok");
  const error = await thrownBy(timeoutAt(5, sleep(10)));
  assert.deepEqual([error.message, error.cause instanceof CancelledError], ["timed out after 3 s", true]);
  assert.deepEqual([loop.time(), currentTask().cancelling()], [5, 0]);
  await assert.rejects(timeout(0, sleep(0)), TimeoutError);
  await assert.rejects(timeout(1, Promise.resolve()), /pass the function/);
});

simTest("the body can read and move its deadline", async ({ loop }) => {
  let control;
  const work = timeout(undefined, async (given) => {
    control = given;
    assert.equal(control.when(), undefined);
    control.reschedule(1);
    control.reschedule(null);
    await sleep(2);
    control.reschedule(loop.time() + 3);
    const { signal } = control;
    try {
      await sleep(10);
    } finally {
      assert.deepEqual(
        [control.when(), control.expired(), signal.aborted, control.signal.aborted],
        [5, true, true, true],
      );
      assert.equal(currentTask().cancelling(), 1);
    }
  });
  await assert.rejects(work, TimeoutError);
  assert.throws(() => control.reschedule(9), /expired/);
});

simTest("of nested timeouts, the outermost that expired throws", async () => {
  const log = [];
  const inner = (delay) => () =>
    timeout(delay, sleep(10)).catch((error) => {
      log.push(error.name);
      throw error;
    });
  for (const delay of [1, 2, 3]) await assert.rejects(timeout(2, inner(delay)), TimeoutError);
  assert.deepEqual(log, ["TimeoutError", "CancelledError", "CancelledError"]);
});

simTest("timeouts side by side under Promise.all do not disturb each other", async () => {
  const helper = (limit, work) => timeout(limit, sleep(work, "done")).catch((error) => error.name);
  assert.deepEqual(await Promise.all([helper(1, 5), helper(9, 3), helper(2, 5), sleep(4, "plain")]), [
    "TimeoutError",
    "done",
    "TimeoutError",
    "plain",
  ]);
});

simTest("an outer cancellation is never taken for the timeout", async ({ loop }) => {
  const sameTurn = createTask(timeout(1, sleep(5)));
  loop.callAt(1, () => sameTurn.cancel());
  const beforeEntry = createTask(async () => (currentTask().cancel(), await timeout(0, sleep(5))));
  await aio.wait([sameTurn, beforeEntry]);
  assert.deepEqual([sameTurn.cancelled(), beforeEntry.cancelled()], [true, true]);
});

simTest("a timeout works in the cleanup of a cancelled task", async () => {
  let inCleanUp;
  const task = createTask(async () => {
    try {
      await sleep(5);
    } finally {
      inCleanUp = await thrownBy(timeout(1, sleep(5)));
    }
  });
  await sleep(1);
  task.cancel();
  await assert.rejects(task, CancelledError);
  assert.ok(inCleanUp instanceof TimeoutError);
});

simTest("an error from the cleanup takes the place of TimeoutError", async () => {
  await assert.rejects(
    timeout(1, () => sleep(5).finally(() => Promise.reject(new Error("cleanup")))),
    /cleanup/,
  );
});

loopTest("a body that overruns on a foreign promise times out when it ends, and leaves nothing pending", async () => {
  await assert.rejects(
    timeout(0.001, () => nodeSleep(30)),
    TimeoutError,
  );
  assert.equal(await sleep(0.001, "undisturbed"), "undisturbed");
});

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

simTest("every branch of a Promise.all is cancelled, though the first ends the timeout", async () => {
  const log = [];
  const branch = async (work) => log.push((await thrownBy(work)).name);
  const body = () => Promise.all([sleep(9), branch(timeout(1, sleep(9))), branch(sleep(9))]);
  await assert.rejects(timeout(1, body), TimeoutError);
  const spinning = async () => {
    for (;;) await sleep(0);
  };
  await assert.rejects(
    timeout(0, () => Promise.all([sleep(0), branch(spinning()), branch(timeout(5, spinning))])),
    TimeoutError,
  );
  await sleep(1);
  assert.deepEqual(log, Array(4).fill("CancelledError"));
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

loopTest("when a blocked loop makes both nested deadlines pass, only the outer one throws", async () => {
  const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 20);
  let inner;
  const body = async () => {
    inner = await thrownBy(timeout(0.001, () => (block(), sleep(9))));
    throw inner;
  };
  await assert.rejects(timeout(0.01, body), TimeoutError);
  assert.ok(inner instanceof CancelledError);
});
